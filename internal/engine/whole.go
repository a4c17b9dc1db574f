package engine

import (
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// An answer is whole if the neighbor got the query, and both ends listened from then until
// the answer settled. Everything here follows from that:
//
//   - Nothing is learned on a link unless it is listening.
//   - When it stops, for whatever reason and at either end, each query that it has carried
//     is cut: what had not settled is dropped, and so is what draws a later hit.
//   - The same holds for one query, if its asker calls it off or sends it further, if the
//     neighbor answers it on another link, or if the miss table loses track of it.

func (l *Link) listening() bool {
	in, out := &l.ends[Inside], &l.ends[Outside]
	return !in.gone && !out.gone && !in.unheard && !out.unheard
}

// A chain leads from the latest query that a link is recording from one neighbor back
// through the earlier ones, by way of the miss table. So it needs no list of its own.
type chain struct {
	muid gnutella.MUID
	ok   bool
}

// A cut is a chain whose link stopped listening at some time.
type cut struct {
	neighbor *end
	rest     chain
	at       time.Time
}

// interrupt notes that the link has not been listening since some time.
func (l *Link) interrupt(since time.Time) {
	for side := range l.ends {
		if n := &l.ends[side]; n.taught.ok {
			l.cuts, n.taught = append(l.cuts, cut{n, n.taught, since}), chain{}
			l.untidy.Store(true)
		}
	}
}

// followCuts does a slice of the work, and reports whether there is more.
func (l *Link) followCuts() (more bool) {
	for work := 0; len(l.cuts) > 0 && work < cachetable.SliceWork; work++ {
		c := &l.cuts[0]
		s := c.neighbor.shard
		// The miss table forgets a neighbor's oldest first, so a gap is the chain's end.
		m := s.misses.Get(c.neighbor.missKey(c.rest.muid), c.at)
		if !c.rest.ok || m == nil || m.link != l.id || m.cut {
			l.cuts = l.cuts[1:]
			continue
		}
		m.cut, c.rest = true, m.earlier
		work += s.abandon(m, c.at)
	}
	return len(l.cuts) > 0
}

// handleStop ends the recording of a search that its asker has called off.
func (l *Link) handleStop(in *Arrival) {
	l.lock()
	defer l.unlock(in.At)
	l.dropHeld(in)
	if m := l.missOf(in.From.Other(), in); m != nil && m.link == l.id {
		l.ends[in.From.Other()].shard.stopRecording(m, in.At)
	}
}

// stopRecording gives up on the hits that a query may yet draw.
func (s *shard) stopRecording(m *miss, now time.Time) {
	s.abandon(m, now)
	m.entry = cachetable.Ref{}
}

// abandon removes a query's entry if it depends on that query, and had not settled when the
// query was cut short.
func (s *shard) abandon(m *miss, at time.Time) (work int) {
	en := s.table.Resolve(m.entry, at)
	if en == nil || !m.isSource && !m.served && !empty(en) {
		return 0
	}
	last := en.State.active
	if m.served {
		last = max(last, en.State.asked)
	}
	if at.UnixNano()-last < int64(s.engine.rules.Settle) {
		work = en.Work()
		s.table.Remove(en)
	}
	return work
}
