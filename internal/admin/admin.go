// Package admin serves a gateway's health, metrics and statistics over HTTP.
package admin

import (
	"fmt"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/gwproxy/gwproxy/internal/stats"
)

// Gateway is what the admin address reports on.
type Gateway interface {
	// Health returns why new connections are not being carried, or nil.
	Health() error
	Report() stats.Report
	// Active is how many connections are being carried.
	Active() int
	// Failures counts refused and cut connections by cause.
	Failures() map[string]uint64
}

// NewServer returns the HTTP server for a gateway, not yet serving.
func NewServer(g Gateway) *http.Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{g})
	prometheus.WrapRegistererWithPrefix("gwproxy_", registry).MustRegister(
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if err := g.Health(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	mux.HandleFunc("GET /api/stats", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, g.Report()) })
	return &http.Server{
		Handler: mux, MaxHeaderBytes: 16 << 10,
		ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}
}

func writeJSON(w http.ResponseWriter, v any) {
	w.Header().Set("Content-Type", "application/json")
	_ = stats.WriteJSON(w, v) // the client has gone
}
