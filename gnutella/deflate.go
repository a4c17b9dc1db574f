package gnutella

import (
	"encoding/binary"
	"hash"
	"hash/adler32"
)

const maxStoredBlock = 0xFFFF

// Deflater encodes one direction of a deflated link. The zero value compresses,
// and holds at most 74 KiB.
type Deflater struct {
	// Store frames the data without compressing it. That is valid deflate and
	// needs no memory, which suits a LAN. Set it before the first Append.
	Store bool

	sum        hash.Hash32 // nil until the zlib header is written
	compressor *compressor
}

// Append appends the encoding of p to dst, flushed so that the receiver can
// decode all of it.
func (z *Deflater) Append(dst, p []byte) []byte {
	if len(p) == 0 {
		return dst
	}
	dst = z.start(dst)
	z.sum.Write(p)
	if !z.Store {
		if z.compressor == nil {
			z.compressor = newCompressor()
		}
		// Codes make random bytes longer. Stored instead, they are in the
		// receiver's window all the same.
		const storedOverhead = 10
		if compressed := z.compressor.appendFlushed(dst, p); len(compressed)-len(dst) <= len(p)+storedOverhead {
			return compressed
		}
	}
	for len(p) > 0 {
		n := min(len(p), maxStoredBlock)
		dst, p = appendStored(dst, p[:n], false), p[n:]
	}
	// Some decoders release nothing until they meet an empty block.
	return appendStored(dst, nil, false)
}

// AppendEnd appends the final block and the checksum. Nothing may follow.
func (z *Deflater) AppendEnd(dst []byte) []byte {
	dst = appendStored(z.start(dst), nil, true)
	return z.sum.Sum(dst)
}

func (z *Deflater) start(dst []byte) []byte {
	if z.sum != nil {
		return dst
	}
	z.sum = adler32.New()
	return append(dst, 0x78, 0x9C)
}

func appendStored(dst, p []byte, final bool) []byte {
	var header byte
	if final {
		header = 1
	}
	dst = binary.LittleEndian.AppendUint16(append(dst, header), uint16(len(p)))
	dst = binary.LittleEndian.AppendUint16(dst, ^uint16(len(p)))
	return append(dst, p...)
}
