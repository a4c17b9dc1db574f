package cachetable

import (
	"bytes"
	"container/list"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/gnutella"
)

// remembered is how many answered MUIDs an entry keeps.
const remembered = 10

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
	// and what it points to by [Table.Charge].
	State S

	// Most entries never have a hit, so each byte here counts.
	ref        Ref
	captured   int64   // Unix nanoseconds
	used       int64   // likewise
	family     *family // its neighbor's entries
	extra      *extra  // nil until it is needed
	hash       uint32
	generation uint32 // its family's, when it was captured
	bytes      int32  // charged to the table
	stage      stage
	spoiled    bool
	wanted     bool  // since it last had a second chance
	keySize    uint8 // of what is in shortKey; 0 for a long one
	shortKey   [shortKeySize]byte
}

// shortKeySize has room for some thirty bytes of text.
const shortKeySize = 40

// An extra is what few entries have.
type extra struct {
	hits     []Hit
	first    [1]Hit // room for hits, while there is only one
	payloads int    // bytes, as they are on the wire
	longKey  packedKey
	filled   *list.Element // its place in its family, while it has hits
	answered *answers      // nil until Remember is called
}

func (e *Entry[S]) more() *extra {
	if e.extra == nil {
		e.extra = new(extra)
	}
	return e.extra
}

func (e *Entry[S]) setKey(k packedKey) {
	if len(k) > shortKeySize {
		e.more().longKey = bytes.Clone(k)
	} else {
		e.keySize = uint8(copy(e.shortKey[:], k))
	}
}

func (e *Entry[S]) key() packedKey {
	if e.keySize == 0 {
		return e.extra.longKey
	}
	return e.shortKey[:e.keySize]
}

// emptyBytes is what the entry is charged for as long as it is in the table.
func (e *Entry[S]) emptyBytes() int {
	size := int(unsafe.Sizeof(*e)) + indexBytes
	if e.keySize == 0 {
		size += int(unsafe.Sizeof(extra{})) + cap(e.extra.longKey)
	}
	return size
}

// freeHits leaves the table's accounts to the caller.
func (e *Entry[S]) freeHits() {
	x := e.extra
	if x == nil || x.hits == nil {
		return
	}
	if x.filled != nil {
		e.family.filled.Remove(x.filled)
	}
	// Whoever still holds the hits may go on reading them, the first included.
	if e.extra = nil; x.longKey != nil || x.answered != nil {
		e.extra = &extra{longKey: x.longKey, answered: x.answered}
	}
}

type answers struct {
	last  [remembered]answer
	count uint64
}

type answer struct {
	muid  gnutella.MUID
	asker uint32
}

// Key returns the question.
func (e *Entry[S]) Key() Key { return e.key().unpack(e.family.neighbor) }

// Neighbor returns who was asked it, in less time than [Entry.Key].
func (e *Entry[S]) Neighbor() Neighbor { return e.family.neighbor }

// Ref returns a reference for [Table.Resolve].
func (e *Entry[S]) Ref() Ref { return e.ref }

// Hits returns the answer, in order of arrival.
func (e *Entry[S]) Hits() []Hit {
	if e.extra == nil {
		return nil
	}
	return e.extra.hits
}

// Captured returns the time from which the entry's lifetime runs.
func (e *Entry[S]) Captured() time.Time {
	epoch := e.family.epoch
	return epoch.Add(time.Duration(e.captured - epoch.UnixNano()))
}

// LastUse returns when the entry was added or last looked up, in Unix nanoseconds.
func (e *Entry[S]) LastUse() int64 { return e.used }

// Work is a measure of how long it takes to read or to remove the entry.
func (e *Entry[S]) Work() int {
	if e.extra == nil {
		return 1
	}
	return 1 + len(e.extra.hits) + (e.extra.payloads+len(e.extra.longKey))/512
}

// Backdate moves the capture time back to t, if that is earlier.
func (e *Entry[S]) Backdate(t time.Time) {
	e.captured = min(e.captured, t.UnixNano())
}

// Spoiled reports whether the entry is known to lack part of its answer. It
// then holds no hits and must not be served.
func (e *Entry[S]) Spoiled() bool { return e.spoiled }

// Outlived reports whether the entry's lifetime has ended. See [Table.KeepOutlived].
func (e *Entry[S]) Outlived() bool { return e.stage == outlived }

// Outdated reports whether [Table.Outdate] has been called for a held entry's neighbor since
// its capture.
func (e *Entry[S]) Outdated() bool { return e.generation != e.family.generation }

// Remember notes that the entry answered a query. It keeps the last ten, in some 300 bytes
// that are not charged to the table.
func (e *Entry[S]) Remember(muid gnutella.MUID, asker uint32) {
	if e.more().answered == nil {
		e.extra.answered = new(answers)
	}
	a := e.extra.answered
	a.last[a.count%remembered] = answer{muid, asker}
	a.count++
}

// Answered returns who last got the entry as the answer to muid.
func (e *Entry[S]) Answered(muid gnutella.MUID) (asker uint32, ok bool) {
	if e.extra == nil || e.extra.answered == nil {
		return 0, false
	}
	all := e.extra.answered
	for back := range min(all.count, remembered) {
		if a := &all.last[(all.count-1-back)%remembered]; a.muid == muid {
			return a.asker, true
		}
	}
	return 0, false
}
