package engine

import (
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
)

// Listed is an entry as an operator sees it. Its slices are the cache's own, and
// valid only during the call that it is given to.
type Listed struct {
	Key      cachetable.Key
	Hits     []cachetable.Hit
	Captured time.Time
	State    string // ready, settling, unconfirmed (silence) or incomplete
}

func (e *Engine) list(en *entry, now time.Time) Listed {
	l := Listed{Key: en.Key(), Hits: en.Hits(), Captured: en.Captured(), State: "ready"}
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

// List visits the entries until visit says stop. Those of one neighbor come the
// most recently used first.
func (e *Engine) List(now time.Time, visit func(Listed) (more bool)) {
	more := true
	e.eachShard(func(s *shard) {
		for en := range s.table.All(now) {
			if more = more && visit(e.list(en, now)); !more {
				return
			}
		}
	})
}

// Purge removes the entries that match, and returns how many.
func (e *Engine) Purge(now time.Time, match func(Listed) bool) (removed int) {
	e.eachShard(func(s *shard) {
		for en := range s.table.All(now) {
			if match(e.list(en, now)) {
				s.table.Remove(en)
				removed++
			}
		}
	})
	return removed
}
