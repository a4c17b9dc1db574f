package searches

import (
	"iter"
	"math/bits"
	"slices"
	"unsafe"
)

// A Result names one file at one provider, however hits group or describe it. It is a seeded hash,
// so a sender cannot choose its bits.
type Result uint64

// maxResults bounds a set. Servents end a search after a few hundred results.
const maxResults = 4096

// A ResultSet is a hash set that takes no further results once it has 4,096. The zero value is empty.
type ResultSet struct {
	// slots has a power of two as its length, and is at most half full. A free slot is zero.
	slots []Result
	size  int
}

// Len returns the number of results in the set.
func (s *ResultSet) Len() int { return s.size }

// Bytes returns the memory that the set points to.
func (s *ResultSet) Bytes() int { return len(s.slots) * int(unsafe.Sizeof(Result(0))) }

// Has reports whether a result is in the set.
func (s *ResultSet) Has(r Result) bool { return s.size > 0 && *s.slotOf(r) != 0 }

// Add puts a result in the set.
func (s *ResultSet) Add(r Result) { s.add(r, nil) }

// All yields the results in no particular order.
func (s *ResultSet) All() iter.Seq[Result] {
	return func(yield func(Result) bool) {
		for _, r := range s.slots {
			if r != 0 && !yield(r) {
				return
			}
		}
	}
}

// stored returns a result as a slot holds it, which is never zero.
func stored(r Result) Result { return r | 1<<63 }

// slotOf returns the slot that holds a result, or else the free one where it belongs.
func (s *ResultSet) slotOf(r Result) *Result {
	mask := len(s.slots) - 1
	at := int(uint32(r)>>1) & mask
	for s.slots[at] != 0 && s.slots[at] != stored(r) {
		at = (at + 1) & mask
	}
	return &s.slots[at]
}

func (s *ResultSet) add(r Result, buffers *pool[Result]) {
	const firstSlots = 4
	if s.size == maxResults || s.Has(r) {
		return
	}
	if 2*(s.size+1) > len(s.slots) {
		old := s.slots
		s.slots = buffers.take(max(2*len(old), firstSlots))
		for _, kept := range old {
			if kept != 0 {
				*s.slotOf(kept) = kept
			}
		}
		buffers.put(old)
	}
	*s.slotOf(r) = stored(r)
	s.size++
}

// A pool keeps a few spare buffers of each power of two in size, so that a table which forgets one
// search for each that begins allocates nothing. A nil pool keeps none.
type pool[T any] struct{ spare [16][][]T }

// take returns a zeroed buffer whose size is a power of two.
func (p *pool[T]) take(size int) []T {
	class := bits.TrailingZeros(uint(size))
	if p == nil {
		return make([]T, size)
	}
	if len(p.spare[class]) == 0 {
		// Small buffers are made many at a time, so that a table which is still growing allocates rarely.
		const elementsAtOnce = 64
		block := make([]T, max(size, elementsAtOnce))
		for buffer := range slices.Chunk(block, size) {
			p.spare[class] = append(p.spare[class], buffer)
		}
	}
	return pop(&p.spare[class])
}

func (p *pool[T]) put(buffer []T) {
	if p == nil || cap(buffer) == 0 {
		return
	}
	buffer = buffer[:cap(buffer)]
	class := bits.TrailingZeros(uint(len(buffer)))
	if len(p.spare[class]) < maxSpare {
		clear(buffer)
		p.spare[class] = append(p.spare[class], buffer)
	}
}
