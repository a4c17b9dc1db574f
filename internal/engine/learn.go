package engine

import (
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// An entry is filled by one query. While it is empty, every query that misses
// it is a candidate, and the first to draw a hit becomes its source. Other queries' hits
// can only mend it.
type entry = cachetable.Entry[recording]

// recording is how far the filling of an entry has come. What a silent one does without
// belongs in its notes.
type recording struct {
	active    int64  // Unix nanoseconds of the last hit or witness
	asked     int64  // and of the last query that the neighbor got for it
	notes     *notes // nil until it has a hit or is served, as most never are
	relays    relayCost
	lineage   lineage // of that query, while the entry may still gain siblings
	words     uint16  // those that the neighbor's QRP table had when it was last asked
	answerers uint8   // of its lineage, that have been read
	indexed   bool    // the policy has been told of it, and not yet of its end
	imported  bool    // another gateway learned it
	mixed     bool    // it has hits of several queries
	outgrown  bool    // it lacks a result that no hit can add alone
	witnesses uint8   // queries that count towards trusting its silence
}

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
	case empty(en) && witness:
		s.doubtSilence(en, &le, now)
	}
	s.countWitness(en, &le, now)
	if witness || !empty(en) || en.State.asked == 0 {
		s.followLineage(en, le.muid, now)
		if en.State.asked = now.UnixNano(); en.State.notes != nil {
			en.State.notes.own.restart()
		}
		en.State.words, _ = le.neighbor.words(&le.key)
	}
	m := miss{entry: en.Ref(), comparison: le.comparison}
	s.beginComparison(en, &m, le.neighbor.peer, le.against)
	return m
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
			l.give(f.Payload(), to, f.MUID(), in.At) // a late copy of the query must not get it again
		}
	}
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
