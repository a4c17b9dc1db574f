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
	case !e.settled(en, now):
		l.State = "settling"
	case !e.ready(en, now):
		l.State = "unconfirmed"
	}
	return l
}

// scan hands out the entries in batches. It copies each batch under the lock, and visit
// runs outside it, however long that takes.
func (e *Engine) scan(now time.Time, visit func(*shard, []Listed) (more bool)) {
	var batch []Listed
	var keys []byte // an entry's own may be reused once the lock is gone
	keep := func(p []byte) []byte {
		keys = append(keys, p...)
		return slices.Clip(keys[len(keys)-len(p):])
	}
	for _, s := range e.shards {
		for from, first := 0, true; first || from != 0; first = false {
			batch, keys = batch[:0], keys[:0]
			s.locked(func() {
				from = s.table.Scan(from, now, func(en *entry) {
					l := e.list(en, now)
					l.Key.Text, l.Key.Variant = keep(l.Key.Text), keep(l.Key.Variant)
					batch = append(batch, l)
				})
			})
			if !visit(s, batch) {
				return
			}
			letOthersIn()
		}
	}
}

// List visits the entries, in no particular order, until visit says stop.
func (e *Engine) List(now time.Time, visit func(Listed) (more bool)) {
	e.scan(now, func(_ *shard, batch []Listed) bool {
		return !slices.ContainsFunc(batch, func(l Listed) bool { return !visit(l) })
	})
}

// Purge removes the entries that match, and returns how many.
func (e *Engine) Purge(now time.Time, match func(Listed) bool) (removed int) {
	e.scan(now, func(s *shard, batch []Listed) bool {
		batch = slices.DeleteFunc(batch, func(l Listed) bool { return !match(l) })
		s.locked(func() {
			for _, l := range batch {
				if en := s.table.Resolve(l.ref, now); en != nil {
					s.table.Remove(en)
					removed++
				}
			}
		})
		return true
	})
	return removed
}
