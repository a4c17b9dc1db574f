package sim

import (
	"bytes"
	"cmp"
	"container/list"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// In an overlay, each peer is a servent behind a gateway of its own, in forward mode. The
// gateway's policy makes every decision.

// A query is one as a servent sends it.
type query struct {
	muid      gnutella.MUID
	text      []byte
	ttl, hops uint8
}

// A gateway drives one policy.
type gateway interface {
	link(servent, neighbor *policy.Peer)
	unlink(servent, neighbor *policy.Peer)
	// relay offers a query to each neighbor but from, which may be nil. It calls send for the
	// copies that go out, in the order that they do, and returns what the cache has served.
	relay(q query, servent, from *policy.Peer, to []*policy.Peer, send func(at int, ttl uint8)) (served [][]byte)
	// hear takes a hit for the latest query.
	hear(q query, servent, neighbor *policy.Peer, hit []byte)
	// keep takes an answer from another gateway.
	keep(key cachetable.Key, hit []byte)
}

// A driver makes a gateway with room for some hits.
type driver func(p policy.Policy, hits int, now *time.Time) gateway

// A light gateway stands in for the engine, which would take hours and gigabytes for 10,000
// peers. It has no frames, and keeps no silence, as the papers keep none. A test holds its
// figures to the engine's.
type light struct {
	policy  policy.Policy
	indexer policy.Indexer // or nil
	now     *time.Time

	byText map[string][]*lightEntry
	byUse  list.List // the least recent first
	room   int       // in hits

	// Of the latest query.
	query    policy.Query
	from     *policy.Peer
	learning []cachetable.Key
	offered  [][]byte // by the latest decision
	served   [][]byte
	held     []heldCopy
}

type lightEntry struct {
	policy.Answer
	muid  gnutella.MUID // that fills it
	place *list.Element
}

type heldCopy struct {
	at    int
	until time.Duration
}

func newLight(p policy.Policy, hits int, now *time.Time) gateway {
	g := &light{policy: p, now: now, room: hits}
	g.indexer, _ = p.(policy.Indexer)
	return g
}

func (g *light) link(servent, neighbor *policy.Peer) {
	if w, ok := g.policy.(policy.LinkWatcher); ok {
		w.Linked(servent, neighbor)
	}
}

func (g *light) unlink(servent, neighbor *policy.Peer) {
	if w, ok := g.policy.(policy.LinkWatcher); ok {
		w.Unlinked(servent, neighbor)
	}
}

// plainFlags are those of a search by keywords alone.
var plainFlags = []byte{0x80, 0}

func (g *light) relay(q query, servent, from *policy.Peer, to []*policy.Peer, send func(int, uint8)) [][]byte {
	g.from, g.learning, g.served, g.held = from, g.learning[:0], g.served[:0], g.held[:0]
	g.query = policy.Query{Key: cachetable.Key{Text: q.text, Variant: plainFlags, TTL: q.ttl}, MUID: q.muid, Hops: q.hops, Asker: servent, Now: *g.now}
	decide := func(at int, held time.Duration) {
		d := &g.query
		d.Key.Neighbor, d.Key.Edition, d.Neighbor = to[at].ID, 0, to[at]
		d.Held, d.Wait, d.KeepTTL, g.offered = held, 0, false, g.offered[:0]
		action := g.policy.Decide(d, g)
		if action == policy.Hold && held < policy.MaxHold {
			g.held = append(g.held, heldCopy{at, min(held+max(d.Wait, 1), policy.MaxHold)})
			return
		}
		if action == policy.Withhold {
			return
		}
		if g.reply(); action == policy.Answered && len(g.offered) > 0 {
			return
		}
		if action == policy.Learn || action == policy.Hold {
			g.learning = append(g.learning, d.Key)
		}
		send(at, d.OnwardTTL())
	}
	for at := range to {
		if to[at] != from {
			decide(at, 0)
		}
	}
	for len(g.held) > 0 {
		next := slices.MinFunc(g.held, func(a, b heldCopy) int { return cmp.Compare(a.until, b.until) })
		g.held = slices.DeleteFunc(g.held, func(c heldCopy) bool { return c == next })
		decide(next.at, next.until)
	}
	return g.served
}

func (g *light) reply() {
	for _, hit := range g.offered {
		if g.query.Answered = true; !slices.ContainsFunc(g.served, func(had []byte) bool { return bytes.Equal(had, hit) }) {
			g.served = append(g.served, hit)
		}
	}
}

func (g *light) hear(q query, servent, neighbor *policy.Peer, hit []byte) {
	g.query.Answered = true
	if e, ok := g.policy.(policy.Eavesdropper); ok {
		parsed, _ := gnutella.ParseHit(hit) // our own
		e.Overhear(neighbor, servent, parsed, 1)
	}
	if at := slices.IndexFunc(g.learning, func(k cachetable.Key) bool { return k.Neighbor == neighbor.ID }); at >= 0 {
		g.store(g.learning[at], q.muid, hit)
	}
}

func (g *light) keep(key cachetable.Key, hit []byte) {
	if g.find(key) == nil {
		g.store(key, gnutella.MUID{}, hit)
	}
}

func (g *light) store(key cachetable.Key, muid gnutella.MUID, payload []byte) {
	en := g.find(key)
	if en != nil && en.muid != muid || g.room+g.byUse.Len() == 0 {
		return
	}
	if en == nil {
		if en = (&lightEntry{Answer: policy.Answer{Key: key.Clone(), Captured: *g.now}, muid: muid}); g.byText == nil {
			g.byText = map[string][]*lightEntry{}
		}
		g.byText[string(key.Text)], en.place = append(g.byText[string(key.Text)], en), g.byUse.PushBack(en)
		if g.indexer != nil {
			g.indexer.Added(en.Key)
		}
	}
	hit := cachetable.Hit{Payload: payload, Hops: 1}
	if en.Hits, g.room = append(en.Hits, hit), g.room-1; g.indexer != nil {
		g.indexer.Heard(en.Key, hit)
	}
	for g.room < 0 {
		g.Evict(g.byUse.Front().Value.(*lightEntry).Key)
	}
}

func (g *light) find(key cachetable.Key) *lightEntry {
	for _, en := range g.byText[string(key.Text)] {
		if en.Key.Equal(key) {
			g.byUse.MoveToBack(en.place)
			return en
		}
	}
	return nil
}

// The rest is [policy.Cache].

func (g *light) Find(key cachetable.Key) (policy.Answer, bool) {
	if en := g.find(key); en != nil {
		return en.Answer, true
	}
	return policy.Answer{}, false
}

func (g *light) Serve(a policy.Answer) {
	for _, hit := range a.Hits {
		g.offered = append(g.offered, hit.Payload)
	}
}

func (g *light) Evict(key cachetable.Key) {
	en := g.find(key)
	if en == nil {
		return
	}
	text := string(key.Text)
	if g.byText[text] = slices.DeleteFunc(g.byText[text], func(other *lightEntry) bool { return other == en }); len(g.byText[text]) == 0 {
		delete(g.byText, text)
	}
	g.byUse.Remove(en.place)
	if g.room += len(en.Hits); g.indexer != nil {
		g.indexer.Removed(en.Key)
	}
}

func (g *light) CameFrom(n cachetable.Neighbor) bool { return g.from != nil && g.from.ID == n }
func (*light) Guess(policy.Answer)                   {}
func (*light) AllowsSilence() bool                   { return false }
