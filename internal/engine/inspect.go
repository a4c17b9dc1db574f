package engine

import (
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
)

// Listed is an entry as an operator sees it. Its key is valid only during the call that it
// is given to, and nobody changes its hits.
type Listed struct {
	Key      cachetable.Key
	Hits     []cachetable.Hit
	Captured time.Time
	State    string // ready, settling, unconfirmed (silence) or incomplete
	LastUse  int64  // Unix nanoseconds

	ref cachetable.Ref
}

func (e *Engine) list(en *entry, now time.Time) Listed {
	l := Listed{Key: en.Key(), Hits: slices.Clip(en.Hits()), Captured: en.Captured(), State: "ready", LastUse: en.LastUse(), ref: en.Ref()}
	switch {
	case en.Spoiled():
		l.State = "incomplete"
	case e.isPending(en, now):
		l.State = "settling"
	case e.isUnconfirmed(en):
		l.State = "unconfirmed"
	}
	return l
}

// scan goes through the entries in batches. collect is given each entry of a batch under the lock,
// and then use is called outside it, however long that takes. The scan ends if use reports false.
func (e *Engine) scan(now time.Time, collect func(*entry), use func() (more bool)) {
	for from := 0; ; yield() {
		e.locked(func() { from = e.table.Scan(from, now, collect) })
		more := use()
		if !more || from == 0 {
			return
		}
	}
}

// listInBatches hands out copies of the entries, until visit reports false.
func (e *Engine) listInBatches(now time.Time, visit func([]Listed) (more bool)) {
	var batch []Listed
	var keys []byte // An entry's own key may be reused once the lock is released.
	keep := func(p []byte) []byte {
		keys = append(keys, p...)
		return slices.Clip(keys[len(keys)-len(p):])
	}
	collect := func(en *entry) {
		l := e.list(en, now)
		l.Key.Text = keep(l.Key.Text)
		l.Key.Variant = keep(l.Key.Variant)
		batch = append(batch, l)
	}
	e.scan(now, collect, func() (more bool) {
		more = visit(batch)
		batch = batch[:0]
		keys = keys[:0]
		return more
	})
}

// List visits the entries, in no particular order, until visit says stop.
func (e *Engine) List(now time.Time, visit func(Listed) (more bool)) {
	e.listInBatches(now, func(batch []Listed) bool {
		return !slices.ContainsFunc(batch, func(l Listed) bool { return !visit(l) })
	})
}

// Purge removes the entries that match, and returns how many. The other entries of their answer sets
// go too, once all the entries have been looked at, and are not counted.
func (e *Engine) Purge(now time.Time, match func(Listed) bool) (removed int) {
	var matching []cachetable.Ref
	e.listInBatches(now, func(batch []Listed) bool {
		for _, l := range batch {
			if match(l) {
				matching = append(matching, l.ref)
			}
		}
		return true
	})
	removed = len(matching)
	e.inBatches(func() (more bool) {
		for work := 0; work < cachetable.SliceWork && len(matching) > 0; work++ {
			if en := e.table.Resolve(matching[0], now); en != nil {
				work += en.Work()
				e.discard(en)
			}
			matching = matching[1:]
		}
		return len(matching) > 0 || len(e.brokenSets) > 0
	})
	return removed
}
