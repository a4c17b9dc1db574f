package admin

import (
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay"
)

// Status is a gateway's state, with its statistics.
type Status struct {
	Version string `json:"version"`
	PID     int    `json:"pid"`
	Healthy bool   `json:"healthy"`
	// Problem is why new connections are not being carried.
	Problem   string `json:"problem,omitempty"`
	Seconds   int64  `json:"uptime_seconds"`
	Intercept string `json:"intercept"`       // the method, "upstream" or Watching
	Takes     *Takes `json:"takes,omitempty"` // nil on a watcher
	// Interfaces are the inside ones, and Inline is nil under any other method.
	Interfaces []string             `json:"interfaces,omitempty"`
	Inline     *intercept.Sightings `json:"inline,omitempty"`
	FailsOpen  bool                 `json:"fails_open"`
	Shadow     bool                 `json:"shadow"`
	Active     int                  `json:"active_connections"`
	Limit      int                  `json:"connection_limit"`
	Failures   map[string]uint64    `json:"failures"`
	Repairs    uint64               `json:"rule_repairs"`
	// RuleChecks counts the times that the rules or filters were compared with what they should be.
	RuleChecks uint64 `json:"rule_checks"`
	// LogDropped counts the lines that were lost because nobody read the log.
	LogDropped uint64 `json:"log_lines_dropped"`
	// ReloadOK is false while the configuration file holds an error.
	ReloadOK      bool   `json:"reload_ok"`
	ReloadProblem string `json:"reload_problem,omitempty"`
	// UpgradeProblem is why the last upgrade failed.
	UpgradeProblem string `json:"upgrade_problem,omitempty"`
	// Earlier are the processes from before an upgrade that still carry links, the newest first.
	Earlier     []Process   `json:"earlier_processes,omitempty"`
	CacheLimits CacheLimits `json:"cache_limits"`
	Store       *Store      `json:"store,omitempty"` // nil on a lone gateway
	// Capture is what a watcher has seen, and nil on a gateway.
	Capture *replay.Summary `json:"capture,omitempty"`
	stats.Report
}

// Watching stands for the method where an interface is only listened to.
const Watching = "watch"

// Takes says which connections are the gateway's.
type Takes struct {
	Inside   []netip.Prefix   `json:"inside,omitempty"`
	Exempt   []netip.Prefix   `json:"exempt,omitempty"`
	Ports    string           `json:"ports,omitempty"`
	Hijack   intercept.Hijack `json:"hijack,omitempty"`
	Upstream string           `json:"upstream,omitempty"` // in place of inside, ports and hijack
}

// Process is one that has handed over.
type Process struct {
	PID     int    `json:"pid"`
	Version string `json:"version"`
	Active  int    `json:"active_connections"`
	// Until is when it resets those that are left.
	Until time.Time `json:"until"`
}

// CacheLimits are each run's.
type CacheLimits struct {
	Hits  int `json:"hits"`
	Bytes int `json:"bytes"`
}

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

func (s Status) earlierConnections() (n int) {
	for _, p := range s.Earlier {
		n += p.Active
	}
	return n
}
