package cachetable

// A family is the entries of one neighbor, in a list from the newest.
type family[S any] struct {
	newest, oldest *Entry[S]
	size           int
}

func (f *family[S]) push(e *Entry[S]) {
	if e.family, e.next = f, f.newest; f.newest != nil {
		f.newest.prev = e
	} else {
		f.oldest = e
	}
	f.newest = e
	f.size++
}

func (f *family[S]) remove(e *Entry[S]) {
	if e.prev != nil {
		e.prev.next = e.next
	} else {
		f.newest = e.next
	}
	if e.next != nil {
		e.next.prev = e.prev
	} else {
		f.oldest = e.prev
	}
	e.prev, e.next = nil, nil
	f.size--
}
