// Package cachetable is the query-hit table: the hits that each question drew,
// within a lifetime, a number of hits and a number of bytes.
//
//	table := cachetable.New[struct{}](limits, nil)
//	entry := table.Get(key, now)
//	if entry == nil {
//		entry = table.Add(key, now)
//	}
//	table.Append(entry, cachetable.Hit{Payload: payload, Hops: hops})
//
// Entries are evicted whole: the least recently used, or with [Limits.FairShares] those
// of the neighbor that holds the most. What takes time in proportion to the table can
// also be done in slices, so that a lock around it is never held for long. A table
// starts no goroutine, never reads the clock and is not safe for concurrent use.
package cachetable

import (
	"bytes"
	"container/list"
	"encoding/binary"
	"hash/maphash"
	"iter"
	"math"
	"slices"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/internal/base/hashindex"
	"github.com/gwproxy/gwproxy/internal/base/shares"
)

// indexBytes is what an entry costs beyond its own size: its slot, its three links, and index
// cells at their mean load.
const indexBytes = 8 + 3*8 + 16

// maxEntryBytes is the most that one entry can be charged.
const maxEntryBytes = math.MaxInt32

// filledBytes is what the first hit adds.
const filledBytes = int(unsafe.Sizeof(extra{}) + unsafe.Sizeof(list.Element{}))

const maxSpare = 32

// Limits bound a table. The first four must be positive.
type Limits struct {
	Lifetime    time.Duration // from capture; use never renews it
	Hits        int           // in all entries
	Bytes       int           // of memory, keys and empty entries included
	AnswerBytes int           // of payload in one entry
	// NeighborEntries, unless 0, bounds one neighbor's entries. Its oldest give way,
	// but for those that have been asked for again.
	NeighborEntries int
	// FairShares makes room at the cost of the neighbor that holds the most of what has
	// run out, in the same way.
	FairShares bool
	// EmptyLifetime, if longer, is the lifetime of an entry that has no hits.
	EmptyLifetime time.Duration
	// Keep is how long from its capture an entry may stay. See [Table.KeepOutlived].
	Keep time.Duration
}

// Reason says why an entry left the table.
type Reason uint8

// The reasons.
const (
	Expired Reason = iota // it outlived its lifetime
	Evicted               // its room was needed
	Removed               // the caller asked
)

// Usage is what a table holds. Outlived entries count only towards its bytes.
type Usage struct{ Entries, Hits, Bytes int }

// Table maps questions to entries, each with an S for the caller's own use.
type Table[S any] struct {
	limits Limits
	left   func(*Entry[S], Reason)
	keep   func(*Entry[S]) (bytes int, worthIt bool)

	// A general LRU library allocates a node for each entry and looks keys up in a
	// map. Slots, an index and lists serve 1.7 times as many queries.
	slots              paged[*Entry[S]]
	freeSlot           uint32
	index              hashindex.Index
	byUse              order
	byAge              [stages]order
	byNeighbor         map[Neighbor]*family
	holders            [2]shares.Ranking[*family] // by Resource
	disowned           []*family                  // with entries still to be freed
	outdated           []*family                  // with hits still to be freed
	useLinks, ageLinks links
	familyLinks        links
	packed             packedKey // room for the key that is being looked for
	expected           []uint32  // hashes
	seed               maphash.Seed
	serial             uint32
	// spare holds a few entries that have left. A full table drops one for each that
	// it adds, and reusing them all but stops the garbage collector.
	spare    []*Entry[S]
	usage    Usage
	reserved int
}

// New returns an empty table. left, unless nil, is called with each entry that
// has just left, and must not use the table.
func New[S any](limits Limits, left func(*Entry[S], Reason)) *Table[S] {
	t := &Table[S]{limits: limits, left: left, seed: maphash.MakeSeed(), byNeighbor: map[Neighbor]*family{}}
	t.newSlot() // slot 0, which stands for none
	return t
}

func (t *Table[S]) newSlot() uint32 {
	t.slots.grow()
	t.useLinks.grow()
	t.familyLinks.grow()
	t.ageLinks.grow()
	return t.slots.len - 1
}

