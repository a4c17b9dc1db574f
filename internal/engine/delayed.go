package engine

import (
	"slices"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/base/shares"
	"github.com/gwproxy/gwproxy/policy"
)

// The engine keeps a copy of each query that may have to go out later, and resumes it when its wait
// is over or its link is ending. What comes of that is sent through the link's SendFunc. A query
// that cannot be kept, for want of room, goes on at once.

const (
	// These bound the memory of delayed queries.
	maxDelayedEachLink = 256 << 10
	maxDelayedBytes    = 32 << 20
	// maxWaiters bounds the queries that wait on one entry.
	maxWaiters = 64
	// maxJoinSettles is how many settling times a query may have waited, and still join another answer.
	maxJoinSettles = 3
	// maxSpareDelayed bounds the records that are kept for reuse.
	maxSpareDelayed = 32
)

// A delayState says why a query is delayed.
type delayState uint8

const (
	// held is a query that the policy has held back. It is then decided afresh.
	held delayState = iota
	// joined is a query that waits for a pending answer to settle.
	joined
	// served is a leaf's query that has been answered from an entry whose leader can still be
	// stopped. It goes out if that happens.
	served
	// queued is a query that is to go out as soon as its link has room.
	queued
	delayStates
)

// A delayedQuery is a query that the engine has kept.
type delayedQuery struct {
	link  *Link
	in    Arrival // with a frame of its own
	since time.Time
	state delayState
	onward
	// entry is the one that the query has joined or been served from, or zero.
	entry cachetable.Ref
	// outcome is what is counted once a queued query has gone out, or Unseen if it has been counted.
	outcome Outcome
	// saved is what the query's reply has saved, if the query does not go out.
	saved relayCost
	timer shares.Share[*delayedQuery]
}

func (d *delayedQuery) hasJoined(en *entry) bool { return d.entry == en.Ref() }

func delayedBytes(f gnutella.Frame) int { return int(unsafe.Sizeof(delayedQuery{})) + 2*len(f) }

// delayedQueries is the engine's timer queue.
type delayedQueries struct {
	// timers is a max-heap, so it holds each time negated.
	timers shares.Ranking[*delayedQuery]
	// sequence makes queries that are due in the same millisecond resume in the order of their timers.
	sequence int64
	counts   [delayStates]int
	bytes    int
	spare    []*delayedQuery
}

const sequenceBits = 20

// set gives a query a state, and the time in Unix nanoseconds at which it is resumed.
func (all *delayedQueries) set(d *delayedQuery, state delayState, at int64) {
	all.counts[d.state]--
	all.counts[state]++
	d.state = state
	all.sequence = (all.sequence + 1) % (1 << sequenceBits)
	milliseconds := (at + int64(time.Millisecond) - 1) / int64(time.Millisecond)
	all.timers.Set(&d.timer, -(milliseconds<<sequenceBits | all.sequence))
}

// due returns a query whose time has come, or nil.
func (all *delayedQueries) due(now time.Time) *delayedQuery {
	d, negated, ok := all.timers.Largest()
	if !ok || -negated>>sequenceBits > now.UnixMilli() {
		return nil
	}
	return d
}

// Holding reports whether the policy is holding any query.
func (e *Engine) Holding() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.delayed.counts[held] > 0
}

// Waiting reports whether any query is held or has joined an answer, and so is still undecided.
func (e *Engine) Waiting() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.delayed.counts[held]+e.delayed.counts[joined] > 0
}

// mayDelay reports whether the query can be kept.
func (q *query) mayDelay() bool {
	l := q.link
	if l.send == nil || !l.isHealthy() {
		return false
	}
	return q.resumed != nil || l.delayedBytes+delayedBytes(q.in.Frame) <= maxDelayedEachLink && q.engine.delayed.bytes <= maxDelayedBytes
}

func (q *query) waited() time.Duration {
	if q.resumed == nil {
		return 0
	}
	return q.now().Sub(q.resumed.since)
}

// hasJoined reports whether the query is being resumed after it has joined an answer.
func (q *query) hasJoined() bool { return q.resumed != nil && q.resumed.state == joined }

