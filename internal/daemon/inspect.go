package daemon

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/internal/admin"
	"github.com/gwproxy/gwproxy/internal/catalog"
	"github.com/gwproxy/gwproxy/internal/engine"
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
	return s
}

// History returns the last hour's samples.
func (d *Daemon) History() []admin.Sample {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.history)
}

// List returns the entries that a checked filter selects, from every cache, the most
// recently used first.
func (d *Daemon) List(f engine.Filter, limit int) admin.Listing {
	type used struct {
		admin.Entry
		at int64
	}
	matches, _ := f.Matcher()
	listing, now := admin.Listing{Entries: []admin.Entry{}}, d.Now()
	var kept []used
	tooOld := int64(math.MinInt64)
	trim := func() {
		slices.SortStableFunc(kept, func(a, b used) int { return cmp.Compare(b.at, a.at) })
		if len(kept) > limit {
			tooOld, kept, listing.More = kept[limit].at, kept[:limit], true
		}
	}
	for _, e := range d.Engines() {
		e.List(now, func(l engine.Listed) bool {
			if l.LastUse > tooOld && matches(l) {
				if kept = append(kept, used{admin.Describe(l, now), l.LastUse}); len(kept) > 2*limit {
					trim()
				}
			}
			return true
		})
	}
	trim()
	for _, entry := range kept {
		listing.Entries = append(listing.Entries, entry.Entry)
	}
	return listing
}

// storeTime is how long an operator's request may spend on the store.
const storeTime = 10 * time.Second

// Purge removes the entries that a checked filter selects, here and in the fleet.
func (d *Daemon) Purge(ctx context.Context, f engine.Filter) (p admin.Purged) {
	matches, _ := f.Matcher()
	for _, e := range d.Engines() {
		p.Entries += e.Purge(d.Now(), matches)
	}
	d.Log.Info("purged", "entries", p.Entries)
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
	finder := catalog.Finder{Query: q}
	for _, e := range d.Engines() {
		e.List(d.Now(), func(l engine.Listed) bool {
			for c := range catalog.Copies(l.Hits) {
				finder.Add(c)
			}
			return true
		})
	}
	var err error
	if d.fleet != nil {
		ctx, cancel := context.WithTimeout(ctx, storeTime)
		defer cancel()
		err = d.fleet.Find(ctx, &finder)
	}
	listing := finder.Listing()
	if err != nil {
		listing.Warning = "other gateways' files may be missing: " + err.Error()
	}
	return listing
}
