package engine

import (
	"bytes"
	"math/bits"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
)

// Evidence is sorted into cells, by what decides how much a reply lacks: what it rests on,
// how many results such a query draws, and its age.
type cell uint16

// A basis is what a reply rests on.
type basis uint8

const (
	ownHits            basis = iota // the entry for that very question
	ownSilence                      // likewise
	inferredHits                    // other entries, by the policy's reasoning
	inferredSilence                 // likewise
	guessedHits                     // other entries that may not hold, served only once the evidence is in
	guessedSilence                  // likewise
	unconfirmedSilence              // never served, but it too shows how fast the network changes
	bases
)

// A shape is the side that is asked, the TTL, and whether the text is a single word.
type shape uint8

const (
	ttlsApart = 7 // higher ones go with the last
	shapes    = 2 * ttlsApart * 2

	firstBand = 15 * time.Second // of age; each further one ends twice as late
	bands     = 9

	classes = int(bases) * shapes // a class is the cells that differ only in age
	noCell  = cell(0)
	cells   = cell(1 + classes*bands)
)

func shapeOf(key *cachetable.Key) shape {
	s := shape(min(max(key.TTL, 1), ttlsApart)-1) * 4
	if key.Neighbor.Inside {
		s += 2
	}
	if bytes.IndexByte(key.Text, ' ') < 0 {
		s++
	}
	return s
}

func cellOf(b basis, s shape, age time.Duration) cell {
	band := min(bits.Len64(uint64(max(age, 0)/firstBand)), bands-1)
	return cell(1 + (int(b)*shapes+int(s))*bands + band)
}

func (c cell) class() int   { return int(c-1) / bands }
func (c cell) band() int    { return int(c-1) % bands }
func (c cell) basis() basis { return basis(c.class() / shapes) }
func (c cell) shape() shape { return shape(c.class() % shapes) }

// bandEnd is the age at which a band ends. The last is taken to end like the others.
func bandEnd(band int) time.Duration { return firstBand << band }

// A tally is evidence. A shard's holds whole numbers, so their sum does not depend on how
// the neighbors are sharded.
type tally struct {
	cells [cells]struct {
		served            float64 // queries
		compared, missing float64 // queries, and the results that the cache lacked for them
	}
	shapes [shapes]struct{ asked, drew float64 } // queries that taught, and their results
	// results is all that askers have got, from the cache or not.
	results, disagreed float64
}

// add adds a multiple of another tally, which may be the same.
func (t *tally) add(other *tally, times float64) {
	for c := range t.cells {
		into, more := &t.cells[c], other.cells[c]
		into.served += times * more.served
		into.compared += times * more.compared
		into.missing += times * more.missing
	}
	for s := range t.shapes {
		t.shapes[s].asked += times * other.shapes[s].asked
		t.shapes[s].drew += times * other.shapes[s].drew
	}
	t.results += times * other.results
	t.disagreed += times * other.disagreed
}

func (s *shard) countResults(from *peer, n int) {
	if s.counters.Results += uint64(n); s.tally != nil && !from.erratic() {
		s.tally.results += float64(n)
	}
}

// weighEvidence counts a hit that a recorded query has drawn.
func (s *shard) weighEvidence(m *miss, neighbor *peer, found, missing int) {
	first := m.cell != noCell && missing > 0 && !m.disagreed
	if first {
		m.disagreed = true
		s.counters.Disagreements++
	}
	if m.cell != noCell && m.cell.basis() <= ownSilence && bandEnd(m.cell.band()) <= freshFor {
		neighbor.note(found, missing, first)
	}
	if neighbor.erratic() {
		return
	}
	if s.tally.shapes[m.shape].drew += float64(found); m.cell != noCell {
		s.tally.cells[m.cell].missing += float64(missing)
	}
	if first {
		s.tally.disagreed++
	}
}

// A neighbor is erratic while most of what it answers is new within minutes, as a spammer's
// made-up results are. Its answers are not served, and say nothing about the others'.
type steadiness struct{ found, missing, disagreed int }

const freshFor = 4 * time.Minute

func (s *steadiness) note(found, missing int, first bool) {
	const remembered = 1024 // results
	if s.found, s.missing = s.found+found, s.missing+missing; first {
		s.disagreed++
	}
	if s.found > remembered {
		s.found, s.missing = s.found/2, s.missing/2
	}
}

func (s *steadiness) erratic() bool {
	const leastMissing, leastDisagreed = 64, 4
	return s.missing >= leastMissing && s.disagreed >= leastDisagreed && 2*s.missing > s.found
}

// losses returns how many results a reply in each cell is expected to lack.
//
// Most cells have few comparisons. So a first guess is pooled from all of them, as a product
// of how many results the shape draws, what share is new at that age, and a factor for the
// basis. A cell's own comparisons count for more as they grow in number.
func (t *tally) losses() (loss *[cells]float64) {
	// A guess weighs as much as this many missing results; an age's, as this share of all ages.
	const guessWeight, ageGuessShare = 4, 1.0 / 16
	loss = new([cells]float64)
	yield := t.yield()
	for c := noCell + 1; c < cells; c++ {
		s := t.shapes[c.shape()]
		loss[c] = share{s.drew, s.asked}.towards(yield, 1)
	}

	var byAge [bands]share
	var all, overTime share
	for c := noCell + 1; c < cells; c++ {
		missing, expected := t.cells[c].missing, t.cells[c].compared*loss[c]
		byAge[c.band()].add(missing, expected)
		all.add(missing, expected)
		overTime.add(missing, expected*bandEnd(c.band()).Seconds())
	}
	if all.whole == 0 {
		return new([cells]float64)
	}
	var byBasis [bases]share
	for c := noCell + 1; c < cells; c++ {
		steadyChange := min(overTime.part/overTime.whole*bandEnd(c.band()).Seconds(), max(1, all.part/all.whole))
		loss[c] *= byAge[c.band()].towards(steadyChange, ageGuessShare*all.whole)
		byBasis[c.basis()].add(t.cells[c].missing, t.cells[c].compared*loss[c])
	}
	for c := noCell + 1; c < cells; c++ {
		loss[c] *= byBasis[c.basis()].towards(1, guessWeight)
		loss[c] *= share{t.cells[c].missing, t.cells[c].compared * loss[c]}.towards(1, guessWeight)
	}
	return loss
}

// yield returns how many results an average query draws.
func (t *tally) yield() float64 {
	var all share
	for _, s := range t.shapes {
		all.add(s.drew, s.asked)
	}
	return all.part / max(all.whole, 1)
}

type share struct{ part, whole float64 }

func (s *share) add(part, whole float64) { s.part, s.whole = s.part+part, s.whole+whole }

// towards returns the share, drawn to a guess that counts as so much of the whole.
func (s share) towards(guess, weight float64) float64 {
	return (s.part + guess*weight) / (s.whole + weight)
}

// lost returns how many results the replies that were served are expected to have lacked.
func (t *tally) lost(loss *[cells]float64) (sum float64) {
	for c := range t.cells {
		sum += t.cells[c].served * loss[c]
	}
	return sum
}

// compared returns the comparisons from one basis up to another, and about how many results
// they had a chance to find missing.
func (t *tally) compared(first, last basis) (queries, results float64) {
	for c := cellOf(first, 0, 0); c < cellOf(last+1, 0, 0); c++ {
		if n, s := t.cells[c].compared, t.shapes[c.shape()]; n > 0 {
			queries, results = queries+n, results+n*s.drew/s.asked
		}
	}
	return queries, results
}
