package engine

import (
	"math"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// An entry is filled by one query. While it is empty, every query that misses
// it is a candidate, and the first to draw a hit becomes its source. Other queries' hits
// can only mend it.
type entry = cachetable.Entry[recording]

// recording is how far the filling of an entry has come.
type recording struct {
	active        int64  // Unix nanoseconds of the last hit or witness
	asked         int64  // and of the last query that the neighbor got for it
	notes         *notes // nil until it has a hit or is served, as most never are
	relays        relayCost
	words         uint16 // those that the neighbor's QRP table had when it was last asked
	own, inferred schedule
	lineage
	indexed   bool  // the policy has been told of it, and not yet of its end
	imported  bool  // another gateway learned it
	mixed     bool  // it has hits of several queries
	outgrown  bool  // it lacks a result that no hit can add alone
	witnesses uint8 // queries that count towards trusting its silence
}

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

func empty(en *entry) bool { return len(en.Hits()) == 0 && !en.Spoiled() }

func (e *Engine) settled(en *entry, now time.Time) bool {
	return e.rules.Settle == 0 || now.UnixNano()-en.State.active >= int64(e.rules.Settle)
}

// ready reports whether an entry is complete and, if silent, confirmed.
func (e *Engine) ready(en *entry, now time.Time) bool {
	return !en.Spoiled() && e.settled(en, now) && !e.unconfirmed(en)
}

func (e *Engine) unconfirmed(en *entry) bool {
	return empty(en) && en.State.witnesses < e.witnessesNeeded()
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

// A lesson is a query that goes to a neighbor so that its hits fill or mend an entry.
type lesson struct {
	key      cachetable.Key
	neighbor *end
	seconded bool // a like question has met silence
	muid     gnutella.MUID
	hops     uint8
	// What its hits are compared with. If there is nothing, it is the entry's last answer.
	comparison
	against results
}

// learn returns the lesson's record for the miss table, less its link and TTL.
func (s *shard) learn(le lesson, now time.Time) miss {
	e := s.engine
	en := s.table.Latest(le.key, now)
	if en != nil && le.comparison == (comparison{}) {
		le.comparison, le.against = s.compareWithLast(en, now)
	}
	witness := e.mayMeetSilence(le.hops)
	switch {
	case en == nil || en.Outlived():
		wasSilent := en != nil && en.State.notes.resultSet() == nil && e.rules.Recall > 0
		if en = s.add(&le.key, now); en == nil {
			return miss{}
		}
		le.seconded = le.seconded || wasSilent
	case !empty(en) && !le.served:
		return miss{}
	case !empty(en):
	case !witness:
	case e.rules.Recall > 0 && e.settled(en, now):
		// A silence that is asked about again stands or falls by the new query.
		if s.table.Renew(en, now); !le.served {
			en.State.witnesses = min(en.State.witnesses, e.witnessesNeeded()-1)
		}
	}
	if le.seconded || le.served && le.against == nil { // a silence was inferred
		en.State.witnesses = max(en.State.witnesses, e.witnessesNeeded()-1)
	}
	if e.unconfirmed(en) && witness {
		en.State.witnesses++
		s.unsettle(en, now)
	}
	if witness || !empty(en) || en.State.asked == 0 {
		s.followLineage(en, le.muid, now)
		en.State.asked, en.State.own.risk, en.State.own.uses = now.UnixNano(), 0, 0
		en.State.words, _ = le.neighbor.words(&le.key)
	}
	m := miss{entry: en.Ref(), comparison: le.comparison}
	s.beginComparison(en, &m, le.neighbor.peer, le.against)
	return m
}

// send notes a query that leaves for a neighbor on this link.
func (l *Link) send(neighbor *end, f gnutella.Frame, m miss, now time.Time) {
	if m.link, m.ttl = l.id, f.TTL(); m.entry != (cachetable.Ref{}) {
		m.earlier, neighbor.taught = neighbor.taught, chain{f.MUID(), true}
	}
	neighbor.shard.misses.Add(neighbor.missKey(f.MUID()), m, now)
}

func (l *Link) handleHit(in *Arrival, v *Verdict) {
	e, f, to := l.engine, in.Frame, in.From.Other()
	from, cached := &l.ends[in.From], e.mode.Caches(to)
	if cached || e.eavesdropper != nil {
		from.results = in.Read(from.results)
	}

	l.lock()
	defer l.unlock(in.At)
	l.home.counters.Hits.From[in.From]++
	if in.From == Outside {
		l.chargeWAN(in)
	}
	if e.eavesdropper != nil && in.hit == replayable {
		l.overhear(in)
	}
	switch m := l.missOf(in.From, in); {
	case m == nil:
	case m.link != l.id:
		// The neighbor had this MUID by another link first, and answers there.
		from.shard.abandon(m, in.At)
	default:
		if had := l.record(in, m); had || in.hit != malformed && !fastEnough(f.Payload(), m.minSpeed) {
			v.Forward = nil
			return
		}
	}
	if l.home.counters.Hits.To[to]++; cached {
		from.shard.countResults(from.peer, len(in.results))
		if len(in.results) > 0 {
			e.noteAnswered(&l.ends[to], f.MUID(), in.At)
		}
	}
}

// missOf returns what one end is known to know of an arrival's MUID, or nil.
func (l *Link) missOf(side Side, in *Arrival) *miss {
	if !l.engine.mode.Caches(side.Other()) {
		return nil
	}
	n := &l.ends[side]
	return n.shard.misses.Get(n.missKey(in.Frame.MUID()), in.At)
}

// record takes a hit into its query's entry, and reports whether the cache has already
// given the asker all that it holds.
func (l *Link) record(in *Arrival, m *miss) (had bool) {
	neighbor := &l.ends[in.From]
	s := neighbor.shard
	if !m.drew {
		m.drew = true
		s.engine.noteSibling(neighbor, in.Frame.MUID(), in.At)
	}
	en := s.table.Resolve(m.entry, in.At)
	if en == nil {
		return false
	}
	had = s.compare(en, m, neighbor.peer, in.results)
	if m.isSource || empty(en) {
		m.isSource, en.State.relays = true, m.relays
	}
	if (!m.isSource || en.State.mixed) && !s.mends(en, in) {
		return had
	}
	hit := cachetable.Hit{Payload: in.Frame.Payload(), Hops: in.Frame.Hops()}
	if in.hit == replayable {
		s.passOn(en, hit, in.Frame.MUID(), in.At)
	}
	switch {
	case m.cut: // it only seemed to have settled
		s.table.Remove(en)
	case in.hit != replayable:
		s.spoil(en)
	case s.store(en, hit, in.results):
		s.unsettle(en, in.At)
	}
	return had
}

// overhear keeps a hit that the policy wants, as an entry that is complete at once.
func (l *Link) overhear(in *Arrival) {
	e, from := l.engine, &l.ends[in.From]
	if from.gone {
		return
	}
	text := e.eavesdropper.Overhear(&from.Peer, &l.ends[in.From.Other()].Peer, in.parsed, in.Frame.Hops())
	key := cachetable.Key{Text: text, Neighbor: from.ID}
	if text == nil || from.shard.table.Get(key, in.At) != nil {
		return
	}
	if en := from.shard.add(&key, in.At); en != nil {
		en.State.active, en.State.asked = in.At.Add(-e.rules.Settle).UnixNano(), in.At.UnixNano()
		if from.shard.store(en, cachetable.Hit{Payload: in.Frame.Payload(), Hops: in.Frame.Hops()}, in.results) && e.forgotten != nil {
			from.shard.offer(&from.shard.outbox, en)
		}
	}
}

// unsettle restarts an entry's wait.
func (s *shard) unsettle(en *entry, now time.Time) {
	if en.State.active = now.UnixNano(); s.engine.forgotten != nil && en.Key().Edition == 0 {
		s.offer(&s.outbox, en)
	}
}

// A relayCost is, in reverse mode, what relaying a query put on the WAN: its frames' size, and
// their [Arrival.Price].
type relayCost struct{ bytes, price uint32 }

// chargeWAN notes a frame that crossed the WAN because the inside servent is
// relaying a query. Answering that query from the cache will save as much.
func (l *Link) chargeWAN(in *Arrival) {
	m := l.missOf(Inside, in)
	if m == nil {
		return
	}
	sum := func(a, b uint32) uint32 { return a + min(b, math.MaxUint32-a) }
	m.relays = relayCost{sum(m.relays.bytes, uint32(len(in.Frame))), sum(m.relays.price, in.Price)}
	if en := l.ends[Inside].shard.table.Resolve(m.entry, in.At); en != nil && (m.isSource || empty(en)) {
		en.State.relays = m.relays
	}
}
