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

// Key names a question put to one neighbor.
type Key struct {
	Text     []byte // folded
	Variant  []byte // the flags and extensions that shape the answer; opaque
	Neighbor Neighbor
	TTL      uint8

	// These three are zero unless the key is strict, and Asker unless the
	// neighbor is inside.
	Hops  uint8
	Role  gnutella.Role
	Asker netip.AddrPort

	// Edition lets a policy record a fresh answer while it serves the old one.
	Edition uint8
}

// Equal reports whether k and other name the same question.
func (k Key) Equal(other Key) bool { return k.equal(&other) }

func (k *Key) equal(o *Key) bool {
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
func (k Key) Clone() Key { return k.cloneInto(nil) }

// cloneInto puts Text and then Variant in room, if that is about the right size.
func (k Key) cloneInto(room []byte) Key {
	const slack = 32
	if size := len(k.Text) + len(k.Variant); cap(room) <= size || cap(room) > size+2*slack {
		room = make([]byte, 0, (size+slack)/slack*slack)
	}
	both := append(append(room[:0], k.Text...), k.Variant...)
	k.Text, k.Variant = both[:len(k.Text)], both[len(k.Text):]
	return k
}
