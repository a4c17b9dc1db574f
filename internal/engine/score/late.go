package score

import (
	"bytes"
	"slices"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// In a run where a query waits and then goes out, what really followed from it is played then.
// A policy that holds queries goes by how soon hits come, so theirs take as long as they really did.

const maxDeferredBytes = 256 << 10 // of one search

// A deferredFrame really crossed, but has not yet in some runs.
type deferredFrame struct {
	link    *Link
	from    engine.Side
	frame   gnutella.Frame
	crossed time.Time
	partial bool
	runs    runSet
}

func (q *searches) deferFrame(l *Link, in engine.Arrival, runs runSet) {
	s := q.find(in.Frame.MUID())
	if s == nil || runs&s.waiting == 0 || s.deferredBytes >= maxDeferredBytes {
		return
	}
	s.deferred = append(s.deferred, deferredFrame{l, in.From, bytes.Clone(in.Frame), in.At, in.Partial, runs & s.waiting})
	s.deferredBytes += len(in.Frame) + 2*int(unsafe.Sizeof(deferredFrame{}))
	q.reweigh(s)
}

// catchUp plays the deferred frames that now exist in a run.
func (s *Scorer) catchUp(search *search, run runSet, now time.Time) {
	for i := range search.deferred {
		d := &search.deferred[i]
		if d.runs&run == 0 || d.link.inRun == nil {
			continue
		}
		in := engine.Arrival{From: d.from, Frame: d.frame, At: now, Partial: d.partial}
		if d.frame.Type() == gnutella.TypeQuery {
			d.runs &^= d.link.ask(search, in, run)
		} else {
			hit := s.digest(d.frame, in.Read(nil))
			d.runs &^= d.link.hit(in, hit, d.crossed, run)
		}
	}
}

// A lateCopy was held in one run, and has gone out.
type lateCopy struct {
	search *search // nil once that is forgotten
	link   *Link
	from   engine.Side
	run    runSet
	by     time.Duration
	due    time.Time // of its next hit, or zero
}

func (s *search) noteLate(c *queryCopy, run runSet, now time.Time) {
	if c.held&run != 0 {
		c.held &^= run
		s.late = append(s.late, &lateCopy{search: s, link: c.link, from: c.from, run: run, by: time.Duration(now.UnixNano() - c.at)})
	}
}

// notYet returns the runs in which a copy's hit is still on its way, and sees that it arrives.
func (s *Scorer) notYet(search *search, c *queryCopy, crossed, now time.Time) (runs runSet) {
	for _, late := range search.late {
		if due := crossed.Add(late.by); late.link == c.link && late.from == c.from && due.After(now) {
			if runs |= late.run; late.due.IsZero() {
				late.due, s.awaited = due, append(s.awaited, late)
			}
		}
	}
	return runs
}

func (s *Scorer) playLateHits(now time.Time) {
	var arrived []*lateCopy
	s.awaited = slices.DeleteFunc(s.awaited, func(late *lateCopy) bool {
		if !late.due.After(now) {
			arrived = append(arrived, late)
		}
		return !late.due.After(now)
	})
	for _, late := range arrived {
		if late.due = (time.Time{}); late.search != nil {
			s.catchUp(late.search, late.run, now)
		}
	}
}

// waits reports whether a query is undecided, or awaits a hit.
func (s *Scorer) waits() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.awaited) > 0 || slices.ContainsFunc(s.runs, func(r *run) bool { return r.engine.Waiting() })
}

// Finish lets time pass at the end of a capture, until nothing waits.
func (s *Scorer) Finish(now time.Time) {
	for s.Advance(now); s.waits(); s.Advance(now) {
		now = now.Add(engine.AdvanceEvery)
	}
}
