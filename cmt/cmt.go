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
	"math"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/base/hashindex"
	"github.com/gwproxy/gwproxy/internal/base/prefetch"
	"github.com/gwproxy/gwproxy/internal/base/shares"
)

// Key names one query as one neighbor knows it. A servent answers a MUID once,
// however many links bring it, so there is one record for all of them.
type Key struct {
	Neighbor uint64 // the caller's name for the neighbor
	MUID     gnutella.MUID
}

// Table holds a V for each recent query. When it is full, the neighbor with the most
// records loses its oldest. Its memory grows and shrinks with what it holds.
type Table[V any] struct {
	size, used int
	maxAge     time.Duration
	crowded    func(record V, now time.Time)

	queues          map[uint64]*queue
	longest, oldest shares.Ranking[*queue]
	blocks          blocks[V]
	index           hashindex.Index
	seed            maphash.Seed
}

// A queue is one neighbor's records, in order of arrival.
type queue struct {
	neighbor    uint64
	first, last int // slots
	length      int
	byLength    shares.Share[*queue]
	byAge       shares.Share[*queue]
}

// New returns a table of at most size records, each kept for at most maxAge.
// crowded, unless nil, is told of each record that gives way before its time.
func New[V any](size int, maxAge time.Duration, crowded func(record V, now time.Time)) *Table[V] {
	return &Table[V]{size: max(size, 1), maxAge: maxAge, crowded: crowded, queues: map[uint64]*queue{}, seed: maphash.MakeSeed()}
}

// Get returns the record under key, or nil. The caller may change the record
// until it next changes the table.
func (t *Table[V]) Get(key Key, now time.Time) *V {
	at, ok := t.find(key, t.hash(key))
	if !ok || t.expired(t.blocks.slot(at).added, now) {
		return nil
	}
	return &t.blocks.slot(at).value
}

// Prefetch readies the table for a call with this key, while the caller does something else.
func (t *Table[V]) Prefetch(key Key) { t.index.Prefetch(t.hash(key)) }

// Add stores a record, in place of any under the same key.
func (t *Table[V]) Add(key Key, record V, now time.Time) {
	hash := t.hash(key)
	if at, ok := t.find(key, hash); ok {
		t.blocks.slot(at).added = superseded
		t.index.Remove(hash, at)
	}
	if t.Expire(now, 2); t.used >= t.size {
		t.GiveWay(now)
	}
	q := t.queues[key.Neighbor]
	if q == nil {
		q = &queue{neighbor: key.Neighbor, first: t.blocks.begin(key.Neighbor)}
		q.last, q.byLength.Holder, q.byAge.Holder, t.queues[key.Neighbor] = q.first, q, q, q
		t.oldest.Set(&q.byAge, -now.UnixNano())
	} else {
		q.last = t.blocks.extend(q.last)
	}
	*t.blocks.slot(q.last) = slot[V]{key.MUID, now.UnixNano(), record}
	t.index.Insert(hash, q.last)
	t.used++
	q.length++
	t.longest.Set(&q.byLength, int64(q.length))
}

// Expire frees at most limit expired records, and reports whether there may be more.
func (t *Table[V]) Expire(now time.Time, limit int) (more bool) {
	for range limit {
		q, age, ok := t.oldest.Largest()
		if !ok || !t.expired(-age, now) {
			return false
		}
		t.dropFirst(q, now)
	}
	return true
}

// GiveWay frees one record: an expired one, or else the oldest of the neighbor that has
// the most. With [Table.Claims] it lets several tables share one size.
func (t *Table[V]) GiveWay(now time.Time) {
	if q, _, ok := t.longest.Largest(); ok && !t.Expire(now, 1) {
		t.dropFirst(q, now)
	}
}

// Claims returns how many records take up room, the most that one neighbor has, and when
// the next one expires, in Unix nanoseconds.
func (t *Table[V]) Claims() (used, largest int, expires int64) {
	_, length, ok := t.longest.Largest()
	if !ok {
		return 0, 0, math.MaxInt64
	}
	_, age, _ := t.oldest.Largest()
	return t.used, int(length), -age + int64(t.maxAge)
}

func (t *Table[V]) dropFirst(q *queue, now time.Time) {
	if old := t.blocks.slot(q.first); old.added != superseded {
		t.index.Remove(t.hash(Key{q.neighbor, old.muid}), q.first)
		if t.crowded != nil && !t.expired(old.added, now) {
			t.crowded(old.value, now)
		}
	}
	t.used--
	if q.length--; q.length == 0 {
		t.blocks.free(q.first)
		t.longest.Remove(&q.byLength)
		t.oldest.Remove(&q.byAge)
		delete(t.queues, q.neighbor)
		return
	}
	if q.first = t.blocks.advance(q.first); q.first%blockSize == 0 && q.length > blockSize {
		t.expectToDrop(t.blocks.of(q.first))
	}
	t.longest.Set(&q.byLength, int64(q.length))
	t.oldest.Set(&q.byAge, -t.blocks.slot(q.first).added)
}

// expectToDrop readies the index for a queue's first block, and the block after it.
func (t *Table[V]) expectToDrop(b *block[V]) {
	for i := range b.slots {
		t.Prefetch(Key{b.neighbor, b.slots[i].muid})
	}
	prefetch.All(t.blocks.of(b.next))
}

// Cramped reports whether the next Add would crowd a record out, and Grow could
// prevent that.
func (t *Table[V]) Cramped(now time.Time) bool {
	_, age, _ := t.oldest.Largest()
	return t.used >= t.size && !t.expired(-age, now)
}

// Grow raises the size of a table.
func (t *Table[V]) Grow(by int) { t.size += max(by, 0) }

// Len returns how many records take up room, expired ones included.
func (t *Table[V]) Len() int { return t.index.Len() }

// superseded marks a slot whose key has been added again.
const superseded = -1 << 62

func (t *Table[V]) hash(key Key) uint32 { return uint32(maphash.Comparable(t.seed, key)) }

func (t *Table[V]) find(key Key, hash uint32) (at int, ok bool) {
	return t.index.Find(hash, func(slot int) bool {
		return t.blocks.slot(slot).muid == key.MUID && t.blocks.of(slot).neighbor == key.Neighbor
	})
}

func (t *Table[V]) expired(added int64, now time.Time) bool {
	return now.UnixNano()-added >= int64(t.maxAge)
}
