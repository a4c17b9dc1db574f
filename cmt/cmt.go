// Package cmt is the cache-miss table. A hit carries only the MUID of the query
// that drew it; this table remembers what each forwarded MUID was.
//
//	misses := cmt.New[record](100_000, 10*time.Minute, nil)
//	misses.Add(cmt.Key{Neighbor: id, MUID: query.MUID()}, record{...}, now)
//	...
//	if r := misses.Get(cmt.Key{Neighbor: id, MUID: hit.MUID()}, now); r != nil {
//		// the hit answers r
//	}
//
// A table never reads the clock and is not safe for concurrent use.
package cmt

import (
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

// Key names one query as one neighbor knows it. A servent answers a MUID once,
// however many links bring it, so there is one record for all of them.
type Key struct {
	Neighbor uint64 // the caller's name for the neighbor
	MUID     gnutella.MUID
}

// Table holds a V for each recent query, and forgets the oldest first. It grows
// on demand up to its size and from then on reuses its memory.
type Table[V any] struct {
	size    int
	maxAge  time.Duration
	crowded func(record V, now time.Time)

	ring   []slot[V] // in order of arrival, starting at oldest once full
	oldest int
	index  map[Key]int32
}

type slot[V any] struct {
	key   Key
	added int64 // Unix nanoseconds: unlike time.Time, nothing for the collector to scan
	value V
}

// New returns a table of at most size records, each kept for at most maxAge.
// crowded, unless nil, is told of each record that gives way before its time.
func New[V any](size int, maxAge time.Duration, crowded func(record V, now time.Time)) *Table[V] {
	return &Table[V]{size: max(size, 1), maxAge: maxAge, crowded: crowded, index: map[Key]int32{}}
}

// Get returns the record under key, or nil. The caller may change the record
// until the next Add.
func (t *Table[V]) Get(key Key, now time.Time) *V {
	i, ok := t.index[key]
	if !ok || t.expired(&t.ring[i], now) {
		return nil
	}
	return &t.ring[i].value
}

// Add stores a record, in place of any under the same key.
func (t *Table[V]) Add(key Key, record V, now time.Time) {
	fresh := slot[V]{key: key, added: now.UnixNano(), value: record}
	if len(t.ring) < t.size {
		t.index[key] = int32(len(t.ring))
		t.ring = append(t.ring, fresh)
		return
	}
	old := &t.ring[t.oldest]
	if i, ok := t.index[old.key]; ok && int(i) == t.oldest {
		delete(t.index, old.key)
		if t.crowded != nil && !t.expired(old, now) {
			t.crowded(old.value, now)
		}
	}
	*old, t.index[key] = fresh, int32(t.oldest)
	t.oldest = (t.oldest + 1) % t.size
}

// Len returns how many records take up room, expired ones included.
func (t *Table[V]) Len() int { return len(t.index) }

func (t *Table[V]) expired(s *slot[V], now time.Time) bool {
	return now.UnixNano()-s.added >= int64(t.maxAge)
}
