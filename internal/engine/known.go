package engine

import (
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/gnutella"
)

// A neighbor answers a MUID that it knows in part or not at all. The cache can neither learn from
// that nor stand in for it, so the miss table has each MUID that a neighbor has sent or been sent.

// missAge is how long a MUID is remembered: the longest that a search runs.
const missAge = 10 * time.Minute

// miss is what the miss table holds for a MUID that a neighbor knows.
type miss struct {
	entry    cachetable.Ref // zero if the query teaches nothing
	link     uint32
	relays   relayCost
	minSpeed uint16 // the speed that was zeroed
	comparison
	ttl      uint8
	isSource bool
	sender   bool  // the neighbor has sent it, and not been sent it
	drew     bool  // a hit has come
	cut      bool  // its link was interrupted after it
	earlier  chain // the query before it on that link
}

// send notes a query that leaves for a neighbor on this link.
func (l *Link) send(neighbor *end, f gnutella.Frame, m miss, now time.Time) {
	if m.link, m.ttl = l.id, f.TTL(); m.entry != (cachetable.Ref{}) {
		m.earlier, neighbor.taught = neighbor.taught, chain{f.MUID(), true}
	}
	neighbor.shard.misses.Add(neighbor.missKey(f.MUID()), m, now)
}

// missOf returns what one end is known to know of an arrival's MUID, or nil.
func (l *Link) missOf(side Side, in *Arrival) *miss {
	if !l.engine.mode.Caches(side.Other()) {
		return nil
	}
	n := &l.ends[side]
	return n.shard.misses.Get(n.missKey(in.Frame.MUID()), in.At)
}

// noteSent remembers that the asker knows this MUID, and so will not answer it.
// If the asker is relaying a query that the engine is recording, noteSent
// returns that entry.
func (l *Link) noteSent(in *Arrival) (cause *entry) {
	if !l.engine.mode.Caches(in.From.Other()) {
		return nil
	}
	s := l.ends[in.From].shard
	key := l.ends[in.From].missKey(in.Frame.MUID())
	m := s.misses.Get(key, in.At)
	if m == nil {
		s.misses.Add(key, miss{link: l.id, ttl: in.Frame.TTL(), sender: true}, in.At)
		return nil
	}
	cause = s.table.Resolve(m.entry, in.At)
	// Nobody sends a query back where it came from. So this one crossed ours on
	// the wire, and ours will be dropped as a duplicate: that is no silence.
	if cause != nil && m.link == l.id && empty(cause) {
		s.table.Remove(cause)
		return nil
	}
	return cause
}

// causeOf returns the entry that is being recorded from the asker's answer to a query, or nil.
func (l *Link) causeOf(in *Arrival) *entry {
	if m := l.missOf(in.From, in); m != nil {
		return l.ends[in.From].shard.table.Resolve(m.entry, in.At)
	}
	return nil
}

func (c *lookup) CameFrom(n cachetable.Neighbor) bool {
	m := c.shard.misses.Get(cmt.Key{Neighbor: c.shard.engine.name(n), MUID: c.query.MUID}, c.query.Now)
	return m != nil && m.sender
}

// decideKnown settles a query whose neighbor knows its MUID.
func (l *Link) decideKnown(in *Arrival, q *question, m *miss, wasHeld bool, v *Verdict) {
	further := in.Frame.TTL() > m.ttl
	if further { // and its rounds' hits cannot be told apart
		m.ttl = in.Frame.TTL()
		l.ends[in.From.Other()].shard.stopRecording(m, in.At)
	}
	if v.Outcome != Unseen {
		return
	}
	if v.Outcome = Miss; l.isPending(m, q, in.At) || wasHeld && (!further || m.sender) {
		v.Outcome, v.Forward = Duplicate, nil
	}
}
