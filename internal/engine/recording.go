package engine

import (
	"math"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// An entry is filled by one query. While it is empty, every query that misses
// it is a candidate, and the first to draw a hit becomes its source. The hits of
// two queries are never mixed: they would repeat each other.
type entry = cachetable.Entry[recording]

// recording is how far the filling of an entry has come.
type recording struct {
	active    int64  // Unix nanoseconds of the last hit or witness
	source    uint32 // the link that the hits came on
	wanBytes  uint32 // in reverse mode, what relaying the query cost the WAN
	witnesses uint8  // queries that count towards trusting its silence
}

// miss is what the miss table holds for a MUID that a neighbor knows.
type miss struct {
	entry    cachetable.Ref // zero if the query teaches nothing
	link     uint32
	wanBytes uint32
	minSpeed uint16 // the speed that was zeroed
	ttl      uint8
	isSource bool
}

func empty(en *entry) bool { return len(en.Hits()) == 0 && !en.Spoiled() }

func (e *Engine) settled(en *entry, now time.Time) bool {
	return e.rules.Settle == 0 || now.UnixNano()-en.State.active >= int64(e.rules.Settle)
}

// ready reports whether an entry is complete and, if silent, trusted.
func (e *Engine) ready(en *entry, now time.Time) bool {
	return !en.Spoiled() && e.settled(en, now) && (!empty(en) || en.State.witnesses >= e.witnessesNeeded())
}

// Silence proves little: servents quietly drop what they take for a repeat.
func (e *Engine) witnessesNeeded() uint8 {
	if e.rules.ConfirmSilence {
		return 2
	}
	return 1
}

// With hops 0 a person is waiting, and gtk-gnutella throttles a leaf's repeats.
func (e *Engine) mayMeetSilence(hops uint8) bool { return hops > 0 || !e.rules.ConfirmSilence }

// startRecording makes a query that missed a candidate to fill its entry.
func (l *Link) startRecording(in *Arrival, key *cachetable.Key) cachetable.Ref {
	e, neighbor := l.engine, &l.ends[in.From.Other()]
	en := neighbor.shard.table.Get(*key, in.At)
	if en == nil {
		if en = neighbor.shard.add(key, in.At); en == nil {
			return cachetable.Ref{}
		}
	}
	if !empty(en) {
		return cachetable.Ref{}
	}
	if en.State.witnesses < e.witnessesNeeded() && e.mayMeetSilence(in.Frame.Hops()) {
		en.State.witnesses++
		e.unsettle(en, neighbor, in.At)
	}
	return en.Ref()
}

func (l *Link) handleHit(in *Arrival, v *Verdict) {
	e, f, to := l.engine, in.Frame, in.From.Other()
	l.lock()
	defer l.unlock()
	l.home.counters.Hits.From[in.From]++
	if in.From == Outside {
		l.chargeWAN(in)
	}
	if e.eavesdropper != nil {
		l.overhear(in)
	}
	if m := l.missOf(in.From, in); m != nil && m.link == l.id {
		l.record(in, m)
		if f.Whole() && !fastEnough(f.Payload(), m.minSpeed) {
			v.Forward = nil
			return
		}
	}
	l.home.counters.Hits.To[to]++
}

// missOf returns what one end is known to know of an arrival's MUID, or nil.
func (l *Link) missOf(side Side, in *Arrival) *miss {
	if !l.engine.mode.Caches(side.Other()) {
		return nil
	}
	n := &l.ends[side]
	return n.shard.misses.Get(n.missKey(in.Frame.MUID()), in.At)
}

func (l *Link) record(in *Arrival, m *miss) {
	e, f, neighbor := l.engine, in.Frame, &l.ends[in.From]
	en := neighbor.shard.table.Resolve(m.entry, in.At)
	if en == nil || !m.isSource && !empty(en) {
		return
	}
	m.isSource, en.State.source, en.State.wanBytes = true, l.id, m.wanBytes
	if _, ok := replayable(f); !ok {
		neighbor.shard.table.Spoil(en)
	} else if neighbor.shard.store(en, cachetable.Hit{Payload: f.Payload(), Hops: f.Hops()}) {
		e.unsettle(en, neighbor, in.At)
	}
}

// overhear keeps a hit that the policy wants, as an entry that is complete at once.
func (l *Link) overhear(in *Arrival) {
	e, from := l.engine, &l.ends[in.From]
	hit, ok := replayable(in.Frame)
	if !ok || from.gone {
		return
	}
	text := e.eavesdropper.Overhear(&from.Peer, &l.ends[in.From.Other()].Peer, hit, in.Frame.Hops())
	key := cachetable.Key{Text: text, Neighbor: from.ID}
	if text == nil || from.shard.table.Get(key, in.At) != nil {
		return
	}
	if en := from.shard.add(&key, in.At); en != nil {
		en.State.active = in.At.Add(-e.rules.Settle).UnixNano()
		from.shard.store(en, cachetable.Hit{Payload: in.Frame.Payload(), Hops: in.Frame.Hops()})
	}
}

func replayable(f gnutella.Frame) (gnutella.Hit, bool) {
	hit, err := gnutella.ParseHit(f.Payload())
	return hit, err == nil && f.Whole() && hit.Replayable()
}

func (s *shard) add(key *cachetable.Key, now time.Time) *entry {
	en := s.table.Add(*key, now)
	if en != nil && s.indexer != nil {
		s.indexer.Added(en.Key())
	}
	return en
}

func (s *shard) store(en *entry, hit cachetable.Hit) (stored bool) {
	stored = s.table.Append(en, hit)
	if stored && s.indexer != nil {
		s.indexer.Heard(en.Key(), en.Hits()[len(en.Hits())-1])
	}
	return stored
}

// A pending is an entry that a neighbor was answering at some time.
type pending struct {
	entry cachetable.Ref
	at    int64
}

// unsettle restarts an entry's wait, and lists it where a hangup will find it.
func (e *Engine) unsettle(en *entry, neighbor *end, now time.Time) {
	if en.State.active = now.UnixNano(); e.forgotten != nil && en.Key().Edition == 0 {
		neighbor.shard.offer(en)
	}
	if e.rules.Settle == 0 {
		return
	}
	list := neighbor.unsettled
	if last := len(list) - 1; last >= 0 && list[last].entry == en.Ref() {
		list = list[:last]
	}
	// Pruning before the list grows keeps it within a few times the number of
	// unsettled entries, which the cache's own limits bound. A short list is not
	// worth a cache miss for each entry.
	const short = 1024
	if len(list) == cap(list) {
		long := len(list) > short
		list = slices.DeleteFunc(list, func(p pending) bool {
			return en.State.active-p.at >= int64(e.rules.Settle) || long && neighbor.shard.table.Resolve(p.entry, now) == nil
		})
		list = slices.Grow(list, len(list)+1)
	}
	list = append(list, pending{en.Ref(), en.State.active})
	neighbor.unsettled = list
}

// handleStop ends the recording of a search that its asker has called off.
func (l *Link) handleStop(in *Arrival) {
	l.lock()
	defer l.unlock()
	if m := l.missOf(in.From.Other(), in); m != nil && m.link == l.id {
		l.ends[in.From.Other()].shard.stopRecording(m, in.At)
	}
}

// stopRecording gives up on the hits that a query may yet draw.
func (s *shard) stopRecording(m *miss, now time.Time) {
	if en := s.table.Resolve(m.entry, now); en != nil {
		s.abandon(en, m.isSource, now)
	}
	m.entry = cachetable.Ref{}
}

// abandonAll gives up on all that a neighbor may still be answering on a link.
func (l *Link) abandonAll(neighbor *end, now time.Time) {
	for _, p := range neighbor.unsettled {
		if en := neighbor.shard.table.Resolve(p.entry, now); en != nil {
			neighbor.shard.abandon(en, en.State.source == l.id, now)
		}
	}
	neighbor.unsettled = nil
}

// abandon removes an entry if the query that was cut short leaves it incomplete.
func (s *shard) abandon(en *entry, wasSource bool, now time.Time) {
	if !s.engine.settled(en, now) && (wasSource || empty(en)) {
		s.table.Remove(en)
	}
}

// chargeWAN notes a frame that crossed the WAN because the inside servent is
// relaying a query. Answering that query from the cache will save as much.
func (l *Link) chargeWAN(in *Arrival) {
	m := l.missOf(Inside, in)
	if m == nil {
		return
	}
	m.wanBytes = uint32(min(uint64(m.wanBytes)+uint64(len(in.Frame)), math.MaxUint32))
	if en := l.ends[Inside].shard.table.Resolve(m.entry, in.At); en != nil && (m.isSource || empty(en)) {
		en.State.wanBytes = m.wanBytes
	}
}
