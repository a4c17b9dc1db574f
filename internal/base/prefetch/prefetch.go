// Package prefetch starts loading memory that will soon be needed.
//
// The tables are far larger than the processor's cache, and a query looks into several. Waiting
// for them one after another is most of its cost, and these waits can overlap.
package prefetch

import "unsafe"

const lineSize = 64

// All asks for the whole of a value, unless p is nil.
func All[T any](p *T) {
	if p != nil {
		lines(uintptr(unsafe.Pointer(p)), unsafe.Sizeof(*p))
	}
}

// Slice asks for a slice's start. The processor follows on by itself.
func Slice[T any](s []T) {
	if len(s) > 0 {
		lines(uintptr(unsafe.Pointer(&s[0])), min(uintptr(len(s))*unsafe.Sizeof(s[0]), 8*lineSize))
	}
}

func lines(at, size uintptr) {
	for end := at + size; at < end; at += lineSize - at%lineSize {
		line(at)
	}
}
