package pht

import "slices"

// Replacement is which entry a full tabu cache gives up.
type Replacement uint8

// The paper's three strategies.
const (
	LRU Replacement = iota
	FIFO
	LFU
)

// Tabu is TPT-C's cache: labels of internal nodes, which no lookup need visit again.
// A nil Tabu holds nothing.
type Tabu struct {
	Size        int
	Replacement Replacement
	// Ancestors also keeps the labels that a longer one implies, and so fills faster.
	Ancestors bool
	entries   []tabuEntry // the oldest first
}

type tabuEntry struct {
	bits      Key
	len, uses int32
}

// insert is Algorithm 1. An entry says that all its prefixes are internal too, so
// only the longest are kept.
func (t *Tabu) insert(l Label) {
	if t == nil || t.Size == 0 || l.Len == 0 {
		return
	}
	fresh := tabuEntry{bits: l.Bits, len: int32(l.Len)}
	for i, e := range t.entries {
		if t.Ancestors && int(e.len) != l.Len {
			continue
		}
		switch common := min(e.bits.common(l.Bits), int(e.len), l.Len); common {
		case l.Len:
			return
		case int(e.len): // no other entry can be related, as none is a prefix of another
			fresh.uses = e.uses
			t.entries = append(slices.Delete(t.entries, i, i+1), fresh)
			return
		}
	}
	if len(t.entries) == t.Size {
		victim := 0
		for i, e := range t.entries {
			if t.Replacement == LFU && e.uses < t.entries[victim].uses {
				victim = i
			}
		}
		t.entries = slices.Delete(t.entries, victim, victim+1)
	}
	t.entries = append(t.entries, fresh)
}

// check is Algorithm 2: the length of the longest prefix of k that is known to be
// internal, or known if that is no longer.
func (t *Tabu) check(k Key, known int) int {
	if t == nil {
		return known
	}
	best := -1
	for i, e := range t.entries {
		if common := min(e.bits.common(k), int(e.len)); common > known {
			known, best = common, i
		}
	}
	if best >= 0 {
		t.entries[best].uses++
		if e := t.entries[best]; t.Replacement == LRU {
			t.entries = append(slices.Delete(t.entries, best, best+1), e)
		}
	}
	return known
}

// forget drops what a merge has made untrue: that a label is internal.
func (t *Tabu) forget(l Label) {
	if t != nil {
		t.entries = slices.DeleteFunc(t.entries, func(e tabuEntry) bool { return int(e.len) >= l.Len && l.covers(e.bits) })
	}
}

// LeafCache is the paper's baseline: leaves, and the addresses of their hosts, by
// LRU. A nil LeafCache holds nothing.
type LeafCache struct {
	Size    int
	entries []leafEntry // the oldest first
}

type leafEntry struct {
	label   Label
	address uint64
}

// take removes and returns the entry that covers k. A lookup that ends well puts it back.
func (c *LeafCache) take(k Key) (e leafEntry, ok bool) {
	if c == nil {
		return e, false
	}
	at := slices.IndexFunc(c.entries, func(e leafEntry) bool { return e.label.covers(k) })
	if at >= 0 {
		e = c.entries[at]
		c.entries = slices.Delete(c.entries, at, at+1)
	}
	return e, at >= 0
}

func (c *LeafCache) add(e leafEntry) {
	if c != nil && c.Size > 0 {
		c.entries = append(slices.Delete(c.entries, 0, max(len(c.entries)+1-c.Size, 0)), e)
	}
}