func (q *query) mayHold() bool { return q.mayDelay() && q.waited() < policy.MaxHold }

func (q *query) mayJoin() bool {
	return q.mayDelay() && q.waited() <= policy.MaxHold+maxJoinSettles*q.engine.rules.Settle
}

func hasRoomToWait(en *entry) bool {
	return en.State.extra == nil || len(en.State.extra.waiters) < maxWaiters
}

// delay keeps the query until some time, in Unix nanoseconds.
func (q *query) delay(state delayState, until int64) *delayedQuery {
	d := q.resumed
	if d == nil {
		d = q.link.newDelayed(&q.in)
	}
	d.onward = q.onward
	q.engine.delayed.set(d, state, until)
	q.delayed = true
	return d
}

func (l *Link) newDelayed(in *Arrival) *delayedQuery {
	all := &l.engine.delayed
	if len(all.spare) == 0 {
		all.spare = append(all.spare, new(delayedQuery))
	}
	d := all.spare[len(all.spare)-1]
	all.spare = all.spare[:len(all.spare)-1]
	frame := d.in.Frame[:0]
	frame = append(frame, in.Frame...)
	*d = delayedQuery{link: l, since: in.At, in: Arrival{From: in.From, Frame: frame, Partial: in.Partial, Price: in.Price}}
	d.timer.Holder = d
	all.counts[d.state]++
	all.bytes += delayedBytes(frame)
	l.delayedBytes += delayedBytes(frame)
	l.delayed = append(l.delayed, d)
	return d
}

// forgetDelayed ends a query's delay.
func (e *Engine) forgetDelayed(d *delayedQuery, now time.Time) {
	const largestSpareFrame = 256
	all, l := &e.delayed, d.link
	e.stopWaiting(d, now)
	all.timers.Remove(&d.timer)
	all.counts[d.state]--
	all.bytes -= delayedBytes(d.in.Frame)
	l.delayedBytes -= delayedBytes(d.in.Frame)
	at := slices.Index(l.delayed, d)
	l.delayed = slices.Delete(l.delayed, at, at+1)
	d.link = nil
	if len(all.spare) < maxSpareDelayed && cap(d.in.Frame) <= largestSpareFrame {
		all.spare = append(all.spare, d)
	}
}

// hold keeps the query back for as long as the policy has asked.
func (q *query) hold() {
	wait := min(max(q.asked.Wait, 1), policy.MaxHold-q.waited())
	q.delay(held, q.now().Add(wait).UnixNano())
}

// keepInCaseOfStop keeps a leaf's query that has been served, for as long as the ultrapeer may still
// be searching for the entry's leader.
func (q *query) keepInCaseOfStop(en *entry) {
	e := q.engine
	until := en.State.lastActivity + int64(e.longestPause())
	isAtRisk := q.asker.Role == gnutella.RoleLeaf && e.rules.Join && q.now().UnixNano() < until
	if isAtRisk && e.table.Holds(en) && q.mayDelay() && hasRoomToWait(en) {
		q.fills = true
		q.waitOn(en, served, until)
	}
}

// waitOn delays the query and lists it with an entry, so that it goes out if that entry is discarded.
func (q *query) waitOn(en *entry, state delayState, until int64) {
	d := q.delay(state, until)
	d.entry = en.Ref()
	d.saved = q.saved
	x := extraOf(en)
	x.waiters = append(x.waiters, d)
	q.engine.updateSize(en)
}

// stopWaiting takes a query off the list of its entry.
func (e *Engine) stopWaiting(d *delayedQuery, now time.Time) {
	if en := e.table.Resolve(d.entry, now); en != nil && en.State.extra != nil {
		x := en.State.extra
		x.waiters = slices.DeleteFunc(x.waiters, func(other *delayedQuery) bool { return other == d })
	}
}

// releaseWaiters has the queries that wait on an entry go out at the next [Engine.Advance]. It does
// not use the table, so it can be called as the entry leaves.
func (e *Engine) releaseWaiters(en *entry) {
	x := en.State.extra
	if x == nil {
		return
	}
	for _, d := range x.waiters {
		if d.state == joined {
			d.outcome = Miss
		}
		e.delayed.set(d, queued, 0)
	}
	x.waiters = nil
}

