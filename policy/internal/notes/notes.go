// Package notes holds what a policy remembers about questions beyond their entries.
package notes

import (
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/gwproxy/gwproxy/cachetable"
)

// noteBytes is what a note costs beyond the text that it holds.
const noteBytes = 384

// Notes hold one for each of some questions, within a number of bytes, since a question can
// be long. The least recently used give way.
type Notes[V any] struct {
	*simplelru.LRU[string, V]
	bytes, limit int
}

// New returns notes with room for about half as many short questions.
func New[V any](questions int) *Notes[V] {
	n := &Notes[V]{limit: max(questions, 64) * noteBytes / 2}
	n.LRU, _ = simplelru.NewLRU(max(questions, 1), func(question string, _ V) { n.bytes -= weigh(question) })
	return n
}

func weigh(question string) int { return noteBytes + 2*len(question) }

// Put replaces a question's note.
func (n *Notes[V]) Put(question string, v V) {
	n.Remove(question)
	n.Add(question, v)
	for n.bytes += weigh(question); n.bytes > n.limit; {
		n.RemoveOldest()
	}
}

// Bytes returns about what they take.
func (n *Notes[V]) Bytes() int { return n.bytes }

// Stay is how long another group's answer is kept: enough to settle and be published, and for
// the query's copies on other links.
const Stay = 30 * time.Second

// Visitors are the answers that belong to other gateways of a fleet.
type Visitors struct{ *Notes[visit] }

type visit struct {
	key   cachetable.Key
	began time.Time
}

// NewVisitors is like [New].
func NewVisitors(questions int) Visitors { return Visitors{New[visit](questions)} }

// Arrive begins a stay, unless one has begun.
func (v Visitors) Arrive(name string, key cachetable.Key, now time.Time) {
	if !v.Contains(name) {
		v.Put(name, visit{key.Clone(), now})
	}
}

// Dismiss ends two stays that are over, which keeps up with their arrival.
func (v Visitors) Dismiss(now time.Time, evict func(cachetable.Key)) {
	for range min(v.Len(), 2) {
		if _, oldest, _ := v.GetOldest(); now.Sub(oldest.began) >= Stay {
			v.RemoveOldest()
			evict(oldest.key)
		}
	}
}
