package gnutella

import (
	"bytes"
	"io"
	"slices"
	"sync"

	"github.com/klauspost/compress/zlib"
)

const (
	ggepMagic = 0xC3

	ggepLast     = 0x80
	ggepCOBS     = 0x40
	ggepZlib     = 0x20
	ggepReserved = 0x10
	ggepIDLength = 0x0F

	ggepMoreLength = 0x80
	ggepLastLength = 0x40

	maxGGEPValue = 65535
)

// GGEP is a block of named extensions inside a query or a hit.
type GGEP struct{ entries []byte }

// Extension is one entry of a [GGEP] block.
type Extension struct {
	ID     []byte
	flags  byte
	stored []byte
}

// ParseGGEP checks the block at the start of p and returns what follows it.
func ParseGGEP(p []byte) (block GGEP, rest []byte, err error) {
	if len(p) == 0 || p[0] != ggepMagic {
		return GGEP{}, nil, ErrMalformed
	}
	for rest = p[1:]; ; {
		ext, after, ok := cutExtension(rest)
		if !ok {
			return GGEP{}, nil, ErrMalformed
		}
		if rest = after; ext.flags&ggepLast != 0 {
			return GGEP{p[1 : len(p)-len(rest)]}, rest, nil
		}
	}
}

// A ggepSearch tries for a block at several places in the same bytes, each later than the
// last. Blocks can run into one another, so it remembers the entries that lead to no
// end: all its tries together then take linear time.
type ggepSearch struct {
	hopeless []bool // by how many bytes are left
}

func (s *ggepSearch) parse(p []byte) (block GGEP, rest []byte, ok bool) {
	if len(p) == 0 || p[0] != ggepMagic {
		return GGEP{}, nil, false
	}
	if s.hopeless == nil { // as it stays for nearly every hit
		block, rest, err := ParseGGEP(p)
		if err == nil {
			return block, rest, true
		}
		s.hopeless = make([]bool, len(p))
	}
	// If this try succeeds, the next starts beyond the marks that it leaves.
	for rest = p[1:]; !s.hopeless[len(rest)]; {
		s.hopeless[len(rest)] = true
		var ext Extension
		if ext, rest, ok = cutExtension(rest); ok && ext.flags&ggepLast != 0 {
			return GGEP{p[1 : len(p)-len(rest)]}, rest, true
		}
	}
	return GGEP{}, nil, false
}

// All yields the block's extensions in order.
func (g GGEP) All(yield func(Extension) bool) {
	for rest := g.entries; len(rest) > 0; {
		var ext Extension
		if ext, rest, _ = cutExtension(rest); !yield(ext) {
			return
		}
	}
}

// appendWithout appends the block less some extensions, or nothing if it has no others.
func (g GGEP) appendWithout(dst []byte, ids ...string) []byte {
	last := -1
	for rest := g.entries; len(rest) > 0; {
		ext, after, _ := cutExtension(rest)
		if !slices.Contains(ids, string(ext.ID)) {
			if last < 0 {
				dst = append(dst, ggepMagic)
			}
			last, dst = len(dst), append(dst, rest[:len(rest)-len(after)]...)
		}
		rest = after
	}
	if last >= 0 {
		dst[last] |= ggepLast
	}
	return dst
}

func cutExtension(p []byte) (ext Extension, rest []byte, ok bool) {
	if len(p) == 0 {
		return Extension{}, nil, false
	}
	flags, idLength := p[0], int(p[0]&ggepIDLength)
	if flags&ggepReserved != 0 || idLength == 0 || len(p) <= idLength {
		return Extension{}, nil, false
	}
	id, p := p[1:1+idLength], p[1+idLength:]
	length := 0
	for i, b := range p[:min(3, len(p))] {
		length = length<<6 | int(b&0x3F)
		marker := b & (ggepMoreLength | ggepLastLength)
		if marker == ggepMoreLength {
			continue
		}
		if data := p[i+1:]; marker == ggepLastLength && length <= len(data) {
			return Extension{ID: id, flags: flags, stored: data[:length]}, data[length:], true
		}
		break
	}
	return Extension{}, nil, false
}

// Value returns the extension's data, of at most 65,535 bytes once inflated.
// It allocates only for data stored with COBS or zlib.
func (e Extension) Value() (value []byte, err error) {
	value = e.stored
	if e.flags&ggepCOBS != 0 {
		if value, err = undoCOBS(value); err != nil {
			return nil, err
		}
	}
	if e.flags&ggepZlib == 0 {
		return value, nil
	}
	return inflateSmall(value, maxGGEPValue)
}

// inflateSmall inflates a whole zlib stream that holds at most limit bytes.
func inflateSmall(p []byte, limit int) (_ []byte, err error) {
	z, _ := inflaters.Get().(io.ReadCloser)
	if z == nil {
		z, err = zlib.NewReader(bytes.NewReader(p))
	} else {
		err = z.(zlib.Resetter).Reset(bytes.NewReader(p), nil)
	}
	if err != nil {
		return nil, ErrMalformed
	}
	defer inflaters.Put(z)
	if p, err = io.ReadAll(io.LimitReader(z, int64(limit)+1)); err != nil || len(p) > limit {
		return nil, ErrMalformed
	}
	return p, nil
}

// inflaters are reused, since one costs 40 KiB and a frame can hold thousands of values.
var inflaters sync.Pool

// undoCOBS restores the zero bytes that were stuffed away: code n stands
// before n-1 literal bytes and, unless it is 255 or the data ends, a zero.
func undoCOBS(p []byte) ([]byte, error) {
	out := make([]byte, 0, len(p))
	for len(p) > 0 {
		code := int(p[0])
		if code == 0 || code > len(p) {
			return nil, ErrMalformed
		}
		out, p = append(out, p[1:code]...), p[code:]
		if code != 0xFF && len(p) > 0 {
			out = append(out, 0)
		}
	}
	return out, nil
}
