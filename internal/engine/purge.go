package engine

import (
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
)

// A neighbor's answers go when its last link does, or when its QRP table changes.

// purge removes a neighbor's answers. If they are known to be stale, the fleet's are too.
func (l *Link) purge(neighbor *end, remove func(*table, cachetable.Neighbor) bool, stale bool, now time.Time) {
	if e := l.engine; e.rules.Purge && neighbor.shard != nil {
		if remove(neighbor.shard.table, neighbor.ID) {
			l.untidy.Store(true)
		}
		if stale {
			e.forget(neighbor.ID, now)
		}
	}
}

// forget keeps the fleet from bringing back what a purge has just removed.
func (e *Engine) forget(n cachetable.Neighbor, now time.Time) {
	if e.forgotten != nil {
		e.forgotten.Add(n, now)
	}
}

func (e *Engine) purgedSince(n cachetable.Neighbor, captured time.Time) bool {
	if e.forgotten == nil {
		return false
	}
	at, ok := e.forgotten.Peek(n)
	return ok && !captured.After(at)
}
