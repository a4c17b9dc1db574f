package proxy

import "sync"

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// A buffer holds memory only while it is in use, so an idle link holds none.
type buffer struct{ held *[]byte }

func (b *buffer) bytes() []byte {
	if b.held == nil {
		b.held = buffers.Get().(*[]byte)
	}
	return *b.held
}

func (b *buffer) len() int {
	if b.held == nil {
		return 0
	}
	return len(*b.held)
}

// set stores the result of appending to bytes.
func (b *buffer) set(p []byte) { *b.held = p }

func (b *buffer) append(p []byte) { b.set(append(b.bytes(), p...)) }

func (b *buffer) release() {
	if b.held != nil {
		b.set((*b.held)[:0])
		buffers.Put(b.held)
		b.held = nil
	}
}
