// Package hashindex finds the slots of a table by hash.
//
// The cache's time goes into cache misses. At 8 bytes a cell, with linear probing,
// an index is a third of a map's size, and a lookup costs one miss instead of three.
package hashindex

// Index maps hashes to slot numbers. The zero value is empty.
type Index struct {
	cells []uint64 // the hash, then the slot plus one; zero if free
	used  int
}

func (x *Index) slot(at int) int { return int(uint32(x.cells[at])) - 1 }

func (x *Index) home(cell uint64) int { return int(cell>>32) & (len(x.cells) - 1) }

func (x *Index) next(at int) int { return (at + 1) & (len(x.cells) - 1) }

// Len returns the number of slots in the index.
func (x *Index) Len() int { return x.used }

// Find returns the slot with this hash that is the one wanted.
func (x *Index) Find(hash uint32, is func(slot int) bool) (slot int, ok bool) {
	if at, ok := x.find(hash, is); ok {
		return x.slot(at), true
	}
	return 0, false
}

func (x *Index) find(hash uint32, is func(slot int) bool) (at int, ok bool) {
	if x.used == 0 {
		return 0, false
	}
	for at = x.home(uint64(hash) << 32); x.cells[at] != 0; at = x.next(at) {
		if uint32(x.cells[at]>>32) == hash && is(x.slot(at)) {
			return at, true
		}
	}
	return 0, false
}

// Insert adds a slot.
func (x *Index) Insert(hash uint32, slot int) {
	if x.used++; 2*x.used > len(x.cells) {
		old := x.cells
		x.cells = make([]uint64, max(2*len(old), 8))
		for _, cell := range old {
			if cell != 0 {
				x.place(cell)
			}
		}
	}
	x.place(uint64(hash)<<32 | uint64(slot+1))
}

func (x *Index) place(cell uint64) {
	at := x.home(cell)
	for x.cells[at] != 0 {
		at = x.next(at)
	}
	x.cells[at] = cell
}

// Remove takes a slot out, and closes the gap with any cell that was pushed past it.
func (x *Index) Remove(hash uint32, slot int) {
	gap, ok := x.find(hash, func(other int) bool { return other == slot })
	if !ok {
		return
	}
	mask := len(x.cells) - 1
	for at := x.next(gap); x.cells[at] != 0; at = x.next(at) {
		if (at-x.home(x.cells[at]))&mask >= (at-gap)&mask {
			x.cells[gap], gap = x.cells[at], at
		}
	}
	x.cells[gap] = 0
	x.used--
}
