package cachetable

import (
	"container/list"
	"math"
	"time"

	"github.com/gwproxy/gwproxy/internal/base/shares"
)

// A family is one neighbor's entries, the oldest first but for second chances.
type family struct {
	order
	neighbor Neighbor
	epoch    time.Time // its entries' times are made from this one, and so have its zone
	usage    [2]int    // by Resource
	shares   [2]shares.Share[*family]
	disowned bool

	filled     list.List // those that have hits
	generation uint32    // times outdated
}

// Resource is one of the two things that a table can run out of.
type Resource uint8

// The resources.
const (
	HitRoom Resource = iota
	ByteRoom
)

// maxChances bounds the second chances that one eviction hands out.
const maxChances = 32

func (t *Table[S]) newFamily(n Neighbor, now time.Time) *family {
	f := &family{neighbor: n, epoch: now}
	f.shares[HitRoom].Holder, f.shares[ByteRoom].Holder, t.byNeighbor[n] = f, f, f
	return f
}

func (t *Table[S]) charge(e *Entry[S], hits, bytes int) {
	e.bytes += int32(bytes)
	t.usage.Hits += hits
	t.usage.Bytes += bytes
	for r, change := range [2]int{HitRoom: hits, ByteRoom: bytes} {
		if f := e.family; change != 0 {
			f.usage[r] += change
			t.holders[r].Set(&f.shares[r], int64(f.usage[r]))
		}
	}
}

// Charge counts more memory, which the caller holds for e, against the byte budget until e
// is spoiled or leaves. That may make e itself give way.
func (t *Table[S]) Charge(e *Entry[S], bytes int) {
	switch {
	case !t.Holds(e):
	case bytes > maxEntryBytes-int(e.bytes):
		t.drop(e, Evicted)
	default:
		t.charge(e, 0, bytes)
		t.makeRoom()
	}
}

// Reserve says how much of the byte budget the caller holds apart from any entry. Room is
// made for it with the next entry or hit.
func (t *Table[S]) Reserve(bytes int) {
	t.usage.Bytes += bytes - t.reserved
	t.reserved = bytes
}

func (t *Table[S]) makeRoom() {
	for t.usage.Hits > t.limits.Hits {
		t.GiveWay(HitRoom)
	}
	for t.usage.Bytes > t.limits.Bytes && t.byUse.size > 0 {
		t.GiveWay(ByteRoom)
	}
}

// GiveWay removes the entry that is to go when a resource runs out, if there is any.
func (t *Table[S]) GiveWay(r Resource) {
	switch f, _, ok := t.holders[r].Largest(); {
	case len(t.disowned) > 0:
		t.dropDisowned()
	case ok && t.limits.FairShares:
		t.thin(f)
	default:
		t.Evict()
	}
}

// Claim says how strongly [Table.GiveWay] is due in this table. Among tables that share a
// budget, it falls to the one with the highest.
func (t *Table[S]) Claim(r Resource) int64 {
	switch _, size, _ := t.holders[r].Largest(); {
	case t.byUse.size == 0:
		return math.MinInt64
	case len(t.disowned) > 0:
		return math.MaxInt64
	case t.limits.FairShares:
		return size
	}
	used, _ := t.LeastRecentUse()
	return -used
}

// LeastRecentUse returns when the least recently used entry was last used, in Unix
// nanoseconds. With [Table.Evict] it lets several tables share one budget.
func (t *Table[S]) LeastRecentUse() (at int64, ok bool) {
	if e := t.entry(t.byUse.oldest); e != nil {
		return e.used, true
	}
	return 0, false
}

// Evict removes the least recently used entry, if there is one.
func (t *Table[S]) Evict() {
	if e := t.entry(t.byUse.oldest); e != nil {
		t.drop(e, Evicted)
	}
}

// thin evicts a family's oldest entry, but gives a second chance to those that have been
// wanted. That is near LRU, at no cost to a lookup.
func (t *Table[S]) thin(f *family) {
	for chances := 0; chances < maxChances && t.entry(f.oldest).wanted; chances++ {
		t.entry(f.oldest).wanted = false
		f.renew(&t.familyLinks, f.oldest)
	}
	t.drop(t.entry(f.oldest), Evicted)
	t.expectToDrop(&f.order, &t.familyLinks)
}

// SliceWork is how much one call of [Table.ExpireSome], [Table.Sweep] or [Table.Scan] does,
// in units of [Entry.Work]: well under a millisecond's worth.
const SliceWork = 256

// Disown makes all that a neighbor has answered unfindable, in constant time, and reports
// whether there was any. [Table.Sweep] then frees it.
func (t *Table[S]) Disown(n Neighbor) bool {
	f := t.byNeighbor[n]
	if f != nil {
		delete(t.byNeighbor, n)
		f.disowned, t.disowned = true, append(t.disowned, f)
	}
	return f != nil
}

// Sweep frees a slice of what has been disowned or outdated, and reports whether there is more.
func (t *Table[S]) Sweep() (more bool) {
	for work := 0; work < SliceWork; {
		switch {
		case len(t.disowned) > 0:
			work += t.dropDisowned()
		case len(t.outdated) > 0:
			work += t.sweepOutdated()
		default:
			return false
		}
	}
	return len(t.disowned)+len(t.outdated) > 0
}

func (t *Table[S]) dropDisowned() (work int) {
	e := t.entry(t.disowned[0].newest)
	work = e.Work()
	t.drop(e, Removed)
	return work
}

// RemoveNeighbor takes out all that a neighbor has answered.
func (t *Table[S]) RemoveNeighbor(n Neighbor) {
	for more := t.Disown(n); more; {
		more = t.Sweep()
	}
}

// Scan visits a slice of the live entries, in no particular order, and returns where the
// next slice begins: 0 at first, and 0 again after the last. The table may change between
// calls, and an entry that stays throughout is visited once.
func (t *Table[S]) Scan(from int, now time.Time, visit func(*Entry[S])) (next int) {
	const emptyEach = 16 // slots that cost as much as an entry
	for work := 0; from < int(t.slots.len); from++ {
		if work++; work > SliceWork*emptyEach {
			return from
		}
		if e := t.entry(uint32(from)); e != nil {
			if work += e.Work() * emptyEach; t.unlessGone(e, now) != nil {
				visit(e)
			}
		}
	}
	return 0
}
