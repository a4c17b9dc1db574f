package score

import (
	"slices"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// The bounds on one search.
const maxCopies, maxResults = 1024, 4096

// A search is everything that crossed under one MUID.
type search struct {
	muid          gnutella.MUID
	began         int64
	copies        []queryCopy
	results       []result // sorted by id
	lost          []lostHit
	waiting       runSet // where a copy has joined a pending answer, or been held
	deferred      []deferredFrame
	deferredBytes int
	late          []*lateCopy
	weight, slot  int
	newer         *search
}

// A queryCopy is a search's query on one link, in one direction.
type queryCopy struct {
	link      *Link
	from      engine.Side
	at        int64 // when it first crossed
	ttl       uint8
	own       bool   // sent from inside with no copy from outside to cause it
	sent      runSet // where the asker sends it
	delivered runSet // where the neighbor gets it
	held      runSet // where the policy has held it
}

// A lostHit came from outside, but in some runs never reaches the inside.
type lostHit struct {
	id   uint64
	runs runSet
}

func (s *search) find(l *Link, from engine.Side) *queryCopy {
	if s == nil {
		return nil
	}
	for i := range s.copies {
		if c := &s.copies[i]; c.link == l && c.from == from {
			return c
		}
	}
	return nil
}

// reached reports whether a host has sent or been sent a copy.
func (s *search) reached(h host) bool {
	return slices.ContainsFunc(s.copies, func(c queryCopy) bool { return c.link.hosts[0] == h || c.link.hosts[1] == h })
}

// sentBy returns the runs in which an inside servent sends a copy with this TTL
// out: those where a copy with more TTL was delivered to it.
func (s *search) sentBy(servent host, ttl uint8, all runSet) (runs runSet, own bool) {
	var direct, indirect runSet
	caused := false
	for _, c := range s.copies {
		here := c.link.hosts[engine.Inside] == servent
		switch {
		case c.own && here:
			return all, true
		case c.from == engine.Inside || c.ttl <= ttl:
		case here:
			direct, caused = direct|c.delivered, true
		default:
			indirect |= c.delivered
		}
	}
	switch {
	case caused:
		return direct, false
	case len(s.copies) > 0 && s.copies[0].from == engine.Outside && s.copies[0].ttl > ttl:
		return indirect, false // it came by way of another inside servent
	}
	return all, true
}

// origin returns the copy that an inside servent routes hits back to in a run:
// the first that was delivered to it or, failing that, to another inside.
func (s *search) origin(servent host, run runSet) (found *queryCopy) {
	for i := range s.copies {
		c := &s.copies[i]
		here := c.link.hosts[engine.Inside] == servent
		switch {
		case c.own && here:
			return nil
		case c.from == engine.Inside || c.delivered&run == 0:
		case here:
			return c
		case found == nil:
			found = c
		}
	}
	return found
}

func (s *search) lose(id uint64, runs runSet) {
	if len(s.lost) < maxResults {
		s.lost = append(s.lost, lostHit{id, runs})
	}
}

// lostIn returns the runs that lack a hit, and uses the record up: a hit that
// came twice is relayed twice.
func (s *search) lostIn(id uint64) runSet {
	i := slices.IndexFunc(s.lost, func(h lostHit) bool { return h.id == id })
	if i < 0 {
		return 0
	}
	runs := s.lost[i].runs
	s.lost = slices.Delete(s.lost, i, i+1)
	return runs
}
