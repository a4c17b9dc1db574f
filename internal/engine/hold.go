package engine

import (
	"bytes"
	"slices"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/base/shares"
	"github.com/gwproxy/gwproxy/policy"
)

// A policy may hold a query back. It is then decided afresh when its wait is over, or at once
// if its link is ending, and what comes of that travels by courier. A query that cannot be held,
// for want of time or room, goes on.

// The bytes of held queries.
const maxHeldEachLink, maxHeld = 256 << 10, 32 << 20

type held struct {
	on       *Link
	in       Arrival
	question question
	rewrite  gnutella.Frame // room for the question
	since    time.Time
	due      shares.Share[*held]
}

func (h *held) bytes() int { return int(unsafe.Sizeof(*h)) + 3*len(h.in.Frame) }

func (h *held) shard() *shard { return h.on.ends[h.in.From.Other()].shard }

// hold reports whether the query now waits. It has been held before unless h is nil.
func (l *Link) hold(in *Arrival, q *question, h *held, wait time.Duration) bool {
	e := l.engine
	if h == nil {
		h = &held{on: l, in: *in, question: q.clone(), since: in.At}
		h.in.Frame, h.in.MayWait, h.question.room, h.due.Holder = bytes.Clone(in.Frame), false, &h.rewrite, h
	}
	left := policy.MaxHold - in.At.Sub(h.since)
	if left <= 0 || l.courier == nil || !l.listening() || l.heldBytes+h.bytes() > maxHeldEachLink || e.heldBytes.Load() > maxHeld {
		return false
	}
	if e.answered.Load() == nil {
		e.answered.CompareAndSwap(nil, newMUIDLog(e.rules.Misses/2, 2*policy.MaxHold))
	}
	l.held, l.heldBytes = append(l.held, h), l.heldBytes+h.bytes()
	e.heldBytes.Add(int64(h.bytes()))
	h.shard().held.Set(&h.due, -in.At.Add(min(max(wait, 1), left)).UnixNano())
	return true
}

// unhold reports false for a query that no longer waits.
func (l *Link) unhold(h *held) bool {
	at := slices.Index(l.held, h)
	if at < 0 {
		return false
	}
	l.held, l.heldBytes = slices.Delete(l.held, at, at+1), l.heldBytes-h.bytes()
	l.engine.heldBytes.Add(-int64(h.bytes()))
	h.shard().held.Remove(&h.due)
	return true
}

// Holding reports whether any query is being held.
func (e *Engine) Holding() bool { return e.heldBytes.Load() > 0 }

// wakeHeld decides the queries whose wait is over, one for each time that it takes the locks.
func (s *shard) wakeHeld(now time.Time) {
	for s.engine.Holding() {
		var next *held
		s.locked(func() {
			if h, due, ok := s.held.Largest(); ok && -due <= now.UnixNano() {
				next = h
			}
		})
		if next == nil {
			return
		}
		next.wake(now)
	}
}

// wakeAll is for a link that is ending.
func (l *Link) wakeAll(now time.Time) {
	l.lock()
	all := slices.Clone(l.held)
	l.release()
	for _, h := range all {
		h.wake(now)
	}
}

func (h *held) wake(now time.Time) {
	l, in := h.on, &h.in
	l.lock()
	defer l.release()
	if !l.unhold(h) {
		return
	}
	// If the policy panics, the query still goes on.
	v := Verdict{Forward: in.Frame}
	in.At, in.SenderBusy = now, false
	l.engine.guard(func() { l.decide(in, &h.question, l.causeOf(in), h, &v) })
	if v.Outcome == Unseen {
		v.Outcome = Miss
	}
	if v.Forward != nil && !l.courier(in.From.Other(), v.Forward) {
		v.Outcome, v.Forward = Withheld, nil
	}
	for rest := v.Reply; len(rest) > 0; {
		var hit gnutella.Frame
		hit, rest = gnutella.CutFrame(rest)
		l.courier(in.From, hit)
	}
	l.count(in, &v)
}

// dropHeld is for a search that its asker has called off.
func (l *Link) dropHeld(stop *Arrival) {
	for _, h := range slices.Clone(l.held) {
		if h.in.From == stop.From && h.in.Frame.MUID() == stop.Frame.MUID() && l.unhold(h) {
			l.count(&h.in, &Verdict{Outcome: Withheld})
		}
	}
}

// noteAnswered remembers that an asker has had a hit, once some policy has use for that.
func (e *Engine) noteAnswered(asker *end, muid gnutella.MUID, now time.Time) {
	if log := e.answered.Load(); log != nil {
		log.locked(muid, func(t *cmt.Table[uint64]) { t.Add(cmt.Key{Neighbor: asker.host, MUID: muid}, 0, now) })
	}
}

func (e *Engine) wasAnswered(asker *end, muid gnutella.MUID, now time.Time) (was bool) {
	if log := e.answered.Load(); log != nil {
		log.locked(muid, func(t *cmt.Table[uint64]) { was = t.Get(cmt.Key{Neighbor: asker.host, MUID: muid}, now) != nil })
	}
	return was
}
