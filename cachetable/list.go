package cachetable

// A list orders slots, from the newest. Slot 0 is never used, and means none.
type list struct {
	newest, oldest uint32
	size           int
}

// links holds each slot's place in one list. They lie apart from the entries, close
// enough together to stay in the processor's cache.
type links []struct{ newer, older uint32 }

func (l *list) push(in links, slot uint32) {
	if in[slot].newer, in[slot].older = 0, l.newest; l.newest != 0 {
		in[l.newest].newer = slot
	} else {
		l.oldest = slot
	}
	l.newest = slot
	l.size++
}

func (l *list) remove(in links, slot uint32) {
	newer, older := in[slot].newer, in[slot].older
	if newer != 0 {
		in[newer].older = older
	} else {
		l.newest = older
	}
	if older != 0 {
		in[older].newer = newer
	} else {
		l.oldest = newer
	}
	l.size--
}

func (l *list) renew(in links, slot uint32) {
	l.remove(in, slot)
	l.push(in, slot)
}
