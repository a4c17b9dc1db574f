package engine

import (
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// The cache compares what it holds with what the network says whenever it can:
//
//   - A recheck is a query that is served and also forwarded. The asker gets only the hits
//     that it has not had, and they mend the entry.
//   - An answer that has expired, or is no longer trusted, is compared with the next.

// A schedule says when an entry is next rechecked. An entry has one for its own question, and
// one for those that are inferred from it.
type schedule struct {
	risk   float32 // results that its replies are expected to have lacked
	uses   uint16  // both since the neighbor was last asked
	agreed uint8   // rechecks in a row that found nothing new
}

const (
	firstRecheck       = 4 // the use of an answer with hits, which rests on one query
	firstSilentRecheck = 8
	rarer              = 2 // each agreement shifts the gap by this many bits
	maxAgreed          = 5
)

// due counts a use, and reports whether it is to be a recheck. The last must have had its
// time, since a servent drops a text that it has just seen.
func (e *Engine) due(en *entry, s *schedule, now time.Time) bool {
	gap := uint16(firstRecheck)
	if empty(en) {
		gap = firstSilentRecheck
	}
	gap <<= rarer * s.agreed
	s.uses = min(s.uses+1, gap)
	return s.uses == gap && ageOf(en, now) >= e.rules.Settle
}

func (s *schedule) restart() { s.risk, s.uses = 0, 0 }

// rechecked counts on agreement, until a hit says otherwise. A recheck that comes early
// does not put the next one off.
func (s *schedule) rechecked(wasDue bool) {
	if s.restart(); wasDue {
		s.agreed = min(s.agreed+1, maxAgreed)
	}
}

// A comparison is a forwarded query's part in the evidence.
type comparison struct {
	cell      cell // of what its hits are compared with, or noCell
	shape     shape
	served    bool // the asker has had that
	disagreed bool
}

// compareWithLast sets up a comparison with an entry's own answer, if that was complete.
func (s *shard) compareWithLast(en *entry, now time.Time) (comparison, results) {
	e := s.engine
	if s.tally == nil || en.State.witnesses == 0 && en.State.notes.resultSet() == nil || !e.settled(en, now) {
		return comparison{}, nil
	}
	basis := ownHits
	if en.State.notes.resultSet() == nil {
		if basis = ownSilence; en.State.witnesses < e.witnessesNeeded() {
			basis = unconfirmedSilence
		}
	}
	key := en.Key()
	return comparison{cell: cellOf(basis, shapeOf(&key), ageOf(en, now))}, en.State.notes.resultSet()
}

func ageOf(en *entry, now time.Time) time.Duration {
	return time.Duration(now.UnixNano() - en.State.asked)
}

// resultsOf returns what an asker gets from a reply.
func resultsOf(reply []served) (all results) {
	for _, s := range reply {
		if len(s.hits) == len(s.entry.Hits()) {
			all = append(all, s.entry.State.notes.resultSet()...)
			continue
		}
		for _, h := range s.hits {
			hit, _ := gnutella.ParseHit(h.Payload)
			all = appendResults(all, hit)
		}
	}
	slices.Sort(all)
	return all
}

func (s *shard) beginComparison(en *entry, m *miss, neighbor *peer, against results) {
	if m.cell != noCell {
		s.counters.Comparisons++
	}
	key := en.Key()
	if m.shape = shapeOf(&key); s.tally != nil && !neighbor.erratic() {
		if s.tally.shapes[m.shape].asked++; m.cell != noCell {
			s.tally.cells[m.cell].compared++
		}
	}
	if (m.cell != noCell || m.served) && (against != nil || en.State.notes != nil) {
		notesOf(en).earlier = against
		s.chargeNotes(en)
	}
}

// compare weighs a hit's results, and reports whether the asker has had them all.
func (s *shard) compare(en *entry, m *miss, neighbor *peer, found []Result) (had bool) {
	missing := len(found)
	if n := en.State.notes; n != nil {
		missing = n.earlier.lacks(found)
	}
	if s.tally != nil {
		s.weighEvidence(m, neighbor, len(found), missing)
	}
	if m.cell != noCell && missing > 0 && en.State.notes != nil {
		en.State.notes.own.agreed = 0
	}
	return m.served && missing == 0 && len(found) > 0
}

// mends reports whether a hit is to be added to an entry that has another query's. A hit
// cannot be edited, so one that also repeats results has the entry learned afresh.
func (s *shard) mends(en *entry, in *Arrival) bool {
	if !s.engine.rules.Rechecks || en.Spoiled() || in.hit == malformed {
		return false
	}
	switch en.State.notes.resultSet().lacks(in.results) {
	case 0:
		return false
	case len(in.results):
		en.State.mixed = true
		return true
	}
	if en.State.outgrown = true; in.hit == replayable {
		s.passOn(en, cachetable.Hit{Payload: in.Frame.Payload(), Hops: in.Frame.Hops()}, in.Frame.MUID(), in.At)
	}
	return false
}
