package engine

import (
	"bytes"
	"math"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

const (
	rememberedAskers = 10
	// listensFor is how long after its query an asker is still sent late hits.
	listensFor = time.Minute
	// foreignHops is the nearest that another neighbor's hit may claim to be. Hops 0
	// means the neighbor's own files and hops 1 makes it a push proxy; servents
	// check both, and ban.
	foreignHops = 2
)

// An asker is a query that an entry has answered.
type asker struct {
	muid     gnutella.MUID
	listens  int64 // until then, in Unix nanoseconds; 0 if it asked for another text
	link     uint32
	minSpeed uint16
	hops     uint8
}

func (a *answering) asker(of *entry) asker {
	who := asker{muid: a.query.MUID, link: a.link.id, minSpeed: a.question.minSpeed, hops: a.query.Hops}
	if key := of.Key(); key.Neighbor.Inside == a.neighbor.ID.Inside && bytes.Equal(key.Text, a.query.Key.Text) {
		who.listens = a.in.At.Add(listensFor).UnixNano()
	}
	return who
}

func (a *answering) reply() {
	e, l, repeat := a.shard.engine, a.link, a.repeat
	// Only the neighbor's own results are any that the asker would have got from it.
	for _, s := range a.served {
		for i := 0; i < len(s.hits) && !a.isForeign(s); i++ {
			a.shard.countResults(a.neighbor.peer, resultCount(s.hits[i]))
		}
	}
	if a.in.SenderBusy || repeat && e.rules.RoutePush {
		return
	}
	if repeat {
		// All that a repeat can still be owed is its own neighbor's hits that need
		// Push, if the first copy went to another.
		a.served = slices.DeleteFunc(a.served, func(s served) bool {
			first := e.answeredOn(s.entry, a.query.MUID)
			return a.isForeign(s) || first == nil || first.ends[a.in.From.Other()].ID == a.neighbor.ID
		})
	}
	for _, s := range a.served {
		who := a.asker(s.entry)
		if e.answeredOn(s.entry, who.muid) != l { // it has joined, or the entry is served in parts
			notesOf(s.entry).remember(who)
		}
		// An answer relayed from this cache into the other mode's is no fresher.
		if a.cause != nil {
			a.cause.Backdate(s.entry.Captured())
		}
		for _, hit := range s.hits {
			if !repeat || needsPush(hit) {
				a.frames = l.appendHit(a.frames, hit, s.entry.Neighbor(), a.in.From, &who, a.in.At)
			}
		}
	}
	for _, s := range a.served {
		a.shard.chargeNotes(s.entry)
	}
}

// appendHit appends a cached hit as an asker on this link is to get it, if it is to.
func (l *Link) appendHit(dst []byte, hit cachetable.Hit, origin cachetable.Neighbor, to Side, a *asker, now time.Time) []byte {
	neighbor := &l.ends[to.Other()]
	if !fastEnough(hit.Payload, a.minSpeed) {
		return dst
	}
	if origin != neighbor.ID {
		if hit.Hops = max(hit.Hops, foreignHops); !neighbor.routePush(hit, origin) {
			return dst
		}
	}
	if !l.give(hit.Payload, to, a.muid, now) {
		return dst
	}
	l.engine.noteAnswered(&l.ends[to], a.muid, now)
	neighbor.shard.counters.Hits.To[to]++
	return gnutella.AppendFrame(dst, a.muid, gnutella.TypeHit, replyTTL(a.hops), hit.Hops, hit.Payload)
}

func resultCount(hit cachetable.Hit) int { return int(hit.Payload[0]) }

// replyTTL carries a hit back over a query's hops, with the one to spare that
// gtk-gnutella needs to pass it to an ultrapeer.
func replyTTL(queryHops uint8) uint8 { return uint8(min(int(queryHops)+2, math.MaxUint8)) }

// passOn gives a hit that is new to an entry to those that it has answered, but for the
// query that drew it.
func (s *shard) passOn(en *entry, hit cachetable.Hit, drewIt gnutella.MUID, now time.Time) {
	n := en.State.notes
	if n == nil || !s.engine.rules.Join {
		return
	}
	origin, to := en.Neighbor(), sideOf(en.Neighbor()).Other()
	post := func(l *Link, a *asker) (taken bool) {
		if s.posting = l.appendHit(s.posting[:0], hit, origin, to, a, now); len(s.posting) == 0 {
			return true
		}
		if l.ends[to.Other()].ID == origin {
			s.countResults(l.ends[to.Other()].peer, resultCount(hit))
		}
		if to == Inside {
			s.counters.WANBytesSaved += uint64(len(s.posting))
		}
		return l.courier(to, s.posting)
	}
	for i := range n.askers {
		if a := &n.askers[i]; now.UnixNano() <= a.listens && a.muid != drewIt {
			if l := s.engine.openLink(a.link); l != nil && l.courier != nil {
				post(l, a)
			}
		}
	}
	if n.waiting != nil {
		for i := range n.waiting.joiners {
			j := &n.waiting.joiners[i]
			if j.missed = j.missed || !post(j.on, &j.asker); !j.missed {
				s.decided(j)
			}
		}
	}
}
