package gnutella

import (
	"bytes"
	"encoding/binary"
)

// Bits of a query's first byte.
const (
	flagMarker     = 0x80 // the two bytes are flags, not a speed
	flagLeafGuided = 0x10
	flagOutOfBand  = 0x04
	flagReliable   = 0x01

	// Shareaza sends its flags in the other byte order.
	swappedFlags = 0x98
)

// Query is the payload of a [TypeQuery] frame.
type Query struct {
	// Flags holds today's flags or, from older servents, a minimum speed.
	Flags [2]byte
	Text  []byte
	// Extensions is all that follows the text's NUL: URNs, XML and GGEP.
	Extensions []byte
}

// ParseQuery splits a query's payload.
func ParseQuery(payload []byte) (Query, error) {
	if len(payload) < 3 {
		return Query{}, ErrMalformed
	}
	text, extensions, ok := bytes.Cut(payload[2:], []byte{0})
	if !ok {
		return Query{}, ErrMalformed
	}
	return Query{Flags: [2]byte(payload), Text: text, Extensions: extensions}, nil
}

// Append appends the query's payload to dst.
func (q Query) Append(dst []byte) []byte {
	dst = append(append(dst, q.Flags[:]...), q.Text...)
	return append(append(dst, 0), q.Extensions...)
}

// MinSpeed returns the slowest provider that the asker wants, in kb/s. ok is
// false when the field holds flags, in either byte order.
func (q Query) MinSpeed() (speed uint16, ok bool) {
	if q.marked() || q.swapped() {
		return 0, false
	}
	return binary.LittleEndian.Uint16(q.Flags[:]), true
}

func (q Query) marked() bool  { return q.Flags[0]&flagMarker != 0 }
func (q Query) swapped() bool { return !q.marked() && q.Flags[1]&swappedFlags == swappedFlags }

// AppendFolded appends text with ASCII letters in lower case and spaces trimmed
// and collapsed. Servents disagree on accents, punctuation, repeated words and
// word order, so those stay.
func AppendFolded(dst, text []byte) []byte {
	start, gap := len(dst), false
	for _, c := range text {
		if c == ' ' {
			gap = len(dst) > start
			continue
		}
		if gap {
			dst, gap = append(dst, ' '), false
		}
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		dst = append(dst, c)
	}
	return dst
}