// resumeDue resumes a batch of the queries whose time has come, and reports whether there are more.
func (e *Engine) resumeDue(now time.Time) (more bool) {
	const batch = 32 // Each can take as long as any query.
	for range batch {
		d := e.delayed.due(now)
		if d == nil {
			return false
		}
		e.resume(d, now)
		e.removeBrokenSets()
	}
	return true
}

// flushDelayed resumes one of the delayed queries of a link that is ending, and reports whether
// there are more.
func (l *Link) flushDelayed(now time.Time) (more bool) {
	if len(l.delayed) > 0 {
		l.engine.resume(l.delayed[0], now)
	}
	return len(l.delayed) > 0
}

// resume takes a delayed query a step further. Unless the query is delayed again, it is forgotten.
func (e *Engine) resume(d *delayedQuery, now time.Time) {
	l := d.link
	d.in.At = now
	if en := e.table.Resolve(d.entry, now); d.state == joined && en != nil && e.isPending(en, now) && l.isHealthy() {
		e.delayed.set(d, joined, e.settlesAt(en))
		return
	}
	if d.state == served {
		e.countSaved(&d.in, d.saved)
		e.forgetDelayed(d, now)
		return
	}
	e.stopWaiting(d, now)
	q := e.beginQuery(l, &d.in, e.parser.parse(l, &d.in), l.searchOf(&d.in))
	q.resumed = d
	before := d.state
	outcome := q.decideAgain()
	waitsAsBefore := q.delayed && d.state == before
	if outcome.isForwarded() {
		q.trySend(outcome)
	} else if !waitsAsBefore {
		q.count(outcome)
	}
	if !q.delayed {
		e.forgetDelayed(d, now)
	}
}

// decideAgain returns what becomes of a query whose wait is over.
func (q *query) decideAgain() Outcome {
	d := q.resumed
	if d.state == held {
		outcome := Miss // If the policy panics, the query still goes on.
		q.engine.guard(func() { outcome = q.decide() })
		return outcome
	}
	q.onward = d.onward
	q.asked.Key.Edition = d.edition
	if d.state == queued {
		return d.outcome
	}
	if q.link.inflightAt(q.in.From.Other(), &q.in) != nil {
		return Duplicate // The neighbor has had the search meanwhile.
	}
	own := q.ifServable(q.engine.table.Get(q.asked.Key, q.now()))
	if own == nil {
		return q.joinOrMiss()
	}
	q.key.Edition = d.edition
	q.reply.setTo(own)
	return q.serveOrRecheck()
}

// trySend forwards a resumed query, and counts it. If its link has no room, it is queued.
func (q *query) trySend(outcome Outcome) {
	e, l, d := q.engine, q.link, q.resumed
	isKnown := l.inflightAt(q.in.From.Other(), &q.in) != nil
	switch {
	case isKnown && d.state == queued:
		if outcome != Unseen {
			q.count(Duplicate)
		}
	case l.send(q.in.From.Other(), q.onwardFrame()):
		if d.entry != (cachetable.Ref{}) {
			e.counters.Released++
		}
		q.recordForwarded()
		q.count(outcome)
	case !l.ends[Inside].closed && !l.ends[Outside].closed:
		q.delay(queued, q.now().Add(AdvanceEvery).UnixNano())
		d.outcome = outcome
	case outcome != Unseen:
		q.count(Withheld) // Its link is ending, and cannot take it.
	}
}

// dropDelayed is for a search that its asker has called off. Its queries no longer go out.
func (l *Link) dropDelayed(stop *Arrival) {
	e := l.engine
	for i := len(l.delayed) - 1; i >= 0; i-- {
		d := l.delayed[i]
		if d.in.From != stop.From || d.in.Frame.MUID() != stop.Frame.MUID() {
			continue
		}
		switch {
		case d.state == joined:
			e.counters.Outcomes[CacheHit]++ // It has had all the hits that came while it listened.
		case d.state == held || d.outcome != Unseen:
			e.counters.Outcomes[Withheld]++
		}
		e.countSaved(&d.in, d.saved)
		e.forgetDelayed(d, stop.At)
	}
}
