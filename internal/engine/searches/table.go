package searches

import (
	"hash/maphash"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/base/hashindex"
	"github.com/gwproxy/gwproxy/internal/base/prefetch"
	"github.com/gwproxy/gwproxy/internal/base/shares"
)

// MaxAge is how long a search is remembered. An ultrapeer has asked all of its neighbors by then.
const MaxAge = 200 * time.Second

const (
	// bytesEach is the memory that a table allows for each search, on average. A table may use
	// leastBytes whatever its size, so that one search of the largest size always fits.
	bytesEach  = 256
	leastBytes = 512 << 10
	// maxSpare bounds the searches, and the buffers of each size, that are kept for reuse.
	maxSpare = 32
)

// A Table holds recent searches. Each is charged to an owner. When the table is full, the owner whose
// searches take the most memory loses its oldest.
type Table struct {
	maxSearches, maxBytes int
	bytes                 int

	index     hashindex.Index
	seed      maphash.Seed
	slots     []*Search
	freeSlots []int32

	queues map[uint64]*queue
	// largest ranks the queues by their bytes, and oldest by the age of their first search.
	largest, oldest shares.Ranking[*queue]

	spare         []*Search
	copyBuffers   pool[Copy]
	resultBuffers pool[Result]
}

// A queue has one owner's searches, the oldest first.
type queue struct {
	table          *Table
	owner          uint64
	first, last    *Search
	bytes          int
	byBytes, byAge shares.Share[*queue]
}

func (q *queue) charge(bytes int) {
	if bytes != 0 {
		q.bytes += bytes
		q.table.bytes += bytes
		q.table.largest.Set(&q.byBytes, int64(q.bytes))
	}
}

// NewTable returns a table of at most size searches, and 256 bytes for each on average.
func NewTable(size int) *Table {
	return &Table{
		maxSearches: max(size, 1),
		maxBytes:    max(min(size, 1<<22)*bytesEach, leastBytes),
		seed:        maphash.MakeSeed(),
		queues:      map[uint64]*queue{},
	}
}

// Usage returns how many searches the table holds, expired ones included, and their memory.
func (t *Table) Usage() (searches, bytes int) { return t.index.Len(), t.bytes }

func (t *Table) hash(muid gnutella.MUID) uint32 { return uint32(maphash.Comparable(t.seed, muid)) }

func isExpired(s *Search, now time.Time) bool { return now.UnixNano()-s.began >= int64(MaxAge) }

// Prefetch readies the table for a call with this MUID.
func (t *Table) Prefetch(muid gnutella.MUID) { t.index.Prefetch(t.hash(muid)) }

// Find returns the search with a MUID, or nil.
func (t *Table) Find(muid gnutella.MUID, now time.Time) *Search {
	slot, found := t.index.Find(t.hash(muid), func(slot int) bool {
		return t.slots[slot].muid == muid && !isExpired(t.slots[slot], now)
	})
	if !found {
		return nil
	}
	return t.slots[slot]
}

// Begin adds a search that Find has not found. owner is a hash of the servent to charge.
// The table can be over its limits until the next Trim.
func (t *Table) Begin(muid gnutella.MUID, owner uint64, now time.Time) *Search {
	const expiredEach = 2 // more than one, so that the table shrinks when searches become rarer
	t.Expire(now, expiredEach)

	s := t.newSearch()
	s.muid = muid
	s.began = now.UnixNano()
	t.index.Insert(t.hash(muid), int(s.slot))

	q := t.queues[owner]
	if q == nil {
		q = &queue{table: t, owner: owner, first: s}
		q.byBytes.Holder = q
		q.byAge.Holder = q
		t.queues[owner] = q
		t.oldest.Set(&q.byAge, -s.began)
	} else {
		q.last.newer = s
	}
	q.last = s
	s.queue = q
	s.recount()
	return s
}

func (t *Table) newSearch() *Search {
	if len(t.spare) == 0 {
		block := make([]Search, maxSpare)
		for i := range block {
			t.spare = append(t.spare, &block[i])
		}
	}
	if len(t.freeSlots) == 0 {
		t.freeSlots = append(t.freeSlots, int32(len(t.slots)))
		t.slots = append(t.slots, nil)
	}
	s := pop(&t.spare)
	s.slot = pop(&t.freeSlots)
	t.slots[s.slot] = s
	return s
}

func pop[T any](stack *[]T) T {
	last := len(*stack) - 1
	top := (*stack)[last]
	clear((*stack)[last:])
	*stack = (*stack)[:last]
	return top
}

// Trim forgets searches until the table is within its limits.
func (t *Table) Trim() {
	for t.index.Len() > t.maxSearches || t.bytes > t.maxBytes {
		q, _, _ := t.largest.Largest()
		t.dropFirst(q)
	}
}

// Expire frees at most limit expired searches, and reports whether there may be more.
func (t *Table) Expire(now time.Time, limit int) (more bool) {
	for range limit {
		q, _, ok := t.oldest.Largest()
		if !ok || !isExpired(q.first, now) {
			return false
		}
		t.dropFirst(q)
	}
	return true
}

func (t *Table) dropFirst(q *queue) {
	s := q.first
	q.first = s.newer
	q.charge(-int(s.bytes))
	if q.first == nil {
		t.largest.Remove(&q.byBytes)
		t.oldest.Remove(&q.byAge)
		delete(t.queues, q.owner)
	} else {
		t.oldest.Set(&q.byAge, -q.first.began)
		// A full table drops a search for each that begins, so the next one is needed soon.
		t.Prefetch(q.first.muid)
		prefetch.All(q.first.newer)
		prefetch.Slice(q.first.copies)
	}

	t.index.Remove(t.hash(s.muid), int(s.slot))
	t.slots[s.slot] = nil
	t.freeSlots = append(t.freeSlots, s.slot)
	t.copyBuffers.put(s.copies)
	t.resultBuffers.put(s.results.slots)
	*s = Search{}
	if len(t.spare) < maxSpare {
		t.spare = append(t.spare, s)
	}
}
