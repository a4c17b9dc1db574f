package engine

import (
	"github.com/gwproxy/gwproxy/cachetable"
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
	coming = coming[:min(len(coming), Lookahead)]
	var keys [Lookahead]expectedKey
	for i, c := range coming {
		keys[i].read(c)
	}
	l := coming[0].Link
	l.lock()
	defer l.release()
	for i, c := range coming {
		if c.Link.expectMUID(c.Frame); keys[i].ok {
			c.Link.ends[c.From.Other()].shard.table.Expect(keys[i].key())
		}
	}
	if l.home.prefetch(); l.second != nil {
		l.second.prefetch()
	}
}

// An expectedKey outlasts the asker's scratch space. A long one is not worth the room.
type expectedKey struct {
	rest          cachetable.Key
	room          [96]byte
	text, variant int // lengths
	ok            bool
}

func (k *expectedKey) read(c Coming) {
	const longest = 256 // bytes of a query that is read twice
	if c.Frame.Type() != gnutella.TypeQuery || len(c.Frame) > longest || !c.Link.engine.mode.Caches(c.From) {
		return
	}
	q, bypass := c.Link.read(&Arrival{From: c.From, Frame: c.Frame})
	if k.ok = bypass == Unseen && len(q.key.Text)+len(q.key.Variant) <= len(k.room); k.ok {
		k.rest, k.text = q.key, copy(k.room[:], q.key.Text)
		k.variant = copy(k.room[k.text:], q.key.Variant)
	}
}

func (k *expectedKey) key() cachetable.Key {
	key := k.rest
	key.Text, key.Variant = k.room[:k.text], k.room[k.text:][:k.variant]
	return key
}

func (l *Link) expectMUID(f gnutella.Frame) {
	for side := range l.ends {
		if n := &l.ends[side]; l.engine.mode.Caches(Side(side).Other()) {
			n.shard.misses.Prefetch(n.missKey(f.MUID()))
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
