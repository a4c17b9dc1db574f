package daemon

import (
	"cmp"
	"context"
	"errors"
	"os"
	"time"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
	"github.com/gwproxy/gwproxy/internal/live/admin"
)

// Problem is why new connections are not being carried, or nil.
func (d *Daemon) Problem() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopping {
		return errors.New("stopping")
	}
	return cmp.Or(d.rulesErr, d.leaseErr)
}

// Status returns the gateway's state.
func (d *Daemon) Status() admin.Status {
	s := admin.Status{
		Seconds: int64(time.Since(d.started).Seconds()), Intercept: d.front.method(), FailsOpen: d.front.FailsOpen(),
		Shadow: d.Shadow, Active: d.Active(), Limit: d.Limit(), Failures: d.Failures(), Report: d.Report(),
		Interfaces: d.front.Interfaces(), Inline: d.front.Sightings(),
		PID: os.Getpid(), Earlier: d.earlier.describe(), CacheLimits: cacheLimits(d.Engines()), RuleChecks: d.ruleChecks.Load(),
	}
	if f := d.fleet; f != nil {
		s.Store = &admin.Store{Address: f.Address.String(), Up: f.Ready(), Problem: f.Problem(), Events: f.Counts()}
	}
	problem := d.Problem()
	if s.Healthy = problem == nil; !s.Healthy {
		s.Problem = problem.Error()
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	s.LogDropped = d.config.LogQueue.Dropped()
	s.Version, s.Repairs, s.ReloadOK = d.config.Version, d.repairs, d.reloadErr == nil
	if d.reloadErr != nil {
		s.ReloadProblem = d.reloadErr.Error()
	}
	if d.upgradeErr != nil {
		s.UpgradeProblem = d.upgradeErr.Error()
	}
	s.Takes = &admin.Takes{Upstream: d.config.Upstream, Exempt: *d.exempt.Load()}
	if in := d.config.Intercept; d.config.Upstream == "" {
		s.Takes.Inside, s.Takes.Ports, s.Takes.Hijack = in.Inside, in.Ports.String(), cmp.Or(in.Hijack, intercept.Out)
	}
	return s
}

// Links returns those of all the gateway's processes.
func (d *Daemon) Links(ctx context.Context) []stats.Link {
	links := append(d.Server.Links(), d.earlier.links(ctx)...)
	stats.SortLinks(links)
	return links
}

func (d *Daemon) caches() caches { return caches{d.Engines(), d.Now()} }

// List returns the entries that a checked filter selects.
func (d *Daemon) List(f engine.Filter, limit int) admin.Listing { return d.caches().list(f, limit) }

// storeTime is how long an operator's request may spend on the store.
const storeTime = 10 * time.Second

// Purge removes the entries that a checked filter selects, here, in earlier processes and in the fleet.
func (d *Daemon) Purge(ctx context.Context, f engine.Filter) admin.Purged {
	p := d.caches().purge(f)
	d.Log.Info("purged", "entries", p.Entries)
	if err := d.earlier.purge(ctx, f); err != nil {
		p.Warning = "an earlier process may still serve them: " + err.Error()
	}
	if d.fleet != nil {
		ctx, cancel := context.WithTimeout(ctx, storeTime)
		defer cancel()
		if err := d.fleet.Purge(ctx, f); err != nil {
			p.Warning = "the fleet will be purged as soon as it can be: " + err.Error()
		}
	}
	return p
}

// Find lists files. The local cache is read as it stands, which is exact and needs no
// second copy of it; the trees are for what other gateways know.
func (d *Daemon) Find(ctx context.Context, q catalog.Query) catalog.Listing {
	finder := d.caches().find(q)
	var err error
	if d.fleet != nil {
		ctx, cancel := context.WithTimeout(ctx, storeTime)
		defer cancel()
		err = d.fleet.Find(ctx, finder)
	}
	listing := finder.Listing()
	if err != nil {
		listing.Warning = "other gateways' files may be missing: " + err.Error()
	}
	return listing
}
