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
// The least recently used entries are evicted, whole. A table starts no
// goroutine, never reads the clock and is not safe for concurrent use.
package cachetable

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"iter"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/internal/hashindex"
)

// indexBytes is what an entry costs beyond its own size: its slot, links and index
// cells at their lowest load, and the allocator's rounding.
const indexBytes = 112

const maxSpare = 32

// Limits bound a table. All but the last must be positive.
type Limits struct {
	Lifetime    time.Duration // from capture; use never renews it
	Hits        int           // in all entries
	Bytes       int           // of memory, keys and empty entries included
	AnswerBytes int           // of payload in one entry
	// NeighborEntries, unless 0, bounds one neighbor's entries. Its oldest give way,
	// but for those that have been asked for again.
	NeighborEntries int
}

// Reason says why an entry left the table.
type Reason uint8

// The reasons.
const (
	Expired Reason = iota // it outlived its lifetime
	Evicted               // its room was needed
	Removed               // the caller asked
)

// Usage is what a table holds.
type Usage struct{ Entries, Hits, Bytes int }

// Table maps questions to entries, each with an S for the caller's own use.
type Table[S any] struct {
	limits Limits
	left   func(*Entry[S], Reason)

	// A general LRU library allocates a node for each entry and looks keys up in a
	// map. Slots, an index and two lists serve 1.7 times as many queries.
	slots                 []*Entry[S]
	freeSlots             []uint32
	index                 hashindex.Index
	byUse                 list
	byNeighbor            map[Neighbor]*list
	useLinks, familyLinks links
	seed                  maphash.Seed
	serial                uint32
	// spare holds a few entries that have left. A full table drops one for each that
	// it adds, and reusing them all but stops the garbage collector.
	spare []*Entry[S]
	usage Usage
}

// New returns an empty table. left, unless nil, is called with each entry that
// has just left, and must not use the table.
func New[S any](limits Limits, left func(*Entry[S], Reason)) *Table[S] {
	return &Table[S]{
		limits: limits, left: left, seed: maphash.MakeSeed(), byNeighbor: map[Neighbor]*list{},
		slots: make([]*Entry[S], 1), useLinks: make(links, 1), familyLinks: make(links, 1),
	}
}

// Get returns the live entry under key, or nil, and marks it as used.
func (t *Table[S]) Get(key Key, now time.Time) *Entry[S] {
	e := t.find(&key, t.hash(&key))
	if e == nil {
		return nil
	}
	t.byUse.renew(t.useLinks, e.ref.slot)
	e.used, e.wanted = now.UnixNano(), true
	return t.unlessExpired(e, now)
}

// Resolve returns the entry that ref came from, or nil if it has left.
func (t *Table[S]) Resolve(ref Ref, now time.Time) *Entry[S] {
	if int(ref.slot) >= len(t.slots) || t.slots[ref.slot] == nil || t.slots[ref.slot].ref != ref {
		return nil
	}
	return t.unlessExpired(t.slots[ref.slot], now)
}

// Add puts an empty entry under a copy of key, in place of any that is there.
// It returns nil if the byte budget cannot hold even that.
func (t *Table[S]) Add(key Key, now time.Time) *Entry[S] {
	t.Expire(now)
	hash := t.hash(&key)
	if old := t.find(&key, hash); old != nil {
		t.drop(old, Removed)
	}
	e := t.blank(&key)
	if e.emptyBytes() > t.limits.Bytes {
		return nil
	}
	if len(t.freeSlots) == 0 {
		t.freeSlots, t.slots = append(t.freeSlots, uint32(len(t.slots))), append(t.slots, nil)
		t.useLinks, t.familyLinks = append(t.useLinks, t.useLinks[0]), append(t.familyLinks, t.familyLinks[0])
	}
	t.serial = max(t.serial+1, 1)
	last := len(t.freeSlots) - 1
	e.hash, e.ref, e.captured, e.used = hash, Ref{t.freeSlots[last], t.serial}, now, now.UnixNano()
	t.slots[e.ref.slot], t.freeSlots = e, t.freeSlots[:last]
	f := t.byNeighbor[key.Neighbor]
	if f == nil {
		f = &list{}
	}
	for t.limits.NeighborEntries > 0 && f.size >= t.limits.NeighborEntries {
		t.thin(f)
	}
	if f.size == 0 {
		t.byNeighbor[key.Neighbor] = f
	}
	e.family = f
	f.push(t.familyLinks, e.ref.slot)
	t.byUse.push(t.useLinks, e.ref.slot)
	t.index.Insert(hash, int(e.ref.slot))
	t.usage.Entries++
	t.charge(e, e.emptyBytes())
	t.makeRoom()
	return e
}

