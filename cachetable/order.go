package cachetable

// An order lists slots, from the newest. Slot 0 is never used, and means none.
type order struct {
	newest, oldest uint32
	size           int
}

// links holds each slot's place in one order. They lie apart from the entries, and close
// together, so that relinking touches few lines of the processor's cache.
type links struct {
	paged[struct{ newer, older uint32 }]
}

func (l *order) push(in *links, slot uint32) {
	if in.at(slot).newer, in.at(slot).older = 0, l.newest; l.newest != 0 {
		in.at(l.newest).newer = slot
	} else {
		l.oldest = slot
	}
	l.newest = slot
	l.size++
}

func (l *order) remove(in *links, slot uint32) {
	newer, older := in.at(slot).newer, in.at(slot).older
	if newer != 0 {
		in.at(newer).older = older
	} else {
		l.newest = older
	}
	if older != 0 {
		in.at(older).newer = newer
	} else {
		l.oldest = newer
	}
	l.size--
}

func (l *order) renew(in *links, slot uint32) {
	l.remove(in, slot)
	l.push(in, slot)
}

const pageSize = 1024

// A paged is a slice that grows a page at a time. To copy megabytes, and to help the
// garbage collector in proportion, would hold a caller's lock for too long.
type paged[T any] struct {
	pages []*[pageSize]T
	len   uint32
}

func (p *paged[T]) at(i uint32) *T { return &p.pages[i/pageSize][i%pageSize] }

func (p *paged[T]) grow() {
	if p.len%pageSize == 0 {
		p.pages = append(p.pages, new([pageSize]T))
	}
	p.len++
}
