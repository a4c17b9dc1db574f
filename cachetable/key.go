package cachetable

import (
	"bytes"
	"encoding/binary"
	"net/netip"

	"github.com/gwproxy/gwproxy/gnutella"
)

// Neighbor is the servent that a query was sent to.
type Neighbor struct {
	Addr   netip.AddrPort
	Inside bool
}

// Relayed is the Hops of a key whose search began outside the gateway, whatever its real hops.
const Relayed = 255

// Key names a question put to one neighbor.
type Key struct {
	Text     []byte // folded
	Variant  []byte // the flags and extensions that shape the answer; opaque
	Neighbor Neighbor
	TTL      uint8

	// These three are zero unless the key is strict. Hops can also be [Relayed]. Asker is set only
	// if the answer depends on it: for an outside asker, and for an inside one that may itself have
	// files that match the text.
	Hops  uint8
	Role  gnutella.Role
	Asker netip.AddrPort

	// Edition lets a policy record a fresh answer while it serves the old one.
	Edition uint8
}

// Equal reports whether k and o name the same question.
func (k Key) Equal(o Key) bool {
	return k.TTL == o.TTL && k.Hops == o.Hops && k.Role == o.Role && k.Edition == o.Edition &&
		k.Neighbor == o.Neighbor && k.Asker == o.Asker && bytes.Equal(k.Text, o.Text) && bytes.Equal(k.Variant, o.Variant)
}

// Append appends a form of k that is the same on every host, and that ParseKey reads.
func (k Key) Append(dst []byte) []byte {
	inside := byte(0)
	if k.Neighbor.Inside {
		inside = 1
	}
	dst = append(dst, inside, k.TTL, k.Hops, byte(k.Role), k.Edition)
	neighbor, _ := k.Neighbor.Addr.MarshalBinary()
	asker, _ := k.Asker.MarshalBinary()
	for _, part := range [][]byte{neighbor, asker, k.Text, k.Variant} {
		dst = append(binary.AppendUvarint(dst, uint64(len(part))), part...)
	}
	return dst
}

// ParseKey reads what [Key.Append] wrote. The key shares p's memory.
func ParseKey(p []byte) (k Key, ok bool) {
	if len(p) < 5 {
		return Key{}, false
	}
	k = Key{Neighbor: Neighbor{Inside: p[0] == 1}, TTL: p[1], Hops: p[2], Role: gnutella.Role(p[3]), Edition: p[4]}
	var neighbor, asker []byte
	p = p[5:]
	for _, part := range []*[]byte{&neighbor, &asker, &k.Text, &k.Variant} {
		size, n := binary.Uvarint(p)
		if n <= 0 || size > uint64(len(p)-n) {
			return Key{}, false
		}
		*part, p = p[n:n+int(size)], p[n+int(size):]
	}
	ok = len(p) == 0 && k.Neighbor.Addr.UnmarshalBinary(neighbor) == nil && k.Asker.UnmarshalBinary(asker) == nil
	return k, ok
}

// Clone returns a key that shares no memory with k.
func (k Key) Clone() Key {
	both := append(append(make([]byte, 0, len(k.Text)+len(k.Variant)+1), k.Text...), k.Variant...)
	k.Text, k.Variant = both[:len(k.Text)], both[len(k.Text):]
	return k
}

// A packedKey is all of a key but its neighbor: the lengths of the text and the variant, those
// two, the four small fields and any asker. Two are equal only if their keys are.
type packedKey []byte

func (k *Key) pack(room []byte) packedKey {
	p := binary.AppendUvarint(binary.AppendUvarint(room[:0], uint64(len(k.Text))), uint64(len(k.Variant)))
	p = append(append(append(p, k.Text...), k.Variant...), k.TTL, k.Hops, byte(k.Role), k.Edition)
	if k.Asker != (netip.AddrPort{}) {
		p, _ = k.Asker.AppendBinary(p) // never fails
	}
	return p
}

// unpack returns a key that shares p's memory.
func (p packedKey) unpack(neighbor Neighbor) (k Key) {
	text, n := binary.Uvarint(p)
	variant, m := binary.Uvarint(p[n:])
	p = p[n+m:]
	k.Text, k.Variant, p = p[:text], p[text:text+variant:text+variant], p[text+variant:]
	k.Neighbor, k.TTL, k.Hops, k.Role, k.Edition = neighbor, p[0], p[1], gnutella.Role(p[2]), p[3]
	if asker := p[4:]; len(asker) > 0 {
		_ = k.Asker.UnmarshalBinary(asker) // our own
	}
	return k
}
