package engine

import (
	"slices"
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
)

// nth is the key of the neighbor on one side that was the nth to answer.
func nth(n uint8, side Side, muid gnutella.MUID) cmt.Key {
	return cmt.Key{Neighbor: uint64(n)<<1 | uint64(side), MUID: muid}
}

// noteSibling adds a neighbor to those that have answered a MUID.
func (e *Engine) noteSibling(neighbor *end, muid gnutella.MUID, now time.Time) {
	if e.siblings == nil {
		return
	}
	e.siblings.locked(muid, func(answered *cmt.Table[uint64]) {
		for n := range uint8(maxSiblings) {
			if key := nth(n, sideOf(neighbor.ID), muid); answered.Get(key, now) == nil {
				answered.Add(key, neighbor.name, now)
				return
			}
		}
	})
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
		s.engine.siblings.locked(line.muid, func(answered *cmt.Table[uint64]) {
			for ; ; line.read++ {
				name := answered.Get(nth(line.read, sideOf(en.Key().Neighbor), line.muid), now)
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
		})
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
