package engine

import (
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/base/prefetch"
)

// Lookahead is how many frames [Expect] takes at once.
const Lookahead = 16

// Coming is a frame that is about to be handled.
type Coming struct {
	Link  *Link
	From  Side
	Frame gnutella.Frame
}

// Expect readies the tables for some frames, and decides nothing. Most of a query's cost is waiting
// for memory, and these then wait together. The frames must be one link's, or those of an engine
// that is not parallel, and the caller the one that will handle them.
func Expect(coming []Coming) {
	if len(coming) == 0 {
		return
	}
	l := coming[0].Link
	l.lock()
	defer l.release()
	for _, c := range coming[:min(len(coming), Lookahead)] {
		c.Link.expect(c.From, c.Frame)
	}
	if l.home.prefetch(); l.second != nil {
		l.second.prefetch()
	}
}

func (l *Link) expect(from Side, f gnutella.Frame) {
	const small = 256 // bytes of a query, since it is read under the lock
	if f.Type() != gnutella.TypeQuery && f.Type() != gnutella.TypeHit {
		return
	}
	for side := range l.ends {
		if n := &l.ends[side]; l.engine.mode.Caches(Side(side).Other()) {
			n.shard.misses.Prefetch(n.missKey(f.MUID()))
		}
	}
	if f.Type() == gnutella.TypeQuery && len(f) <= small && l.engine.mode.Caches(from) {
		if q, bypass := l.read(&Arrival{From: from, Frame: f}); bypass == Unseen {
			l.ends[from.Other()].shard.table.Expect(q.key)
		}
	}
}

func (s *shard) prefetch() {
	var room [Lookahead]*entry
	likely := s.table.Prefetch(room[:0])
	for _, en := range likely {
		prefetch.All(en.State.notes)
		s.engine.expectSiblings(en)
	}
	for _, en := range likely {
		if n := en.State.notes; n != nil {
			prefetch.Slice(n.askers)
		}
	}
}
