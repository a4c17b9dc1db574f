package engine

import (
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
)

// The cache-miss table has a record for each MUID that a neighbor has been sent, or has sent. It
// says which entry a hit fills. It also tells that a neighbor knows a MUID, and so will answer a
// further copy in part or not at all.
//
// An answer is whole only if the neighbor got the query, and both ends listened until the answer
// settled. So a fill is aborted if its link closes or stalls, if its asker stops the search or sends
// it further, if the neighbor answers on another link, or if the table loses track of it.

// inflightAge is how long a MUID is remembered: the longest that a search runs.
const inflightAge = 10 * time.Minute

// An inflightQuery is the record of a MUID that a neighbor knows.
type inflightQuery struct {
	entry    cachetable.Ref // zero if the query fills none
	relays   relayCost
	link     uint32
	tag      uint16 // of the MUID
	minSpeed uint16 // the speed that was taken out of the query
	class    recall.QueryClass
	ttl      uint8
	// isSender is set if the neighbor has sent the MUID, and has not been sent it.
	isSender bool
	// aborted is set once the query has been cut short. A later hit shows that its answer was not whole.
	aborted bool
	// isUnlisted is set once abortSomeFills has dealt with the record.
	isUnlisted bool
	// earlier is the fill before this one on the link.
	earlier fillList
}

// A fillList leads from a link's latest fill from one neighbor back through the earlier ones, by
// way of their records. So it needs no memory of its own.
type fillList struct {
	muid gnutella.MUID
	ok   bool // false at the end of the list
}

// An abortedList is the fills of a link that stopped being healthy at some time.
type abortedList struct {
	neighbor *end
	rest     fillList
	at       time.Time
	// quiet is how long before that an answer's last hit must have come, for the answer to be whole.
	quiet time.Duration
}

// inflightAt returns the record of an arrival's MUID at one end of the link, or nil.
func (l *Link) inflightAt(side Side, in *Arrival) *inflightQuery {
	if !l.engine.mode.Caches(side.Other()) {
		return nil
	}
	return l.engine.inflight.Get(l.ends[side].inflightKey(in.Frame.MUID()), in.At)
}

// recordSent notes a query that leaves for a neighbor on this link.
func (l *Link) recordSent(neighbor *end, f gnutella.Frame, record inflightQuery, now time.Time) {
	record.link = l.id
	record.ttl = f.TTL()
	if record.entry != (cachetable.Ref{}) {
		// The query fills an entry. List it, so that the fill can be aborted if the link fails.
		record.earlier = neighbor.fills
		neighbor.fills = fillList{muid: f.MUID(), ok: true}
	}
	l.engine.inflight.Add(neighbor.inflightKey(f.MUID()), record, now)
}

// recordSender notes that the sender of a query knows its MUID, and so will not answer it.
func (l *Link) recordSender(in *Arrival) {
	e := l.engine
	if !e.mode.Caches(in.From.Other()) {
		return
	}
	record := l.inflightAt(in.From, in)
	if record == nil {
		sender := inflightQuery{link: l.id, ttl: in.Frame.TTL(), isSender: true}
		e.inflight.Add(l.ends[in.From].inflightKey(in.Frame.MUID()), sender, in.At)
		return
	}
	// Nobody sends a query back where it came from. So this one has crossed ours on the wire, and
	// ours will be dropped as a duplicate. That does not show that the neighbor has nothing.
	en := e.table.Resolve(record.entry, in.At)
	if en != nil && record.link == l.id && isNegative(en) {
		en.State.confirmations = 0
	}
}

// abortFills notes that the link has not been healthy since some time. Cleanup does the rest.
func (l *Link) abortFills(since time.Time) {
	for side := range l.ends {
		if n := &l.ends[side]; n.fills.ok {
			quiet := l.engine.rules.Settle
			if l.ends[Side(side).Other()].Role == gnutella.RoleLeaf {
				quiet = l.engine.longestPause()
			}
			l.aborted = append(l.aborted, abortedList{n, n.fills, since, quiet})
			n.fills = fillList{}
			l.needsCleanup.Store(true)
		}
	}
}

// abortSomeFills does a batch of the work that abortFills has left, and reports whether there is more.
func (l *Link) abortSomeFills() (more bool) {
	for work := 0; len(l.aborted) > 0 && work < cachetable.SliceWork; work++ {
		list := &l.aborted[0]
		// The miss table forgets a neighbor's oldest record first, so a gap is the list's end.
		record := l.engine.inflight.Get(list.neighbor.inflightKey(list.rest.muid), list.at)
		if !list.rest.ok || record == nil || record.link != l.id || record.isUnlisted {
			l.aborted = l.aborted[1:]
			continue
		}
		record.aborted = true
		record.isUnlisted = true
		list.rest = record.earlier
		work += l.engine.abortFill(record, list.at, list.quiet)
	}
	return len(l.aborted) > 0
}

// filledEntry returns the entry that takes a query's hits, or nil.
func (e *Engine) filledEntry(record *inflightQuery, now time.Time) *entry {
	en := e.table.Resolve(record.entry, now)
	if en == nil || en.State.set != nil && en.State.leader != record.tag {
		return nil
	}
	return en
}

// longestPause is how long a search for a leaf can go without a hit, and still have more to come. An
// ultrapeer asks its neighbors in rounds, and gtk-gnutella pauses for 15.6 s after the first.
func (e *Engine) longestPause() time.Duration { return 3 * e.rules.Settle }

// abortFill is for a query that was cut short at some time. It discards the query's entry, unless that
// had been quiet for long enough by then. It returns a measure of the work that this took.
func (e *Engine) abortFill(record *inflightQuery, at time.Time, quiet time.Duration) (work int) {
	en := e.filledEntry(record, at)
	// The paper's algorithm, which has no settling time, takes whatever hits come for the answer.
	if en == nil || quiet == 0 {
		return 0
	}
	lastActive := max(en.State.lastActivity, en.State.lastForwarded)
	if at.UnixNano()-lastActive >= int64(quiet) {
		return 0
	}
	work = en.Work()
	e.discard(en)
	return work
}

// abortPendingFill is like abortFill, for a query whose asker may still be listening.
func (e *Engine) abortPendingFill(record *inflightQuery, at time.Time) {
	e.abortFill(record, at, e.rules.Settle)
}

// handleStop ends a search that its asker has called off.
func (l *Link) handleStop(in *Arrival) {
	e := l.engine
	e.mu.Lock()
	defer l.unlock()
	l.dropDelayed(in)
	if search := e.searches.Find(in.Frame.MUID(), in.At); search != nil && search.CopyOn(l.id, uint8(in.From)) != nil {
		search.Stopped = true
	}
	record := l.inflightAt(in.From.Other(), in)
	if record != nil && record.link == l.id && e.rules.Settle > 0 {
		record.aborted = true
		e.abortFill(record, in.At, e.longestPause())
	}
}
