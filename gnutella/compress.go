package gnutella

import (
	"encoding/binary"
	"math/bits"
)

// A library's compressor holds about 1 MiB, and a gateway has thousands of links. Pooled, it
// must index the link's window again for every write, which costs a hundred times what a
// query does. This one holds 74 KiB, and sends as little as zlib.

const (
	windowSize = 32 << 10
	minMatch   = 3
	maxMatch   = 258
	// The bytes still to be compressed displace the window's oldest, so few are let in at a time.
	lookahead = maxMatch + 32

	chainBits   = 12
	nearBits    = 10
	chainLength = 48
	goodMatch   = 64
	patience    = 2 // positions that are tried after a match, for a better one
)

// A compressor finds repeats. Its tables hold places in the window. A stale one is harmless,
// as bytes are compared. The race detector is kept out of the inner loops, which it would slow
// twentyfold; it still sees compress.
type compressor struct {
	window *[windowSize]byte // a ring
	end    int               // of the newest bytes
	full   bool              // older bytes follow them

	// Even places with the same four bytes are chained, the newest first. A repeat that begins
	// at an odd place is found a byte later, and extended backwards.
	heads   *[1 << chainBits]uint16
	earlier *[windowSize / 2]uint16
	// near has the latest place of any three bytes.
	near *[1 << nearBits]uint16
}

// The arrays are apart because the allocator rounds a larger object up to whole pages.
func newCompressor() *compressor {
	return &compressor{
		window: new([windowSize]byte), heads: new([1 << chainBits]uint16),
		earlier: new([windowSize / 2]uint16), near: new([1 << nearBits]uint16),
	}
}

// A match is a repeat in the window, and about how many bits it saves.
type match struct{ start, length, distance, gain int }

// appendFlushed appends p as blocks, and the empty block that flushes them.
func (c *compressor) appendFlushed(dst, p []byte) []byte {
	b := newBlockWriter(dst)
	for len(p) > 0 {
		if c.end == windowSize {
			c.end, c.full = 0, true
		}
		n := min(len(p), windowSize-c.end)
		c.compress(b, p[:n])
		p = p[n:]
	}
	return b.finish()
}

// compress needs p to fit before the ring's end.
func (c *compressor) compress(b *blockWriter, p []byte) {
	written, last := c.end, c.end+len(p) // written is where the literals that wait begin
	for at := c.end; at+4 <= last; {
		if len(p) > 0 && c.end-at < lookahead {
			n := copy(c.window[c.end:min(at+lookahead+64, last)], p)
			c.end, p = c.end+n, p[n:]
		}
		best := c.bestMatch(at, written, match{})
		if at++; best.gain == 0 {
			// The longer nothing has repeated, the fewer places are tried, odd and even in turn.
			for n := min((at-written)/128, 16) * 2; n > 0 && at+4 <= c.end; n, at = n-1, at+1 {
				c.note(at)
			}
			continue
		}
		for tries := patience; tries > 0 && best.length < maxMatch && at < best.start+best.length && at+4 <= c.end; at++ {
			if later := c.bestMatch(at, written, best); later != best {
				best, tries = later, patience
			} else {
				tries--
			}
		}
		b.literals(c.window[written:best.start])
		b.match(best.length, best.distance)
		for written = best.start + best.length; at < written; at++ {
			if at+4 <= c.end {
				c.note(at)
			}
		}
	}
	c.end += copy(c.window[c.end:], p)
	b.literals(c.window[written:last])
}

// note records a place, and returns the latest ones that may begin with the same three and
// the same four bytes.
//
//go:norace
func (c *compressor) note(at int) (near, chained int) {
	const scatter = 0x9E3779B1
	four := binary.LittleEndian.Uint32(c.window[at:])
	slot, head := &c.near[four<<8*scatter>>(32-nearBits)], &c.heads[four*scatter>>(32-chainBits)]
	near, chained = int(*slot), int(*head)
	if *slot = uint16(at); at%2 == 0 {
		c.earlier[at/2], *head = *head, uint16(at)
	}
	return near, chained
}

// bestMatch notes a place, and returns the match through it that saves the most, if that beats
// best. A match begins no earlier than floor.
//
//go:norace
func (c *compressor) bestMatch(at, floor int, best match) match {
	w := c.window
	near, from := c.note(at)
	four := binary.LittleEndian.Uint32(w[at:])
	if binary.LittleEndian.Uint32(w[near:])<<8 == four<<8 {
		best = c.better(best, near, at, floor)
	}
	for tries, nearest := chainLength, 0; tries > 0; tries-- {
		distance := (at - from) & (windowSize - 1)
		if distance <= nearest { // the chain has been overwritten from here on
			break
		}
		if binary.LittleEndian.Uint32(w[from:]) == four && c.mayBeat(best, from, at, floor) {
			if best = c.better(best, from, at, floor); best.length >= goodMatch {
				tries /= 2
			}
		}
		nearest, from = distance, int(c.earlier[from/2])
	}
	return best
}

// mayBeat looks only at the bytes just beyond the best match, at both ends.
//
//go:norace
func (c *compressor) mayBeat(best match, from, at, floor int) bool {
	const wrap = windowSize - 1
	w, after, before := c.window, best.start+best.length, best.start-1
	return best.gain == 0 || w[(after+from-at)&wrap] == w[after&wrap] || before >= floor && w[(before+from-at)&wrap] == w[before&wrap]
}

//go:norace
func (c *compressor) better(best match, from, at, floor int) match {
	w, oldest := c.window, 0
	if from >= at {
		if oldest = c.end; !c.full || from < oldest {
			return best
		}
	}
	before := 0
	for at-before > floor && from-before > oldest && before < maxMatch && w[from-before-1] == w[at-before-1] {
		before++
	}
	m := match{start: at - before, distance: (at - from) & (windowSize - 1)}
	m.length = before + commonPrefix(w[from:], w[at:min(m.start+maxMatch, c.end)])
	const literalBits, matchBits = 7, 10
	m.gain = literalBits*m.length - matchBits - max(bits.Len(uint(m.distance))-2, 0)
	if m.length < minMatch || m.gain <= best.gain {
		return best
	}
	return m
}

//go:norace
func commonPrefix(a, b []byte) (n int) {
	most := min(len(a), len(b))
	for ; n+8 <= most; n += 8 {
		if diff := binary.LittleEndian.Uint64(a[n:]) ^ binary.LittleEndian.Uint64(b[n:]); diff != 0 {
			return n + bits.TrailingZeros64(diff)/8
		}
	}
	for n < most && a[n] == b[n] {
		n++
	}
	return n
}
