package daemon

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
	"github.com/gwproxy/gwproxy/internal/live/admin"
)

// This is what a gateway and a watcher both show on the admin address.

const (
	sampleEvery = 10 * time.Second
	samplesKept = 360
)

type history struct {
	mu      sync.Mutex
	samples []admin.Sample
}

func (h *history) add(runs []stats.Run) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.samples = append(h.samples[max(len(h.samples)+1-samplesKept, 0):], admin.Sample{At: time.Now(), Runs: runs})
}

// History returns the last hour's samples.
func (h *history) History() []admin.Sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.samples)
}

// caches are all the runs' engines, at one time. Their filters have been checked.
type caches struct {
	engines []*engine.Engine
	now     time.Time
}

// list puts the most recently used first.
func (c caches) list(f engine.Filter, limit int) admin.Listing {
	type used struct {
		admin.Entry
		at int64
	}
	matches, _ := f.Matcher()
	listing, now := admin.Listing{Entries: []admin.Entry{}}, c.now
	var kept []used
	tooOld := int64(math.MinInt64)
	trim := func() {
		slices.SortStableFunc(kept, func(a, b used) int { return cmp.Compare(b.at, a.at) })
		if len(kept) > limit {
			tooOld, kept, listing.More = kept[limit].at, kept[:limit], true
		}
	}
	for _, e := range c.engines {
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

func (c caches) purge(f engine.Filter) (p admin.Purged) {
	matches, _ := f.Matcher()
	for _, e := range c.engines {
		p.Entries += e.Purge(c.now, matches)
	}
	return p
}

func (c caches) find(q catalog.Query) *catalog.Finder {
	finder := &catalog.Finder{Query: q}
	for _, e := range c.engines {
		e.List(c.now, func(l engine.Listed) bool {
			for found := range catalog.Copies(l.Hits) {
				finder.Add(found)
			}
			return true
		})
	}
	return finder
}

func cacheLimits(engines []*engine.Engine) admin.CacheLimits {
	limits := engines[0].Limits()
	return admin.CacheLimits{Hits: limits.Hits, Bytes: limits.Bytes}
}
