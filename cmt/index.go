package cmt

// An index finds a ring's slots by hash, with linear probing. At 8 bytes a cell it
// is a third of a map's size, and a lookup costs one cache miss instead of two.
type index struct {
	cells []uint64 // the hash, then the slot plus one; zero if free
	used  int
}

func (x *index) slot(at int) int { return int(uint32(x.cells[at])) - 1 }

func (x *index) home(cell uint64) int { return int(cell>>32) & (len(x.cells) - 1) }

func (x *index) next(at int) int { return (at + 1) & (len(x.cells) - 1) }

func (x *index) find(hash uint32, is func(slot int) bool) (at int, ok bool) {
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

func (x *index) insert(hash uint32, slot int) {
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

func (x *index) place(cell uint64) {
	at := x.home(cell)
	for x.cells[at] != 0 {
		at = x.next(at)
	}
	x.cells[at] = cell
}

// remove closes the gap with any later cell that was pushed past it.
func (x *index) remove(gap int) {
	mask := len(x.cells) - 1
	for at := x.next(gap); x.cells[at] != 0; at = x.next(at) {
		if (at-x.home(x.cells[at]))&mask >= (at-gap)&mask {
			x.cells[gap], gap = x.cells[at], at
		}
	}
	x.cells[gap] = 0
	x.used--
}
