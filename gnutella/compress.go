package gnutella

import (
	"encoding/binary"
	"math/bits"
)

// A library's compressor holds about 1 MiB, and a gateway has thousands of links.
// This one holds 52 KiB. It uses only deflate's fixed codes: a link is flushed every
// few frames, and so few bytes never repay a code table of their own.

const (
	windowSize = 32 << 10
	chunkSize  = 4 << 10 // compressed at a time
	minMatch   = 4
	maxMatch   = 258
	goodMatch  = 32

	bucketBits = 11
	ways       = 4
	// Only the end of a longer match is indexed: its source already covers the rest.
	shortMatch = 32
)

type compressor struct {
	window  []byte // the last windowSize bytes, then the chunk
	dropped int    // bytes that have left the window
	// buckets hold, for each hash of four bytes, where they last began: the four
	// latest positions modulo 65536. A stale one is harmless, as bytes are compared.
	buckets [1 << bucketBits]uint64

	out     []byte
	pending uint64 // bits not yet in out
	count   uint
}

// appendBlock appends p as one block, and the empty block that flushes it.
func (c *compressor) appendBlock(dst, p []byte) []byte {
	const fixedBlock, endOfBlock = 0b010, 256
	c.out = dst
	c.put(fixedBlock, 3)
	for len(p) > 0 {
		chunk := p[:min(len(p), chunkSize)]
		c.slide(len(chunk))
		c.window, p = append(c.window, chunk...), p[len(chunk):]
		c.compress(len(c.window) - len(chunk))
	}
	c.put(uint64(literalCodes[endOfBlock].bits), uint(literalCodes[endOfBlock].count)+3)
	for ; c.count > 0; c.count -= min(c.count, 8) {
		c.out, c.pending = append(c.out, byte(c.pending)), c.pending>>8
	}
	dst, c.out = c.out, nil
	return append(dst, 0, 0, 0xFF, 0xFF)
}

// slide makes room for n more bytes.
func (c *compressor) slide(n int) {
	const most = windowSize + chunkSize
	switch need := len(c.window) + n; {
	case need > most:
		c.dropped += len(c.window) - windowSize
		c.window = c.window[:copy(c.window, c.window[len(c.window)-windowSize:])]
		c.slide(n)
	case need > cap(c.window):
		c.window = append(make([]byte, 0, min(4*need, most)), c.window...)
	}
}

func (c *compressor) compress(at int) {
	w := c.window
	for at+minMatch <= len(w) {
		length, distance := c.longestMatch(at)
		if length < minMatch {
			c.putCode(literalCodes[w[at]])
			at++
			continue
		}
		noted := at
		// A short match may hide a longer one that starts a byte later.
		for length < goodMatch && at+1+minMatch <= len(w) {
			noted = at + 1
			later, laterDistance := c.longestMatch(at + 1)
			if later <= length {
				break
			}
			c.putCode(literalCodes[w[at]])
			at, length, distance = at+1, later, laterDistance
		}
		c.putMatch(length, distance)
		for inner := max(noted+1, at+length-shortMatch); inner < at+length && inner+minMatch <= len(w); inner++ {
			c.note(inner)
		}
		at += length
	}
	for _, b := range w[at:] {
		c.putCode(literalCodes[b])
	}
}

// note records a position, and returns the earlier ones with the same hash.
func (c *compressor) note(at int) (earlier uint64) {
	bucket := &c.buckets[binary.LittleEndian.Uint32(c.window[at:])*0x9E3779B1>>(32-bucketBits)]
	earlier = *bucket
	*bucket = earlier<<16 | uint64(uint16(c.dropped+at))
	return earlier
}

func (c *compressor) longestMatch(at int) (length, distance int) {
	w, earlier := c.window, c.note(at)
	head, ahead := binary.LittleEndian.Uint32(w[at:]), w[at:min(at+maxMatch, len(w))]
	for range ways {
		d := int(uint16(c.dropped+at) - uint16(earlier))
		if earlier >>= 16; d == 0 || d > min(at, windowSize) || binary.LittleEndian.Uint32(w[at-d:]) != head {
			continue
		}
		if n := commonPrefix(w[at-d:], ahead); n > length {
			length, distance = n, d
		}
	}
	return length, distance
}

// commonPrefix needs a to be at least as long as b.
func commonPrefix(a, b []byte) (n int) {
	for ; n+8 <= len(b); n += 8 {
		if diff := binary.LittleEndian.Uint64(a[n:]) ^ binary.LittleEndian.Uint64(b[n:]); diff != 0 {
			return n + bits.TrailingZeros64(diff)/8
		}
	}
	for n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// A code is some bits, in the order in which deflate packs them.
type code struct {
	bits  uint16
	count uint8
}

func huffman(value, count int) code {
	return code{bits.Reverse16(uint16(value)) >> (16 - count), uint8(count)}
}

// literalCodes are the fixed codes of RFC 1951, section 3.2.6.
var literalCodes = func() (codes [286]code) {
	for symbol := range codes {
		switch {
		case symbol < 144:
			codes[symbol] = huffman(0x30+symbol, 8)
		case symbol < 256:
			codes[symbol] = huffman(0x190+symbol-144, 9)
		case symbol < 280:
			codes[symbol] = huffman(symbol-256, 7)
		default:
			codes[symbol] = huffman(0xC0+symbol-280, 8)
		}
	}
	return codes
}()

// putMatch writes a length and a distance. Each has a symbol for its leading bits,
// followed by the rest as they are.
func (c *compressor) putMatch(length, distance int) {
	if l := uint(length - 3); length == maxMatch {
		c.putCode(literalCodes[285])
	} else {
		extra := uint(max(bits.Len(l)-3, 0))
		c.putCode(literalCodes[257+4*extra+l>>extra])
		c.put(uint64(l&(1<<extra-1)), extra)
	}
	d := uint(distance - 1)
	extra := uint(max(bits.Len(d)-2, 0))
	c.putCode(huffman(int(2*extra+d>>extra), 5))
	c.put(uint64(d&(1<<extra-1)), extra)
}

func (c *compressor) putCode(x code) { c.put(uint64(x.bits), uint(x.count)) }

func (c *compressor) put(value uint64, count uint) {
	c.pending |= value << (c.count & 63)
	if c.count += count; c.count >= 32 {
		c.out = binary.LittleEndian.AppendUint32(c.out, uint32(c.pending))
		c.pending, c.count = c.pending>>32, c.count-32
	}
}
