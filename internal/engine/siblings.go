package engine

import (
	"slices"
	"sync"
	"time"

	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/gnutella"
)

// A servent answers a MUID once, by the way that brought it first. So where copies of a query
// drew hits from other neighbors, its siblings, an answer may lack what those copies reached.
// It is served only to an asker that is linked to each sibling, and so still gets that part.

const (
	maxSiblings = 64 // of one entry
	// siblingWait is how long after a query another neighbor's first hit still makes a sibling.
	siblingWait = time.Minute
	// siblingAge is how long it is remembered who answered, for an entry that is first used late.
	siblingAge = time.Hour
	stripes    = 16
)

// siblingLog holds, for each recent MUID, the neighbors that have answered it. They are in
// different shards, so it has locks of its own, which are taken last. It is nil if not needed.
type siblingLog [stripes]struct {
	sync.Mutex
	answered *cmt.Table[uint64]
}

func newSiblingLog(size int) *siblingLog {
	log := new(siblingLog)
	for i := range log {
		log[i].answered = cmt.New[uint64](max(size/stripes, maxSiblings), siblingAge, nil)
	}
	return log
}

func stripeOf(muid gnutella.MUID) (stripe int) {
	for _, b := range muid {
		stripe += int(b)
	}
	return stripe % stripes
}

// nth is the key of the neighbor on one side that was the nth to answer.
func nth(n uint8, side Side, muid gnutella.MUID) cmt.Key {
	return cmt.Key{Neighbor: uint64(n)<<1 | uint64(side), MUID: muid}
}

func (log *siblingLog) note(neighbor *end, muid gnutella.MUID, now time.Time) {
	if log == nil {
		return
	}
	s := &log[stripeOf(muid)]
	s.Lock()
	defer s.Unlock()
	for n := range uint8(maxSiblings) {
		if key := nth(n, sideOf(neighbor.ID), muid); s.answered.Get(key, now) == nil {
			s.answered.Add(key, neighbor.name, now)
			return
		}
	}
}

// A lineage is the latest query for an entry, while it may still gain siblings.
type lineage struct {
	muid gnutella.MUID
	open bool
	read uint8 // of those that have answered it
}

func (s *shard) followLineage(en *entry, muid gnutella.MUID, now time.Time) {
	s.siblingsOf(en, now)
	en.State.lineage = lineage{muid: muid, open: s.engine.siblings != nil}
}

func (s *shard) siblingsOf(en *entry, now time.Time) []uint64 {
	if line := &en.State.lineage; line.open {
		log := &s.engine.siblings[stripeOf(line.muid)]
		log.Lock()
		for ; ; line.read++ {
			name := log.answered.Get(nth(line.read, sideOf(en.Key().Neighbor), line.muid), now)
			if name == nil {
				break
			}
			if *name == s.engine.name(en.Key().Neighbor) {
				continue
			}
			if n := notesOf(en); len(n.siblings) < maxSiblings && !slices.Contains(n.siblings, *name) {
				n.siblings = append(n.siblings, *name)
			}
		}
		log.Unlock()
		line.open = ageOf(en, now) < siblingWait
	}
	if en.State.notes == nil {
		return nil
	}
	return en.State.notes.siblings
}

// covers reports whether an asker gets what an entry's siblings hold: from them, or from
// the rest of a reply.
func (s *shard) covers(en *entry, asker *end, rest []served, now time.Time) bool {
	e, siblings := s.engine, s.siblingsOf(en, now)
	if len(siblings) == 0 {
		return true
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, name := range siblings {
		fromIt := func(s served) bool { return e.name(s.entry.Key().Neighbor) == name }
		if e.linked[pair{asker.host, name}] == 0 && !slices.ContainsFunc(rest, fromIt) {
			return false
		}
	}
	return true
}
