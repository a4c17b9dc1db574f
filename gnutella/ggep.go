package gnutella

import (
	"bytes"
	"io"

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

// All yields the block's extensions in order.
func (g GGEP) All(yield func(Extension) bool) {
	for rest := g.entries; len(rest) > 0; {
		var ext Extension
		if ext, rest, _ = cutExtension(rest); !yield(ext) {
			return
		}
	}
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
	z, err := zlib.NewReader(bytes.NewReader(value))
	if err != nil {
		return nil, ErrMalformed
	}
	value, err = io.ReadAll(io.LimitReader(z, maxGGEPValue+1))
	if err != nil || len(value) > maxGGEPValue {
		return nil, ErrMalformed
	}
	return value, nil
}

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
