package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
)

// After an upgrade, a new engine gets a copy of the old one's answers, while the links that
// they were learned on stay with the old. A copy is good for as long as the original would
// be: until its neighbor has no link left in any process, or has another QRP table.

// Realm is the same for rules under which a key and its answer mean the same.
func (r Rules) Realm() string { return fmt.Sprint(r.StrictKey, r.ConfirmSilence, r.LegacySpeedOnly) }

// Copied is an answer for the next engine.
type Copied struct {
	Shared
	// Siblings are the other neighbors that answered the same search.
	Siblings []cachetable.Neighbor
}

// Copy visits the answers that are ready, in batches and outside any lock, until visit says stop.
func (e *Engine) Copy(now time.Time, visit func([]Copied) (more bool)) {
	named := map[uint64]cachetable.Neighbor{}
	for _, l := range e.Linked() {
		named[e.hashOf(l.Neighbor)] = l.Neighbor
	}
	var batch []Copied
	collect := func(en *entry) {
		if c, ok := e.copyOf(en, named, now); ok {
			batch = append(batch, c)
		}
	}
	e.scan(now, collect, func() (more bool) {
		some := batch
		batch = nil
		return len(some) == 0 || visit(some)
	})
}

func (e *Engine) copyOf(en *entry, named map[uint64]cachetable.Neighbor, now time.Time) (c Copied, ok bool) {
	if !e.isShareable(en, now) || ageOf(en, now) >= e.rules.Lifetime {
		return c, false
	}
	for _, hash := range e.otherResponders(en) {
		sibling, isLinked := named[hash]
		if !isLinked {
			return c, false
		}
		c.Siblings = append(c.Siblings, sibling)
	}
	c.Shared = sharedOf(en)
	return c, true
}

// Inherit takes in an earlier engine's answers. [Engine.LinkedElsewhere] must come first.
func (e *Engine) Inherit(answers []Copied, now time.Time) (taken int) {
	for _, a := range answers {
		e.mu.Lock()
		_, isLinked := e.peers.elsewhere[a.Key.Neighbor]
		e.mu.Unlock()
		isWanted := (isLinked || !e.rules.Purge) && e.mode.Caches(sideOf(a.Key.Neighbor).Other())
		if isWanted && e.importOne(a, now) {
			taken++
		}
	}
	return taken
}

// Linked is a neighbor that has a link.
type Linked struct {
	Neighbor cachetable.Neighbor
	Table    uint64 // the digest of its QRP table, or 0
}

// Linked returns those of this engine.
func (e *Engine) Linked() (all []Linked) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for n, p := range e.peers.byID {
		all = append(all, Linked{n, p.tableDigest})
	}
	return all
}

// LinkedElsewhere tells the engine who has links in earlier processes now, the newest first. It
// forgets those that have left or changed there, unless it has a link to them and sees for itself.
func (e *Engine) LinkedElsewhere(all []Linked) {
	now := map[cachetable.Neighbor]uint64{}
	for _, l := range slices.Backward(all) {
		if _, listed := now[l.Neighbor]; !listed || l.Table != 0 {
			now[l.Neighbor] = l.Table
		}
	}
	var stale []cachetable.Neighbor
	e.mu.Lock()
	for n, before := range e.peers.elsewhere {
		if table, linked := now[n]; (!linked || table != before) && e.peers.byID[n] == nil {
			stale = append(stale, n)
		}
	}
	e.peers.elsewhere = now
	e.mu.Unlock()
	for _, n := range stale {
		if e.rules.Purge {
			e.locked(func() { e.table.Disown(n) })
			e.inBatches(e.table.Sweep)
		}
	}
}
