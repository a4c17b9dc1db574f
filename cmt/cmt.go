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
	"hash/maphash"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/hashindex"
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

	// The records are a ring, in order of arrival. It is in chunks, since copying
	// megabytes to grow would stall every link for milliseconds.
	chunks [][]slot[V]
	filled int
	oldest int
	index  hashindex.Index
	seed   maphash.Seed
}

const chunkSize = 256

func (t *Table[V]) at(i int) *slot[V] { return &t.chunks[uint(i)/chunkSize][uint(i)%chunkSize] }

type slot[V any] struct {
	key   Key
	hash  uint32
	added int64 // Unix nanoseconds: unlike time.Time, nothing for the collector to scan
	value V
}

// New returns a table of at most size records, each kept for at most maxAge.
// crowded, unless nil, is told of each record that gives way before its time.
func New[V any](size int, maxAge time.Duration, crowded func(record V, now time.Time)) *Table[V] {
	return &Table[V]{size: max(size, 1), maxAge: maxAge, crowded: crowded, seed: maphash.MakeSeed()}
}

// Get returns the record under key, or nil. The caller may change the record
// until the next Add.
func (t *Table[V]) Get(key Key, now time.Time) *V {
	at, ok := t.find(key, t.hash(key))
	if !ok || t.expired(t.at(at), now) {
		return nil
	}
	return &t.at(at).value
}

// Add stores a record, in place of any under the same key.
func (t *Table[V]) Add(key Key, record V, now time.Time) {
	fresh := slot[V]{key: key, hash: t.hash(key), added: now.UnixNano(), value: record}
	if at, ok := t.find(key, fresh.hash); ok {
		t.at(at).added = superseded
		t.index.Remove(fresh.hash, at)
	}
	if t.filled < t.size {
		t.index.Insert(fresh.hash, t.filled)
		if t.filled%chunkSize == 0 {
			t.chunks = append(t.chunks, make([]slot[V], chunkSize))
		}
		*t.at(t.filled) = fresh
		t.filled++
		return
	}
	old := t.at(t.oldest)
	if old.added != superseded {
		t.index.Remove(old.hash, t.oldest)
		if t.crowded != nil && !t.expired(old, now) {
			t.crowded(old.value, now)
		}
	}
	*old = fresh
	t.index.Insert(fresh.hash, t.oldest)
	if t.oldest++; t.oldest == t.size {
		t.oldest = 0
	}
}

// Cramped reports whether the next Add would crowd a record out, and Grow could
// prevent that.
func (t *Table[V]) Cramped(now time.Time) bool {
	return t.filled == t.size && t.oldest == 0 && !t.expired(t.at(0), now)
}

// Grow raises the size of a table that is [Table.Cramped].
func (t *Table[V]) Grow(by int) {
	if t.oldest == 0 {
		t.size += max(by, 0)
	}
}

// Len returns how many records take up room, expired ones included.
func (t *Table[V]) Len() int { return t.index.Len() }

// superseded marks a slot whose key has been added again.
const superseded = -1 << 62

func (t *Table[V]) hash(key Key) uint32 { return uint32(maphash.Comparable(t.seed, key)) }

func (t *Table[V]) find(key Key, hash uint32) (at int, ok bool) {
	return t.index.Find(hash, func(slot int) bool { return t.at(slot).key == key })
}

func (t *Table[V]) expired(s *slot[V], now time.Time) bool {
	return now.UnixNano()-s.added >= int64(t.maxAge)
}
