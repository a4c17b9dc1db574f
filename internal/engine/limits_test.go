//go:build !race

// These loads are large and have one goroutine, so the race detector would only slow them.

package engine

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

func (r *rig) ask(n uint64) { r.send(Inside, queryFor(fmt.Sprint(n)), n) }

// cached counts the searches below n that are answered once they have settled.
func (r *rig) cached(n uint64) (served uint64) {
	r.now = r.now.Add(10 * time.Second)
	for search := range n {
		if r.send(Inside, queryFor(fmt.Sprint(search)), 1<<40+search).Outcome == CacheHit {
			served++
		}
	}
	return served
}

// learn has n searches in flight at once, before any is answered.
func (r *rig) learn(n uint64) {
	for search := range n {
		r.ask(search)
	}
	for search := range n {
		r.send(Outside, someHit(), search)
	}
}

func TestMissTableRoomReturnsFromANeighborThatHasLeft(t *testing.T) {
	// All the links ask for the same texts at once, which would put their answers in doubt.
	e := newEngine(Forward, func(r *Rules) { r.Without = Doubts })
	busy := newRig(e, 0)
	for n := range uint64(205_000) {
		busy.ask(n)
	}
	busy.Close(busy.now)
	// Together, more than the table has left. Each is ten seconds' worth at 500 a second.
	var others []*rig
	for port := range uint16(14) {
		others = append(others, newRig(e, 1+port))
		others[port].learn(5000)
	}
	for _, r := range others {
		if got := r.cached(5000); got != 5000 {
			t.Fatalf("%d are cached", got)
		}
	}
}

func TestOneNeighborCanUseTheWholeMissTable(t *testing.T) {
	for _, inFlight := range []uint64{100, 1300} {
		e := newEngine(Forward, func(r *Rules) { r.Misses = 1300 })
		r := newRig(e, 1)
		r.learn(inFlight)
		if r.cached(inFlight) != inFlight {
			t.Errorf("not all of %d are cached", inFlight)
		}
	}
}

func TestANeighborOfManyHitsEvictsOnlyItself(t *testing.T) {
	e := newEngine(Forward, nil)
	quiet, loud := newRig(e, 1), newRig(e, 2)
	quiet.learn(200)
	small := gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeHit, 3, 0, gnutella.AppendHit(nil, gnutella.Hit{}, nil))
	loud.now = loud.now.Add(11 * time.Second)
	for n := range uint64(360) {
		loud.ask(n)
		for range 1000 {
			loud.send(Outside, small, n)
		}
	}
	if kept, own := quiet.cached(200), loud.cached(360); kept != 200 || own != 349 {
		t.Errorf("%d of the other's 200 answers are left, and %d of its own", kept, own)
	}
}

func TestLoweredLimitsAreReached(t *testing.T) {
	e := newEngine(Forward, nil)
	quiet, loud := newRig(e, 1), newRig(e, 2)
	quiet.learn(100)
	loud.learn(5000)
	limits := e.rules.Limits
	limits.Hits = 300
	e.Retune(limits, e.rules.Settle)
	if e.Counters(loud.now).Usage.Hits != 300 || quiet.cached(100) != 100 || e.rules.Limits != limits {
		t.Errorf("holds %+v", e.Counters(loud.now).Usage)
	}
}

// A bystander gets the lock while each long operation is under way. The policy's index
// hears of every removal under the lock, so it can count them between two unlocks.
func TestLongOperationsGoInSlices(t *testing.T) {
	const entries = 5000
	later := func(r *rig) time.Time { return r.now.Add(time.Hour) }
	for name, operation := range map[string]func(*rig){
		"purge":   func(r *rig) { r.engine.Purge(r.now, func(Listed) bool { return true }) },
		"leaving": func(r *rig) { r.Hangup(Outside, r.now.Add(time.Minute)) },
		"a stall": func(r *rig) { r.Stall(Inside, true, r.now) },
		"expiry":  func(r *rig) { r.ask(entries); r.now = later(r); r.ask(entries + 1); r.engine.Counters(later(r)) },
		"a new QRP table": func(r *rig) {
			r.send(Outside, gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeQRP, 1, 0, []byte{0, 0, 0, 1, 0, 7}), 0)
		},
		"a lower limit": func(r *rig) {
			limits := r.engine.rules.Limits
			limits.Bytes = 1
			r.engine.Retune(limits, time.Second)
		},
	} {
		p := &sliceMeter{}
		r := newRig(New(Config{Mode: Forward, Rules: must(Profile("safe")), Policy: p}), 1)
		r.learn(entries)
		operation(r)
		if p.removed < entries || p.longest > 256 {
			t.Errorf("%s removed %d entries, up to %d under one lock", name, p.removed, p.longest)
		}
	}
}

type sliceMeter struct {
	gateway.Policy
	removed, since, longest int
}

func (*sliceMeter) Added(cachetable.Key)                      {}
func (*sliceMeter) Heard(cachetable.Key, cachetable.Hit)      {}
func (*sliceMeter) Weigh(cachetable.Key, *cachetable.Hit) int { return 0 }

func (p *sliceMeter) Removed(cachetable.Key) {
	p.removed, p.since = p.removed+1, p.since+1
	p.longest = max(p.longest, p.since)
}

// Standing is called at each unlock.
func (p *sliceMeter) Standing() int { p.since = 0; return 0 }

func TestListingHoldsNoLock(t *testing.T) {
	r := newRig(newEngine(Forward, nil), 1)
	r.learn(1000)
	seen := map[string]int{}
	r.engine.List(r.now, func(l Listed) bool {
		seen[string(l.Key.Text)]++
		return r.send(Inside, queryFor(fmt.Sprint(len(seen)%1000)), uint64(len(seen)%1000)).Outcome == Duplicate // which would deadlock, and reorders the table
	})
	if len(seen) != 1000 || slices.Max(slices.Collect(maps.Values(seen))) != 1 {
		t.Errorf("saw %d entries", len(seen))
	}
}
