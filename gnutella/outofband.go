package gnutella

import (
	"bytes"
	"encoding/binary"
	"net/netip"
)

// ReplyAddress returns where the hits of an out-of-band query with this MUID are sent.
func (m MUID) ReplyAddress() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(m[:])), binary.LittleEndian.Uint16(m[13:]))
}

// AppendInBand appends the payload of the same query, but with its hits asked for over the
// link: without the out-of-band flag, its security token and its IPv6 address.
func (q Query) AppendInBand(dst []byte) []byte {
	rest := q.Extensions
	if q.Extensions = nil; q.marked() {
		q.Flags[0] &^= flagOutOfBand
	}
	for dst = q.Append(dst); len(rest) > 0; {
		if block, after, err := ParseGGEP(rest); err == nil {
			dst, rest = block.appendWithout(dst, "SO", "6"), after
			continue
		}
		end := bytes.IndexByte(rest, extensionSeparator) + 1
		if end == 0 || rest[0] == ggepMagic {
			end = len(rest)
		}
		dst, rest = append(dst, rest[:end]...), rest[end:]
	}
	return dst
}
