package cmt

import "github.com/gwproxy/gwproxy/gnutella"

// blockSize is small, since each neighbor may have a block that is nearly empty.
const blockSize = 8

// maxSpare blocks are kept for reuse: a full table frees one for each that it takes.
const maxSpare = 64

type slot[V any] struct {
	muid  gnutella.MUID
	added int64 // Unix nanoseconds: unlike time.Time, nothing for the collector to scan
	value V
}

// A block is part of one neighbor's queue.
type block[V any] struct {
	neighbor uint64
	next     int // the first slot of the next block
	slots    [blockSize]slot[V]
}

// blocks numbers the slots of all queues.
type blocks[V any] struct {
	all    []*block[V]
	unused []int32 // places in all
	spare  []*block[V]
}

func (b *blocks[V]) of(slot int) *block[V] { return b.all[uint(slot)/blockSize] }

func (b *blocks[V]) slot(at int) *slot[V] { return &b.of(at).slots[uint(at)%blockSize] }

// begin returns the first slot of a new block.
func (b *blocks[V]) begin(neighbor uint64) int {
	if len(b.unused) == 0 {
		b.unused, b.all = append(b.unused, int32(len(b.all))), append(b.all, nil)
	}
	if len(b.spare) == 0 {
		b.spare = append(b.spare, new(block[V]))
	}
	place, fresh := pop(&b.unused), pop(&b.spare)
	b.all[place], fresh.neighbor = fresh, neighbor
	return int(place) * blockSize
}

// extend returns the slot after a queue's last.
func (b *blocks[V]) extend(last int) int {
	if (last+1)%blockSize != 0 {
		return last + 1
	}
	full := b.of(last)
	full.next = b.begin(full.neighbor)
	return full.next
}

// advance returns the slot after a queue's first, which is given up.
func (b *blocks[V]) advance(first int) int {
	if (first+1)%blockSize != 0 {
		return first + 1
	}
	defer b.free(first)
	return b.of(first).next
}

func (b *blocks[V]) free(slot int) {
	if old := b.of(slot); len(b.spare) < maxSpare {
		*old = block[V]{}
		b.spare = append(b.spare, old)
	}
	b.all[slot/blockSize], b.unused = nil, append(b.unused, int32(slot/blockSize))
}

func pop[T any](stack *[]T) (top T) {
	last := len(*stack) - 1
	top, (*stack)[last] = (*stack)[last], top
	*stack = (*stack)[:last]
	return top
}
