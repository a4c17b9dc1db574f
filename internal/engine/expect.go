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
// for memory, and these then wait together. The frames must be for one engine, and the caller the
// one that will handle them.
func Expect(coming []Coming) {
	if len(coming) == 0 {
		return
	}
	coming = coming[:min(len(coming), Lookahead)]
	var keys [Lookahead]expectedKey
	for i, c := range coming {
		keys[i].read(c)
	}
	e := coming[0].Link.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	for i, c := range coming {
		c.Link.expectMUID(c.Frame)
		if keys[i].ok {
			e.table.Expect(c.Link.likelyScope(keys[i].key(), c.From))
		}
	}
	e.prefetch()
}

// likelyScope guesses what scopeKey will make of a key, without waiting for the key's search.
func (l *Link) likelyScope(key cachetable.Key, from Side) cachetable.Key {
	rules := &l.engine.rules
	if rules.WholeSearches && (from == Outside || key.Hops > 1) {
		key.Hops = cachetable.Relayed
	}
	if rules.StrictKey && from == Outside {
		key.Asker = l.ends[from].ID.Addr
	}
	return key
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
	q := c.Link.ends[c.From].parser.parse(c.Link, &Arrival{From: c.From, Frame: c.Frame})
	k.ok = q.bypass == Unseen && len(q.key.Text)+len(q.key.Variant) <= len(k.room)
	if k.ok {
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
	e := l.engine
	e.searches.Prefetch(f.MUID())
	for side := range l.ends {
		if e.mode.Caches(Side(side).Other()) {
			e.inflight.Prefetch(l.ends[side].inflightKey(f.MUID()))
		}
	}
}

func (e *Engine) prefetch() {
	var room [Lookahead]*entry
	likely := e.table.Prefetch(room[:0])
	for _, en := range likely {
		prefetch.All(en.State.extra)
		prefetch.All(en.State.set)
	}
	for _, en := range likely {
		if x := en.State.extra; x != nil {
			prefetch.Slice(x.followers.all[max(len(x.followers.all)-rememberedMUIDs, 0):])
		}
	}
}
