package cachetable

import (
	"math"
	"slices"
	"time"
)

// A stage is where an entry is in its life. Each has its own time limit, and a list that
// is about in order of age.
type stage uint8

const (
	unfilled stage = iota // no hit has come
	filled                // or spoiled
	outlived              // only its State is kept
	stages
	gone = stages // it has left the table
)

// KeepOutlived lets entries stay for [Limits.Keep] when their lifetime ends, without their
// hits, and for [Table.Latest] alone to find. keep is called after New's left, and returns
// whether the entry is worth that, and how many bytes its State still points to.
func (t *Table[S]) KeepOutlived(keep func(*Entry[S]) (bytes int, worthIt bool)) { t.keep = keep }

// Latest returns the entry under key, live or outlived, or nil.
func (t *Table[S]) Latest(key Key, now time.Time) *Entry[S] {
	e, _ := t.find(&key)
	if e == nil {
		return nil
	}
	if t.unlessGone(e, now); e.stage == gone {
		return nil
	}
	return e
}

// Outlive ends a live entry's lifetime now.
func (t *Table[S]) Outlive(e *Entry[S]) {
	if t.Holds(e) {
		t.outlive(e, Expired)
	}
}

// Renew starts the lifetime of a live entry with no hits again, and makes it up to date.
func (t *Table[S]) Renew(e *Entry[S], now time.Time) {
	if t.Holds(e) && e.stage == unfilled {
		e.captured, e.generation = now.UnixNano(), e.family.generation
		t.byAge[unfilled].renew(&t.ageLinks, e.ref.slot)
	}
}

// Outdate ends, in constant time, the lifetime of a neighbor's entries that have hits, and
// reports whether there were any. [Table.Sweep] then frees the hits. The others stay, and
// are [Entry.Outdated].
func (t *Table[S]) Outdate(n Neighbor) bool {
	f := t.byNeighbor[n]
	if f == nil {
		return false
	}
	if f.generation++; f.filled.Len() > 0 && !slices.Contains(t.outdated, f) {
		t.outdated = append(t.outdated, f)
	}
	return f.filled.Len() > 0
}

func (t *Table[S]) sweepOutdated() (work int) {
	if oldest := t.outdated[0].filled.Front(); oldest != nil {
		if e := oldest.Value.(*Entry[S]); e.Outdated() {
			work = e.Work()
			t.outlive(e, Removed)
			return work
		}
	}
	t.outdated = slices.Delete(t.outdated, 0, 1)
	return 1
}

// NextExpiry returns when [Table.Expire] next has something to free, in Unix nanoseconds.
func (t *Table[S]) NextExpiry() int64 {
	_, at := t.nextToExpire()
	return at
}

func (t *Table[S]) nextToExpire() (next *Entry[S], at int64) {
	at = math.MaxInt64
	for s := range stages {
		if e := t.entry(t.byAge[s].oldest); e != nil && t.end(e) < at {
			next, at = e, t.end(e)
		}
	}
	return next, at
}

// end returns when an entry's stage is over.
func (t *Table[S]) end(e *Entry[S]) int64 {
	limit := t.limits.Lifetime
	switch e.stage {
	case unfilled:
		limit = max(limit, t.limits.EmptyLifetime)
	case outlived:
		limit = t.limits.Keep
	}
	return e.captured + min(int64(limit), math.MaxInt64-1-max(e.captured, 0))
}

// ExpireSome is a slice of [Table.Expire], and reports whether there is more to do.
func (t *Table[S]) ExpireSome(now time.Time) (more bool) { return t.expire(now, SliceWork) }

// Expire frees expired entries. One that has been backdated is never returned after its
// time, but may be freed up to a lifetime later.
func (t *Table[S]) Expire(now time.Time) { t.expire(now, math.MaxInt) }

func (t *Table[S]) expire(now time.Time, work int) (more bool) {
	for work > 0 {
		e, at := t.nextToExpire()
		if at > now.UnixNano() {
			return false
		}
		work -= e.Work()
		from := &t.byAge[e.stage]
		t.unlessGone(e, now)
		t.expectToDrop(from, &t.ageLinks)
	}
	return true
}

// unlessGone returns e if it is live, and else moves it on as far as is due.
func (t *Table[S]) unlessGone(e *Entry[S], now time.Time) *Entry[S] {
	switch {
	case e.family.disowned:
		t.drop(e, Removed)
	case e.stage == outlived:
	case e.stage == filled && e.Outdated():
		t.outlive(e, Removed)
	case now.UnixNano() >= t.end(e):
		t.outlive(e, Expired)
	default:
		return e
	}
	if e.stage != gone && now.UnixNano() >= t.end(e) {
		t.drop(e, Expired)
	}
	return nil
}

func (t *Table[S]) outlive(e *Entry[S], why Reason) {
	if t.keep == nil || t.limits.Keep == 0 {
		t.drop(e, why)
		return
	}
	t.usage.Entries--
	if t.setStage(e, outlived); t.left != nil {
		t.left(e, why)
	}
	bytes, worthIt := t.keep(e)
	t.charge(e, -len(e.Hits()), min(e.emptyBytes()+bytes-int(e.bytes), 0))
	if e.freeHits(); !worthIt {
		t.drop(e, why)
	}
}

func (t *Table[S]) setStage(e *Entry[S], s stage) {
	if e.stage != s {
		t.byAge[e.stage].remove(&t.ageLinks, e.ref.slot)
		t.byAge[s].push(&t.ageLinks, e.ref.slot)
		e.stage = s
	}
}
