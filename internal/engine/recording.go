package engine

import (
	"math"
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
	wanBytes  uint32 // in reverse mode, what relaying the query cost the WAN
	indexed   bool   // the policy has been told of it, and not yet of its end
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
	cut      bool  // its link was interrupted after it
	earlier  chain // the query before it on that link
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
		neighbor.shard.unsettle(en, in.At)
	}
	return en.Ref()
}

func (l *Link) handleHit(in *Arrival, v *Verdict) {
	e, f, to := l.engine, in.Frame, in.From.Other()
	if e.mode.Caches(to) || e.eavesdropper != nil {
		in.Read()
	}
	var overheard gnutella.Hit
	if e.eavesdropper != nil {
		overheard, _ = gnutella.ParseHit(f.Payload())
	}

	l.lock()
	defer l.unlock(in.At)
	l.home.counters.Hits.From[in.From]++
	if in.From == Outside {
		l.chargeWAN(in)
	}
	if e.eavesdropper != nil && in.hit == replayable {
		l.overhear(in, overheard)
	}
	switch m := l.missOf(in.From, in); {
	case m == nil:
	case m.link != l.id:
		// The neighbor had this MUID by another link first, and answers there.
		l.ends[in.From].shard.abandon(m, in.At)
	default:
		if l.record(in, m); in.hit != malformed && !fastEnough(f.Payload(), m.minSpeed) {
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
	s := l.ends[in.From].shard
	en := s.table.Resolve(m.entry, in.At)
	if en == nil || !m.isSource && !empty(en) {
		return
	}
	m.isSource, en.State.wanBytes = true, m.wanBytes
	switch {
	case m.cut: // it only seemed to have settled
		s.table.Remove(en)
	case in.hit != replayable:
		s.spoil(en)
	case s.store(en, cachetable.Hit{Payload: in.Frame.Payload(), Hops: in.Frame.Hops()}):
		s.unsettle(en, in.At)
	}
}

// overhear keeps a hit that the policy wants, as an entry that is complete at once.
func (l *Link) overhear(in *Arrival, hit gnutella.Hit) {
	e, from := l.engine, &l.ends[in.From]
	if from.gone {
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

// unsettle restarts an entry's wait.
func (s *shard) unsettle(en *entry, now time.Time) {
	if en.State.active = now.UnixNano(); s.engine.forgotten != nil && en.Key().Edition == 0 {
		s.offer(&s.outbox, en)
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
