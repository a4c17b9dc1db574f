package cachetable

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

// remembered is how many answered MUIDs an entry keeps.
const remembered = 10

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

// Hit is a recorded QueryHit, less the MUID and TTL that each replay sets anew.
type Hit struct {
	Payload []byte
	Hops    uint8
}

// Ref finds an entry again without keeping it in memory. The zero Ref finds
// nothing.
type Ref struct{ slot, serial uint32 }

// Entry is what one question drew. The slices that its methods return are the
// table's own, and must not be changed. Once it has left the table, its memory may
// serve the next Add: keep a [Ref] instead.
type Entry[S any] struct {
	// State is the caller's. It counts towards the byte budget by its own size,
	// so it should not point to more.
	State S

	hash     uint32
	ref      Ref
	captured time.Time
	used     int64 // Unix nanoseconds
	hits     []Hit
	payloads int // bytes, as they are on the wire
	bytes    int // charged to the table
	spoiled  bool
	wanted   bool // since it last had a second chance
	answers  uint64

	family *list // its neighbor's entries; nil once it has left
	key    Key

	answered [remembered]answer // last, since most entries never touch it
}

type answer struct {
	muid  gnutella.MUID
	asker uint32
}

// Key returns the question.
func (e *Entry[S]) Key() Key { return e.key }

// Ref returns a reference for [Table.Resolve].
func (e *Entry[S]) Ref() Ref { return e.ref }

// Hits returns the answer, in order of arrival.
func (e *Entry[S]) Hits() []Hit { return e.hits }

// Captured returns the time from which the entry's lifetime runs.
func (e *Entry[S]) Captured() time.Time { return e.captured }

// Backdate moves the capture time back to t, if that is earlier.
func (e *Entry[S]) Backdate(t time.Time) {
	if t.Before(e.captured) {
		e.captured = t
	}
}

// Spoiled reports whether the entry is known to lack part of its answer. It
// then holds no hits and must not be served.
func (e *Entry[S]) Spoiled() bool { return e.spoiled }

// Remember notes that the entry answered a query. It keeps the last ten.
func (e *Entry[S]) Remember(muid gnutella.MUID, asker uint32) {
	e.answered[e.answers%remembered] = answer{muid, asker}
	e.answers++
}

// Answered returns who last got the entry as the answer to muid.
func (e *Entry[S]) Answered(muid gnutella.MUID) (asker uint32, ok bool) {
	for back := range min(e.answers, remembered) {
		if a := &e.answered[(e.answers-1-back)%remembered]; a.muid == muid {
			return a.asker, true
		}
	}
	return 0, false
}
