package cachetable

import "github.com/gwproxy/gwproxy/internal/base/prefetch"

// A lookup waits for memory several times in a row. A caller that knows its next few keys can
// have those waits overlap. No result depends on any of this.

const maxExpected = 32

// Expect says that a key will soon be looked up. Up to 32 count for one [Table.Prefetch].
func (t *Table[S]) Expect(key Key) {
	if len(t.expected) < maxExpected {
		hash := t.hash(&key)
		t.index.Prefetch(hash)
		t.expected = append(t.expected, hash)
	}
}

// Prefetch readies the table for the expected keys. It appends the entries that are likely to be
// found, so that the caller can ready what their State points to.
func (t *Table[S]) Prefetch(likely []*Entry[S]) []*Entry[S] {
	hashes, slots := t.expected, t.expected[:0]
	t.expected = slots
	for _, hash := range hashes {
		if slot, ok := t.index.Find(hash, func(int) bool { return true }); ok {
			slots = append(slots, uint32(slot))
			prefetch.All(t.slots.at(uint32(slot)))
			prefetch.All(t.useLinks.at(uint32(slot)))
		}
	}
	for _, slot := range slots {
		likely = append(likely, t.entry(slot))
		prefetch.All(t.entry(slot))
		t.useLinks.prefetchAround(slot)
	}
	for _, e := range likely {
		prefetch.All(e.extra)
	}
	for _, e := range likely {
		if hits := e.Hits(); len(hits) > 0 {
			prefetch.Slice(hits[0].Payload)
		}
	}
	return likely
}

// expectToDrop readies what dropping an order's oldest entry will touch, and the entry after it.
func (t *Table[S]) expectToDrop(o *order, in *links) {
	if e := t.entry(o.oldest); e != nil {
		t.index.Prefetch(e.hash)
		t.useLinks.prefetchAround(o.oldest)
		next := in.at(o.oldest).newer
		prefetch.All(t.entry(next))
		prefetch.All(t.useLinks.at(next))
	}
}

func (in *links) prefetchAround(slot uint32) {
	prefetch.All(in.at(in.at(slot).newer))
	prefetch.All(in.at(in.at(slot).older))
}
