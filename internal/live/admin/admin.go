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

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
)

// Gateway is what the admin address reports on.
type Gateway interface {
	// Problem is why new connections are not being carried, or nil. It never waits.
	Problem() error
	Status() Status
	History() []Sample
	Links(ctx context.Context) []stats.Link
	Totals() stats.Totals
	List(f engine.Filter, limit int) Listing
	Purge(ctx context.Context, f engine.Filter) Purged
	Find(ctx context.Context, q catalog.Query) catalog.Listing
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
	private.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { writePage(r.Context(), w, g) })
	private.HandleFunc("GET /api/stats", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, g.Status().Report) })
	private.HandleFunc("GET /api/status", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, g.Status()) })
	private.HandleFunc("GET /api/links", func(w http.ResponseWriter, r *http.Request) { writeJSON(w, g.Links(r.Context())) })
	private.HandleFunc("GET /api/totals", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, g.Totals()) })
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
