// Package hashindex finds the slots of a table by hash.
//
// The cache's time goes into cache misses. At 8 bytes a cell, with linear probing,
// an index is a third of a map's size, and a lookup costs one miss instead of three.
package hashindex

import "github.com/gwproxy/gwproxy/internal/base/prefetch"

// partBits splits an index by the top of the hash. Each part grows and shrinks by itself,
// so no step moves more than a small share of the cells.
const partBits = 4

// usualRun is how many cells past its home a search tends to read.
const usualRun = 4

// Index maps hashes to slot numbers. The zero value is empty.
type Index struct {
	parts [1 << partBits]part
	used  int
}

func (x *Index) part(hash uint32) *part { return &x.parts[hash>>(32-partBits)] }

// Len returns the number of slots in the index.
func (x *Index) Len() int { return x.used }

// Find returns the slot with this hash that is the one wanted.
func (x *Index) Find(hash uint32, is func(slot int) bool) (slot int, ok bool) {
	p := x.part(hash)
	if at, ok := p.find(hash, is); ok {
		return p.slot(at), true
	}
	return 0, false
}

// Prefetch readies the index for a call with this hash.
func (x *Index) Prefetch(hash uint32) {
	if p := x.part(hash); p.used > 0 {
		at := p.home(uint64(hash) << 32)
		prefetch.All(&p.cells[at])
		prefetch.All(&p.cells[(at+usualRun)&(len(p.cells)-1)])
	}
}

// Insert adds a slot.
func (x *Index) Insert(hash uint32, slot int) {
	p := x.part(hash)
	x.used++
	if p.used++; 4*p.used > 3*len(p.cells) {
		p.resize(max(2*len(p.cells), 8))
	}
	p.place(uint64(hash)<<32 | uint64(slot+1))
}

// Remove takes a slot out.
func (x *Index) Remove(hash uint32, slot int) {
	const worthShrinking = 64 // cells
	p := x.part(hash)
	if !p.remove(hash, slot) {
		return
	}
	x.used--
	if p.used--; len(p.cells) >= worthShrinking && 16*p.used < len(p.cells) {
		p.resize(len(p.cells) / 2)
	}
}

type part struct {
	cells []uint64 // the hash, then the slot plus one; zero if free
	used  int
}

func (x *part) slot(at int) int { return int(uint32(x.cells[at])) - 1 }

func (x *part) home(cell uint64) int { return int(cell>>32) & (len(x.cells) - 1) }

func (x *part) next(at int) int { return (at + 1) & (len(x.cells) - 1) }

func (x *part) find(hash uint32, is func(slot int) bool) (at int, ok bool) {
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

func (x *part) resize(cells int) {
	old := x.cells
	x.cells = make([]uint64, cells)
	for _, cell := range old {
		if cell != 0 {
			x.place(cell)
		}
	}
}

func (x *part) place(cell uint64) {
	at := x.home(cell)
	for x.cells[at] != 0 {
		at = x.next(at)
	}
	x.cells[at] = cell
}

// remove closes the gap with any cell that was pushed past it.
func (x *part) remove(hash uint32, slot int) bool {
	gap, ok := x.find(hash, func(other int) bool { return other == slot })
	if !ok {
		return false
	}
	mask := len(x.cells) - 1
	for at := x.next(gap); x.cells[at] != 0; at = x.next(at) {
		if (at-x.home(x.cells[at]))&mask >= (at-gap)&mask {
			x.cells[gap], gap = x.cells[at], at
		}
	}
	x.cells[gap] = 0
	return true
}
