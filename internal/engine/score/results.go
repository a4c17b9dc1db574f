package score

import (
	"cmp"
	"hash/maphash"
	"slices"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// A result is one file from one provider, for one asker of a search. It counts
// once however many of the asker's links bring it.
type result struct {
	id          uint64
	real, would runSet
}

// credit notes the runs in which a hit's results really reached a copy's asker,
// and those in which they would. Only a run that caches that direction counts it.
func (s *Scorer) credit(search *search, c *queryCopy, hit digest, really, would runSet) {
	really, would = really&s.caching[c.from], would&s.caching[c.from]
	if really|would == 0 {
		return
	}
	asker := maphash.Comparable(s.seed, c.link.hosts[c.from])
	count := func(id uint64, in func(*run) *overlap) {
		at, found := slices.BinarySearchFunc(search.results, id, func(r result, id uint64) int { return cmp.Compare(r.id, id) })
		if !found {
			if len(search.results) == maxResults {
				return
			}
			search.results = slices.Insert(search.results, at, result{id: id})
		}
		s.tally(&search.results[at], really, would, in)
	}
	if len(hit.results) > 0 { // the asker alone stands for any result
		count(asker, func(r *run) *overlap { return &r.successes })
	}
	for _, file := range hit.results {
		count(asker^uint64(file), func(r *run) *overlap { return &r.results })
	}
}

// An overlap counts what askers really got, what they would get in one run, and both.
type overlap struct{ real, would, both uint64 }

func (s *Scorer) tally(r *result, really, would runSet, in func(*run) *overlap) {
	for i := range (really &^ r.real).each {
		in(s.runs[i]).real++
	}
	for i := range (would &^ r.would).each {
		in(s.runs[i]).would++
	}
	before := r.real & r.would
	r.real, r.would = r.real|really, r.would|would
	for i := range (r.real & r.would &^ before).each {
		in(s.runs[i]).both++
	}
}

// A digest is all that scoring needs of a hit. Making one needs no lock.
type digest struct {
	id      uint64 // of its results, which relaying leaves alone
	results []engine.Result
}

func (s *Scorer) digest(f gnutella.Frame, results []engine.Result) digest {
	if len(results) == 0 {
		return digest{id: maphash.Bytes(s.seed, f.Payload())}
	}
	d := digest{results: results}
	for _, r := range results {
		d.id += uint64(r)
	}
	return d
}