// takeSlot reuses a free one. Those are chained through their places in the use list.
func (t *Table[S]) takeSlot() (slot uint32) {
	if t.freeSlot == 0 {
		return t.newSlot()
	}
	slot, t.freeSlot = t.freeSlot, t.useLinks.at(t.freeSlot).older
	return slot
}

func (t *Table[S]) entry(slot uint32) *Entry[S] { return *t.slots.at(slot) }

// Get returns the live entry under key, or nil, and marks it as used.
func (t *Table[S]) Get(key Key, now time.Time) *Entry[S] {
	e, _ := t.find(&key)
	if e == nil || e.stage == outlived {
		return nil
	}
	t.byUse.renew(&t.useLinks, e.ref.slot)
	e.used, e.wanted = now.UnixNano(), true
	return t.unlessGone(e, now)
}

// Resolve returns the entry that ref came from, or nil if it has left.
func (t *Table[S]) Resolve(ref Ref, now time.Time) *Entry[S] {
	if ref.slot >= t.slots.len || t.entry(ref.slot) == nil || t.entry(ref.slot).ref != ref {
		return nil
	}
	return t.unlessGone(t.entry(ref.slot), now)
}

// Add puts an empty entry under a copy of key, in place of any that is there.
// It returns nil if the byte budget has no room for even that.
func (t *Table[S]) Add(key Key, now time.Time) *Entry[S] {
	const someWork = 32
	t.expire(now, someWork)
	old, hash := t.find(&key)
	if old != nil {
		t.drop(old, Removed)
	}
	f := t.byNeighbor[key.Neighbor]
	// Twice, so that a family shrinks to a limit that has been lowered.
	for range 2 {
		if f != nil && t.limits.NeighborEntries > 0 && f.size >= t.limits.NeighborEntries {
			t.thin(f)
		}
	}
	e := t.blank()
	if e.setKey(t.packed); e.emptyBytes() > min(t.limits.Bytes, maxEntryBytes) {
		return nil
	}
	if f == nil || f.size == 0 {
		f = t.newFamily(key.Neighbor, now)
	}
	t.serial = max(t.serial+1, 1)
	e.hash, e.ref, e.captured, e.used = hash, Ref{t.takeSlot(), t.serial}, now.UnixNano(), now.UnixNano()
	*t.slots.at(e.ref.slot) = e
	e.family, e.generation = f, f.generation
	f.push(&t.familyLinks, e.ref.slot)
	t.byAge[unfilled].push(&t.ageLinks, e.ref.slot)
	t.byUse.push(&t.useLinks, e.ref.slot)
	t.index.Insert(hash, int(e.ref.slot))
	t.usage.Entries++
	if t.Charge(e, e.emptyBytes()); !t.Holds(e) {
		return nil
	}
	return e
}

// Append adds a copy of hit to e. An answer that outgrows a limit is spoiled
// rather than cut short. Append reports whether the hit was stored, which it is not if e
// itself has had to give way.
func (t *Table[S]) Append(e *Entry[S], hit Hit) bool {
	if e.spoiled || !t.Holds(e) {
		return false
	}
	hit.Payload = bytes.Clone(hit.Payload)
	x := e.more()
	if x.hits == nil {
		x.hits = x.first[:0]
	}
	hits := append(x.hits, hit) //nolint:gocritic // kept only if it fits
	cost := cap(hit.Payload) + (cap(hits)-cap(x.hits))*int(unsafe.Sizeof(hit))
	if len(hits) == 1 {
		cost += filledBytes
	}
	if x.payloads+len(hit.Payload) > t.limits.AnswerBytes || len(hits) > t.limits.Hits || int(e.bytes)+cost > min(t.limits.Bytes, maxEntryBytes) {
		t.Spoil(e)
		return false
	}
	if x.hits, x.payloads = hits, x.payloads+len(hit.Payload); x.filled == nil {
		x.filled = e.family.filled.PushBack(e)
	}
	t.setStage(e, filled)
	t.charge(e, 1, cost)
	t.byUse.renew(&t.useLinks, e.ref.slot) // so that room is made at the others' cost
	t.makeRoom()
	return t.Holds(e)
}

