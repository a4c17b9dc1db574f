package engine

import (
	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/policy"
)

// A lookup is the cache as the policy sees it during one decision. A shard
// reuses a single one, so deciding allocates nothing.
type lookup struct {
	shard    *shard
	neighbor *end
	query    policy.Query
	served   []served
	guessed  bool // some of that is only a guess
}

type served struct {
	entry *entry
	hits  []cachetable.Hit
}

func (c *lookup) run(l *Link, in *Arrival, q *question, h *held) policy.Action {
	c.reset()
	c.neighbor = &l.ends[in.From.Other()]
	c.query = policy.Query{
		Key: q.key, MUID: in.Frame.MUID(), Hops: in.Frame.Hops(), Now: in.At,
		Asker: &l.ends[in.From].Peer, Neighbor: &c.neighbor.Peer,
		Answered: l.engine.wasAnswered(&l.ends[in.From], in.Frame.MUID(), in.At),
	}
	if h != nil {
		c.query.Held = in.At.Sub(h.since)
	}
	return c.shard.policy.Decide(&c.query, c)
}

func (c *lookup) reset() {
	clear(c.served)
	c.served, c.guessed = c.served[:0], false
}

func (c *lookup) fit(found *entry) *entry {
	if found == nil || !c.shard.engine.ready(found, c.query.Now) || empty(found) && !c.AllowsSilence() {
		return nil
	}
	if found.State.outgrown || found.Outdated() && !c.neighbor.outlasts(found) {
		c.shard.table.Outlive(found)
		return nil
	}
	return found
}

func (c *lookup) Find(key cachetable.Key) (policy.Answer, bool) {
	found := c.fit(c.shard.table.Get(key, c.query.Now))
	if found == nil {
		return policy.Answer{}, false
	}
	return policy.Answer{Key: found.Key(), Ref: found.Ref(), Captured: found.Captured(), Hits: found.Hits()}, true
}

func (c *lookup) Serve(a policy.Answer) {
	if found := c.fit(c.shard.table.Resolve(a.Ref, c.query.Now)); found != nil {
		c.served = append(c.served, served{found, a.Hits})
	}
}

func (c *lookup) Guess(a policy.Answer) {
	if c.shard.engine.rules.Recall > 0 {
		c.Serve(a)
		c.guessed = true
	}
}

func (c *lookup) Evict(key cachetable.Key) {
	if found := c.shard.table.Get(key, c.query.Now); found != nil {
		c.shard.table.Remove(found)
	}
}
