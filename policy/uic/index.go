package uic

import (
	"slices"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// Index is a peer's response index: for each question Q that it has seen answered,
// pointers P to the answers. The least recently used question gives way.
type Index[Q comparable, P any] struct {
	lru  *simplelru.LRU[Q, *[]P]
	each int
}

// NewIndex returns an index of at most questions questions, each with its latest
// each pointers.
func NewIndex[Q comparable, P any](questions, each int) *Index[Q, P] {
	lru, _ := simplelru.NewLRU[Q, *[]P](max(questions, 1), nil)
	return &Index[Q, P]{lru: lru, each: max(each, 1)}
}

// Lookup returns a question's pointers, the oldest first. The caller may change them.
func (x *Index[Q, P]) Lookup(q Q) []P {
	if pointers, ok := x.lru.Get(q); ok {
		return *pointers
	}
	return nil
}

// Add notes an answer.
func (x *Index[Q, P]) Add(q Q, p P) {
	pointers, ok := x.lru.Get(q)
	if !ok {
		pointers = new([]P)
		x.lru.Add(q, pointers)
	}
	if len(*pointers) == x.each {
		*pointers = slices.Delete(*pointers, 0, 1)
	}
	*pointers = append(*pointers, p)
}

// Remove forgets those of a question's pointers that match.
func (x *Index[Q, P]) Remove(q Q, match func(P) bool) {
	if pointers, ok := x.lru.Peek(q); ok {
		if *pointers = slices.DeleteFunc(*pointers, match); len(*pointers) == 0 {
			x.lru.Remove(q)
		}
	}
}