// Spoil frees e's hits and marks it as not to be served. The entry stays for its
// lifetime, so that the same answer is not collected again and again.
func (t *Table[S]) Spoil(e *Entry[S]) {
	if !t.Holds(e) {
		return
	}
	t.charge(e, -len(e.Hits()), e.emptyBytes()-int(e.bytes))
	t.setStage(e, filled)
	e.spoiled = true
	e.freeHits()
}

// Remove takes e out of the table, if it is there.
func (t *Table[S]) Remove(e *Entry[S]) {
	if t.Holds(e) {
		t.drop(e, Removed)
	}
}

// All yields the live entries, the most recently used first. The caller may
// remove the one that it has been given, and make no other change.
func (t *Table[S]) All(now time.Time) iter.Seq[*Entry[S]] {
	return func(yield func(*Entry[S]) bool) {
		for slot := t.byUse.newest; slot != 0; {
			e := t.entry(slot)
			if slot = t.useLinks.at(slot).older; t.unlessGone(e, now) != nil && !yield(e) {
				return
			}
		}
	}
}

// SetLimits changes the limits, and evicts what no longer fits.
func (t *Table[S]) SetLimits(limits Limits) {
	t.limits = limits
	t.makeRoom()
}

// Usage returns what the table holds.
func (t *Table[S]) Usage() Usage { return t.usage }

func (t *Table[S]) blank() *Entry[S] {
	if len(t.spare) == 0 {
		return new(Entry[S])
	}
	e := t.spare[len(t.spare)-1]
	*e, t.spare = Entry[S]{}, t.spare[:len(t.spare)-1]
	return e
}

// hash leaves the key in t.packed.
func (t *Table[S]) hash(key *Key) uint32 {
	neighbor := key.Neighbor.Addr.Addr().As16()
	packed := key.pack(t.packed)
	whole := binary.LittleEndian.AppendUint16(append(packed, neighbor[:]...), key.Neighbor.Addr.Port())
	t.packed = whole[:len(packed)]
	return uint32(maphash.Bytes(t.seed, whole))
}

// find returns the entry under key, or nil.
func (t *Table[S]) find(key *Key) (_ *Entry[S], hash uint32) {
	hash = t.hash(key)
	slot, _ := t.index.Find(hash, func(slot int) bool {
		e := t.entry(uint32(slot))
		return bytes.Equal(e.key(), t.packed) && e.family.neighbor == key.Neighbor
	})
	return t.entry(uint32(slot)), hash
}

// Holds reports whether e is still in the table, and not outlived.
func (t *Table[S]) Holds(e *Entry[S]) bool { return e.stage < outlived && e.family != nil }

func (t *Table[S]) drop(e *Entry[S], why Reason) {
	t.index.Remove(e.hash, int(e.ref.slot))
	t.byUse.remove(&t.useLinks, e.ref.slot)
	*t.slots.at(e.ref.slot), t.useLinks.at(e.ref.slot).older, t.freeSlot = nil, t.freeSlot, e.ref.slot
	if t.byAge[e.stage].remove(&t.ageLinks, e.ref.slot); e.stage != outlived {
		t.usage.Entries--
	}
	t.charge(e, -len(e.Hits()), -int(e.bytes))
	if f := e.family; f.size == 1 {
		t.holders[HitRoom].Remove(&f.shares[HitRoom])
		if t.holders[ByteRoom].Remove(&f.shares[ByteRoom]); f.disowned {
			t.disowned = slices.DeleteFunc(t.disowned, func(other *family) bool { return other == f })
		} else {
			delete(t.byNeighbor, f.neighbor)
		}
	}
	e.family.remove(&t.familyLinks, e.ref.slot)
	if t.left != nil && e.stage != outlived {
		t.left(e, why)
	}
	if e.stage = gone; len(t.spare) < maxSpare {
		t.spare = append(t.spare, e)
	}
	e.freeHits()
}
