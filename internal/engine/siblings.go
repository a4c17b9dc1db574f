package engine

import (
	"encoding/binary"
	"hash/fnv"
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

// A lineage is a query's MUID in half the room. Zero is none.
type lineage uint64

// lineageOf has no seed, so that a replay's results never vary.
func lineageOf(muid gnutella.MUID) lineage {
	sum := fnv.New64a()
	sum.Write(muid[:])
	return lineage(max(sum.Sum64(), 1))
}

func (l lineage) muid() (m gnutella.MUID) {
	binary.LittleEndian.PutUint64(m[:], uint64(l))
	return m
}

// nth is the key of the neighbor on one side that was the nth to answer.
func (l lineage) nth(n uint8, side Side) cmt.Key {
	return cmt.Key{Neighbor: uint64(n)<<1 | uint64(side), MUID: l.muid()}
}

// noteSibling adds a neighbor to those that have answered a MUID.
func (e *Engine) noteSibling(neighbor *end, muid gnutella.MUID, now time.Time) {
	if e.siblings == nil {
		return
	}
	line := lineageOf(muid)
	e.siblings.locked(line.muid(), func(answered *cmt.Table[uint64]) {
		for n := range uint8(maxSiblings) {
			if key := line.nth(n, sideOf(neighbor.ID)); answered.Get(key, now) == nil {
				answered.Add(key, neighbor.name, now)
				return
			}
		}
	})
}

func (s *shard) followLineage(en *entry, muid gnutella.MUID, now time.Time) {
	if s.siblingsOf(en, now); s.engine.siblings != nil {
		en.State.lineage, en.State.answerers = lineageOf(muid), 0
	}
}

// expectSiblings readies the log for an entry that is about to be used.
func (e *Engine) expectSiblings(en *entry) {
	if line := en.State.lineage; line != 0 {
		key := line.nth(en.State.answerers, sideOf(en.Neighbor()))
		e.siblings.locked(key.MUID, func(answered *cmt.Table[uint64]) { answered.Prefetch(key) })
	}
}

func (s *shard) siblingsOf(en *entry, now time.Time) []uint64 {
	if line := en.State.lineage; line != 0 {
		neighbor := en.Neighbor()
		s.engine.siblings.locked(line.muid(), func(answered *cmt.Table[uint64]) {
			for ; ; en.State.answerers++ {
				name := answered.Get(line.nth(en.State.answerers, sideOf(neighbor)), now)
				if name == nil {
					break
				}
				if *name == s.engine.name(neighbor) {
					continue
				}
				if n := notesOf(en); len(n.siblings) < maxSiblings && !slices.Contains(n.siblings, *name) {
					n.siblings = append(n.siblings, *name)
				}
			}
		})
		if ageOf(en, now) >= siblingWait {
			en.State.lineage = 0
		}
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
		fromIt := func(s served) bool { return e.name(s.entry.Neighbor()) == name }
		if e.linked[pair{asker.host, name}] == 0 && !slices.ContainsFunc(rest, fromIt) {
			return false
		}
	}
	return true
}
