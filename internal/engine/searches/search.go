// Package searches remembers what the gateway has done for each recent search.
//
// A search is one MUID. Its copies cross the gateway on several links, and the network answers them
// as a whole, since every host answers only the first copy that reaches it. A [Search] therefore
// lists its copies, so that the engine can treat them alike, and the results that its askers have
// had, so that none is delivered twice. A [Table] finds searches and bounds their memory.
//
// Nothing here has a lock or reads the clock.
package searches

import (
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
)

// MaxCopies bounds the copies that one search remembers. An ultrapeer has some fifty neighbors.
const MaxCopies = 128

// A Search is all that has crossed the gateway under one MUID. A pointer to one is valid until the
// next call of [Table.Trim] or [Table.Expire].
type Search struct {
	// Passes is indexed by the side that the copies come from.
	Passes [2]Pass
	// Path is zero for a search that began inside.
	Path Path
	// Stopped is set once the asker has called the search off.
	Stopped bool

	copies  []Copy
	results ResultSet

	muid  gnutella.MUID
	began int64 // Unix nanoseconds
	queue *queue
	newer *Search // in the queue
	slot  int32
	bytes int32 // as last counted in the queue
}

// A Path is the link by which a search from outside first arrived, and its hops then. It keeps only
// the low bits of the link's number, which is enough for statistics.
type Path uint16

const hopsBits = 4

// PathOf returns a path, which is never zero.
func PathOf(link uint32, hops uint8) Path {
	return Path(link)<<hopsBits | Path(min(hops, 1<<hopsBits-2)+1)
}

// IsBy reports whether a path is by a link, with any hops.
func (p Path) IsBy(link uint32) bool { return p != 0 && p>>hopsBits == PathOf(link, 0)>>hopsBits }

// BeganOutside reports whether the first copy came from outside.
func (s *Search) BeganOutside() bool { return s.Path != 0 }

// A Pass is the state of a search's copies in one direction.
type Pass struct {
	// Comparison sets the hits of all the copies against the answer sets that they replace.
	Comparison recall.Comparison
	// Schedule is the one that the new answer set takes over from those.
	Schedule recall.Schedule
	// ReplacedTook is how long the hits of those sets took to come, and Replaced is how many
	// results they had.
	ReplacedTook time.Duration
	Replaced     uint16
	// Leader is set once the search has replaced an answer set. Its further copies then go out.
	Leader bool
	// IsConfirmation is set if the search goes out to confirm a set that was in doubt.
	IsConfirmation bool
	// DropsRepeats is set once the cache has answered a copy. From then on, a hit is dropped if its
	// asker has had all of its results.
	DropsRepeats bool
	// MayBeThrottled is set if a copy went out just after another query with the same text.
	MayBeThrottled bool
}

// A Copy is a search's query to one neighbor, on one link.
type Copy struct {
	// Neighbor and Asker are hashes of the two servents.
	Neighbor, Asker uint64
	// Fills is the entry that records the copy's hits, or zero.
	Fills cachetable.Ref
	// Comparison is with a reply that was for this copy alone, such as an empty answer.
	Comparison recall.Comparison
	Link       uint32
	// Follows is the number of the answer set from which the cache has served the copy, or zero.
	Follows uint32
	// Rechecks is the number of the answer set that the copy is to replace at the search's first hit, or zero.
	Rechecks uint32
	// Counted is how many of the results that it has drawn count towards the recall.
	Counted uint32
	// From is the side that the copy came from, as an index of [Search.Passes].
	From uint8
	TTL  uint8
	// Intercepted is set while the cache stands in for the neighbor, which has not had the copy.
	Intercepted bool
	// DrewHit is set once the neighbor has answered.
	DrewHit bool
}

// Copies returns the search's copies, which the caller may change until the next AddCopy.
func (s *Search) Copies() []Copy { return s.copies }

// CopyOn returns the latest copy from one side of a link, or nil.
func (s *Search) CopyOn(link uint32, from uint8) *Copy {
	for i := len(s.copies) - 1; i >= 0; i-- {
		if c := &s.copies[i]; c.Link == link && c.From == from {
			return c
		}
	}
	return nil
}

// AddCopy remembers a copy and returns it, or returns nil if the search has [MaxCopies].
func (s *Search) AddCopy(c Copy) *Copy {
	if len(s.copies) == MaxCopies {
		return nil
	}
	if len(s.copies) == cap(s.copies) {
		buffers := &s.queue.table.copyBuffers
		full := s.copies
		s.copies = buffers.take(max(2*len(full), 1))[:len(full)]
		copy(s.copies, full)
		buffers.put(full)
		s.recount()
	}
	s.copies = append(s.copies, c)
	return &s.copies[len(s.copies)-1]
}

// A List names one of the lists of results that a search keeps. They share one [ResultSet].
type List uint64

// DeliveredTo names the results that an asker has had, from the cache or from the network.
func DeliveredTo(asker uint64) List { return List(asker) }

// Expected names the results that the cache had for the copies from one side, when they went out.
func Expected(from uint8) List { return List(from+1) * 0x9E3779B97F4A7C15 }

// Has reports whether a result is in a list.
func (s *Search) Has(list List, r Result) bool { return s.results.Has(r ^ Result(list)) }

// Lacks counts those of some results that are not in a list.
func (s *Search) Lacks(list List, results []Result) (n int) {
	for _, r := range results {
		if !s.Has(list, r) {
			n++
		}
	}
	return n
}

// Add puts results in a list.
func (s *Search) Add(list List, results ...Result) {
	for _, r := range results {
		s.results.add(r^Result(list), &s.queue.table.resultBuffers)
	}
	s.recount()
}

// recount charges the search's memory to its queue.
func (s *Search) recount() {
	const indexBytes = 24 // for its slot and its cells in the index
	bytes := indexBytes + int(unsafe.Sizeof(*s)) + cap(s.copies)*int(unsafe.Sizeof(Copy{})) + s.results.Bytes()
	s.queue.charge(bytes - int(s.bytes))
	s.bytes = int32(bytes)
}

// anyResult is in an asker's list once the asker has had a hit.
const anyResult Result = 0

// MarkAnswered notes that an asker has had a hit.
func (s *Search) MarkAnswered(asker uint64) { s.Add(DeliveredTo(asker), anyResult) }

// WasAnswered reports whether an asker has had a hit, by any link.
func (s *Search) WasAnswered(asker uint64) bool { return s.Has(DeliveredTo(asker), anyResult) }
