package daemon

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/internal/admin"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// Status returns the gateway's state.
func (d *Daemon) Status() admin.Status {
	s := admin.Status{
		Seconds: int64(time.Since(d.started).Seconds()), Intercept: d.front.method(), FailsOpen: d.front.FailsOpen(),
		Shadow: d.Shadow, Active: d.Active(), Limit: d.Limit(), Failures: d.Failures(), Report: d.Report(),
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	problem := cmp.Or(d.rulesErr, d.leaseErr)
	if d.stopping {
		problem = errors.New("stopping")
	}
	if s.Healthy = problem == nil; !s.Healthy {
		s.Problem = problem.Error()
	}
	s.Version, s.Repairs, s.ReloadOK = d.config.Version, d.repairs, d.reloadErr == nil
	return s
}

// History returns the last hour's samples.
func (d *Daemon) History() []admin.Sample {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.history)
}

// List returns the entries that a checked filter selects, from every cache.
func (d *Daemon) List(f admin.Filter, limit int) admin.Listing {
	matches, _ := f.Matcher()
	listing, now := admin.Listing{Entries: []admin.Entry{}}, d.Now()
	for _, e := range d.Engines() {
		e.List(now, func(l engine.Listed) bool {
			if !matches(l) {
				return true
			}
			if listing.More = len(listing.Entries) == limit; !listing.More {
				listing.Entries = append(listing.Entries, admin.Describe(l, now))
			}
			return !listing.More
		})
	}
	return listing
}

// Purge removes the entries that a checked filter selects.
func (d *Daemon) Purge(f admin.Filter) (removed int) {
	matches, _ := f.Matcher()
	for _, e := range d.Engines() {
		removed += e.Purge(d.Now(), matches)
	}
	d.Log.Info("purged", "entries", removed)
	return removed
}