// Append adds a copy of hit to e. An answer that outgrows a limit is spoiled
// rather than cut short. Append reports whether the hit was stored.
func (t *Table[S]) Append(e *Entry[S], hit Hit) bool {
	if e.spoiled || !t.holds(e) {
		return false
	}
	hit.Payload = bytes.Clone(hit.Payload)
	hits := append(e.hits, hit) //nolint:gocritic // kept only if it fits
	cost := cap(hit.Payload) + (cap(hits)-cap(e.hits))*int(unsafe.Sizeof(hit))
	if e.payloads+len(hit.Payload) > t.limits.AnswerBytes || len(hits) > t.limits.Hits || e.bytes+cost > t.limits.Bytes {
		t.Spoil(e)
		return false
	}
	e.hits = hits
	e.payloads += len(hit.Payload)
	t.usage.Hits++
	t.charge(e, cost)
	t.byUse.renew(t.useLinks, e.ref.slot) // so that room is made at the others' cost
	t.makeRoom()
	return true
}

// Spoil frees e's hits and marks it as not to be served. The entry stays for its
// lifetime, so that the same answer is not collected again and again.
func (t *Table[S]) Spoil(e *Entry[S]) {
	if !t.holds(e) {
		return
	}
	t.usage.Hits -= len(e.hits)
	t.charge(e, e.emptyBytes()-e.bytes)
	e.hits, e.payloads, e.spoiled = nil, 0, true
}

// Remove takes e out of the table, if it is there.
func (t *Table[S]) Remove(e *Entry[S]) {
	if t.holds(e) {
		t.drop(e, Removed)
	}
}

// RemoveNeighbor takes out all that a neighbor has answered.
func (t *Table[S]) RemoveNeighbor(n Neighbor) {
	for f := t.byNeighbor[n]; f != nil && f.size > 0; {
		t.drop(t.slots[f.newest], Removed)
	}
}

// Expire frees expired entries from the least recently used end. Others are
// never returned, and are freed within one more lifetime.
func (t *Table[S]) Expire(now time.Time) {
	for {
		if e := t.slots[t.byUse.oldest]; e == nil || t.unlessExpired(e, now) != nil {
			return
		}
	}
}

