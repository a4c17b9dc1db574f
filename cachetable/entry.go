package cachetable

import (
	"time"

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

	hash       uint32
	ref        Ref
	captured   time.Time
	used       int64 // Unix nanoseconds
	hits       []Hit
	payloads   int // bytes, as they are on the wire
	bytes      int // charged to the table
	spoiled    bool
	wanted     bool // since it last had a second chance
	stage      stage
	generation uint32 // its family's, when it was captured

	family *family // its neighbor's entries; nil once it has left
	key    Key

	answered *answers // nil until Remember is called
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
func (e *Entry[S]) Key() Key { return e.key }

// Ref returns a reference for [Table.Resolve].
func (e *Entry[S]) Ref() Ref { return e.ref }

// Hits returns the answer, in order of arrival.
func (e *Entry[S]) Hits() []Hit { return e.hits }

// Captured returns the time from which the entry's lifetime runs.
func (e *Entry[S]) Captured() time.Time { return e.captured }

// LastUse returns when the entry was added or last looked up, in Unix nanoseconds.
func (e *Entry[S]) LastUse() int64 { return e.used }

// Work is a measure of how long it takes to read or to remove the entry.
func (e *Entry[S]) Work() int { return 1 + len(e.hits) + (e.payloads+len(e.key.Text))/512 }

// Backdate moves the capture time back to t, if that is earlier.
func (e *Entry[S]) Backdate(t time.Time) {
	if t.Before(e.captured) {
		e.captured = t
	}
}

// Spoiled reports whether the entry is known to lack part of its answer. It
// then holds no hits and must not be served.
func (e *Entry[S]) Spoiled() bool { return e.spoiled }

// Outlived reports whether the entry's lifetime has ended. See [Table.KeepOutlived].
func (e *Entry[S]) Outlived() bool { return e.stage == outlived }

// Outdated reports whether [Table.Outdate] has been called for a held entry's neighbor since
// its capture.
func (e *Entry[S]) Outdated() bool { return e.generation != e.family.generation }

// Remember notes that the entry answered a query. It keeps the last ten, in 208 bytes
// that are not charged to the table.
func (e *Entry[S]) Remember(muid gnutella.MUID, asker uint32) {
	if e.answered == nil {
		e.answered = new(answers)
	}
	e.answered.last[e.answered.count%remembered] = answer{muid, asker}
	e.answered.count++
}

// Answered returns who last got the entry as the answer to muid.
func (e *Entry[S]) Answered(muid gnutella.MUID) (asker uint32, ok bool) {
	if e.answered == nil {
		return 0, false
	}
	for back := range min(e.answered.count, remembered) {
		if a := &e.answered.last[(e.answered.count-1-back)%remembered]; a.muid == muid {
			return a.asker, true
		}
	}
	return 0, false
}
