// Package admin is a gateway's HTTP address: health, metrics, statistics, the
// cache's contents and the status page. It also holds the client for them.
package admin

import (
	"context"
	"fmt"
	"net/http"
	"net/http/pprof"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/catalog"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/stats"
)

// Gateway is what the admin address reports on.
type Gateway interface {
	// Problem is why new connections are not being carried, or nil. It never waits.
	Problem() error
	Status() Status
	History() []Sample
	Links() []stats.Link
	List(f engine.Filter, limit int) Listing
	Purge(ctx context.Context, f engine.Filter) Purged
	Find(ctx context.Context, q catalog.Query) catalog.Listing
}

// Status is a gateway's state, with its statistics.
type Status struct {
	Version string `json:"version"`
	Healthy bool   `json:"healthy"`
	// Problem is why new connections are not being carried.
	Problem   string `json:"problem,omitempty"`
	Seconds   int64  `json:"uptime_seconds"`
	Intercept string `json:"intercept"` // the method, "upstream" or Watching
	// Interfaces are the inside ones, and Inline is nil under any other method.
	Interfaces []string             `json:"interfaces,omitempty"`
	Inline     *intercept.Sightings `json:"inline,omitempty"`
	FailsOpen  bool                 `json:"fails_open"`
	Shadow     bool                 `json:"shadow"`
	Active     int                  `json:"active_connections"`
	Limit      int                  `json:"connection_limit"`
	Failures   map[string]uint64    `json:"failures"`
	Repairs    uint64               `json:"rule_repairs"`
	// LogDropped counts the lines that were lost because nobody read the log.
	LogDropped uint64 `json:"log_lines_dropped"`
	// ReloadOK is false while the configuration file holds an error.
	ReloadOK bool   `json:"reload_ok"`
	Store    *Store `json:"store,omitempty"` // nil on a lone gateway
	// Capture is what a watcher has seen, and nil on a gateway.
	Capture *replay.Summary `json:"capture,omitempty"`
	stats.Report
}

// Watching stands for the method where an interface is only listened to.
const Watching = "watch"

// Store is how sharing with a fleet goes.
type Store struct {
	Address string `json:"address"`
	// Up is false while the store is down, slow or unusable, and the gateway is on its own.
	Up bool `json:"up"`
	// Problem is why, or else what does not work though it is up.
	Problem string            `json:"problem,omitempty"`
	Events  map[string]uint64 `json:"events"`
}

// Sample is the runs as they were at one time.
type Sample struct {
	At   time.Time
	Runs []stats.Run
}

// NewServer returns the HTTP server for a gateway, not yet serving. With a token,
// all but /healthz need it.
func NewServer(g Gateway, token string) *http.Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{g})
	prometheus.WrapRegistererWithPrefix("gwproxy_", registry).MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	private := http.NewServeMux()
	private.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	private.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) { writePage(w, g) })
	private.HandleFunc("GET /api/stats", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, g.Status().Report) })
	private.HandleFunc("GET /api/status", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, g.Status()) })
	private.HandleFunc("GET /api/links", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, g.Links()) })
	private.HandleFunc("GET /debug/pprof/", pprof.Index)
	private.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	private.Handle("GET /api/cache", checked(func(r *http.Request) (any, error) { return list(g, r) }))
	private.Handle("GET /api/find", checked(func(r *http.Request) (any, error) { return find(g, r) }))
	private.Handle("POST /api/cache/purge", checked(func(r *http.Request) (any, error) { return purge(g, r) }))

	mux := http.NewServeMux()
	clients := &clients{}
	mux.Handle("/", guard(token, clients.serve(private)))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if problem := g.Problem(); problem != nil {
			http.Error(w, problem.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return &http.Server{
		Handler: mux, MaxHeaderBytes: 16 << 10, ConnState: clients.changed, ConnContext: withConn,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}
}

// checked is a handler whose error is the client's mistake.
type checked func(*http.Request) (any, error)

func (h checked) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	answer, err := h(r)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	writeJSON(w, answer)
}

func writeJSON(w http.ResponseWriter, v any) {
	w.Header().Set("Content-Type", "application/json")
	_ = stats.WriteJSON(w, v) // the client has gone
}