// All yields the live entries, the most recently used first. The caller may
// remove the one that it has been given, and make no other change.
func (t *Table[S]) All(now time.Time) iter.Seq[*Entry[S]] {
	return func(yield func(*Entry[S]) bool) {
		for slot := t.byUse.newest; slot != 0; {
			e := t.slots[slot]
			if slot = t.useLinks[slot].older; t.unlessExpired(e, now) != nil && !yield(e) {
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

// LeastRecentUse returns when the entry that is next to be evicted was last used,
// in Unix nanoseconds. With [Table.Evict] it lets several tables share one budget.
func (t *Table[S]) LeastRecentUse() (at int64, ok bool) {
	if e := t.slots[t.byUse.oldest]; e != nil {
		return e.used, true
	}
	return 0, false
}

// Evict removes the least recently used entry, if there is one.
func (t *Table[S]) Evict() {
	if e := t.slots[t.byUse.oldest]; e != nil {
		t.drop(e, Evicted)
	}
}

// Usage returns what the table holds.
func (t *Table[S]) Usage() Usage { return t.usage }

// blank returns an entry that holds only a copy of key.
func (t *Table[S]) blank(key *Key) *Entry[S] {
	if len(t.spare) == 0 {
		return &Entry[S]{key: key.Clone()}
	}
	e := t.spare[len(t.spare)-1]
	t.spare = t.spare[:len(t.spare)-1]
	var zero S
	e.State, e.payloads, e.bytes, e.spoiled, e.wanted, e.answers = zero, 0, 0, false, false, 0
	e.key = key.cloneInto(e.key.Text)
	return e
}

func (t *Table[S]) find(key *Key, hash uint32) *Entry[S] {
	slot, _ := t.index.Find(hash, func(slot int) bool { return t.slots[slot].key.equal(key) })
	return t.slots[slot]
}

func (t *Table[S]) hash(key *Key) uint32 {
	var room [128]byte
	neighbor, asker := key.Neighbor.Addr.Addr().As16(), key.Asker.Addr().As16()
	all := append(append(room[:0], neighbor[:]...), asker[:]...)
	all = binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint16(all, key.Neighbor.Addr.Port()), key.Asker.Port())
	all = append(all, key.TTL, key.Hops, key.Edition, byte(key.Role), byte(len(key.Text)), 0)
	if key.Neighbor.Inside {
		all[len(all)-1] = 1
	}
	if len(key.Text)+len(key.Variant) > cap(all)-len(all) {
		return uint32(maphash.Bytes(t.seed, all) ^ maphash.Bytes(t.seed, key.Text)*3 ^ maphash.Bytes(t.seed, key.Variant)*5)
	}
	return uint32(maphash.Bytes(t.seed, append(append(all, key.Text...), key.Variant...)))
}

func (t *Table[S]) holds(e *Entry[S]) bool { return e.family != nil }

func (t *Table[S]) unlessExpired(e *Entry[S], now time.Time) *Entry[S] {
	if now.Sub(e.captured) < t.limits.Lifetime {
		return e
	}
	t.drop(e, Expired)
	return nil
}

func (t *Table[S]) charge(e *Entry[S], bytes int) {
	e.bytes += bytes
	t.usage.Bytes += bytes
}

func (t *Table[S]) makeRoom() {
	for t.usage.Hits > t.limits.Hits || t.usage.Bytes > t.limits.Bytes {
		t.Evict()
	}
}

// thin gives a family's oldest entry a second chance if it has been wanted, and
// otherwise evicts it. That is near LRU, at no cost to a lookup.
func (t *Table[S]) thin(f *list) {
	e := t.slots[f.oldest]
	if !e.wanted {
		t.drop(e, Evicted)
		return
	}
	e.wanted = false
	f.renew(t.familyLinks, e.ref.slot)
}

func (t *Table[S]) drop(e *Entry[S], why Reason) {
	t.index.Remove(e.hash, int(e.ref.slot))
	t.byUse.remove(t.useLinks, e.ref.slot)
	t.slots[e.ref.slot], t.freeSlots = nil, append(t.freeSlots, e.ref.slot)
	if e.family.remove(t.familyLinks, e.ref.slot); e.family.size == 0 {
		delete(t.byNeighbor, e.key.Neighbor)
	}
	t.usage.Entries--
	t.usage.Hits -= len(e.hits)
	t.usage.Bytes -= e.bytes
	if t.left != nil {
		t.left(e, why)
	}
	if e.hits, e.family = nil, nil; len(t.spare) < maxSpare {
		t.spare = append(t.spare, e)
	}
}

func (e *Entry[S]) emptyBytes() int {
	return int(unsafe.Sizeof(*e)) + indexBytes + cap(e.key.Text)
}
