package engine

import (
	"math"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// foreignHops is the nearest that another neighbor's hit may claim to be. Hops 0
// means the neighbor's own files and hops 1 makes it a push proxy; servents
// check both, and ban.
const foreignHops = 2

// A lookup is the cache as the policy sees it during one decision. The engine
// reuses a single one, so deciding allocates nothing.
type lookup struct {
	engine *Engine
	query  policy.Query
	served []served
}

type served struct {
	entry *entry
	hits  []cachetable.Hit
}

func (c *lookup) run(l *Link, in Arrival, q question) policy.Action {
	c.reset()
	c.query = policy.Query{
		Key: q.key, MUID: in.Frame.MUID(), Hops: in.Frame.Hops(), Now: in.At,
		Asker: &l.ends[in.From].Peer, Neighbor: &l.ends[in.From.Other()].Peer,
	}
	return c.engine.policy.Decide(&c.query, c)
}

func (c *lookup) reset() {
	clear(c.served)
	c.served = c.served[:0]
}

func (c *lookup) fit(key cachetable.Key) *entry {
	e := c.engine
	found := e.table.Get(key, c.query.Now)
	switch {
	case found == nil, found.Spoiled(), !e.settled(found, c.query.Now):
		return nil
	case empty(found) && (found.State.witnesses < e.witnessesNeeded() || !e.mayMeetSilence(c.query.Hops)):
		return nil
	}
	return found
}

func (c *lookup) Find(key cachetable.Key) (policy.Answer, bool) {
	found := c.fit(key)
	if found == nil {
		return policy.Answer{}, false
	}
	return policy.Answer{Key: found.Key(), Captured: found.Captured(), Hits: found.Hits()}, true
}

func (c *lookup) Serve(a policy.Answer) {
	if found := c.fit(a.Key); found != nil {
		c.served = append(c.served, served{found, a.Hits})
	}
}

func (c *lookup) Evict(key cachetable.Key) {
	if found := c.engine.table.Get(key, c.query.Now); found != nil {
		c.engine.table.Remove(found)
	}
}

// answer turns what the policy served into the verdict.
func (c *lookup) answer(l *Link, in Arrival, q question, cause *entry, v *Verdict) {
	e, muid := c.engine, c.query.MUID
	for _, s := range c.served {
		// The neighbor too would drop this MUID, from any asker. But if the asker
		// that got the answer has left, the answer may have gone with it.
		if asker, ok := s.entry.Answered(muid); ok && e.links[asker] != nil {
			v.Forward, v.Outcome = nil, Duplicate
			return
		}
	}
	if in.SenderBusy {
		v.Outcome = Unready
		return
	}
	v.Forward, v.Outcome = nil, CacheHit
	start := len(v.Reply)
	for _, s := range c.served {
		s.entry.Remember(muid, l.id)
		// An answer relayed from this cache into the other mode's is no fresher.
		if cause != nil {
			cause.Backdate(s.entry.Captured())
		}
		if in.From == Outside {
			e.counters.WANBytesSaved += uint64(s.entry.State.wanBytes)
		}
		foreign := s.entry.Key().Neighbor != q.key.Neighbor
		for _, hit := range s.hits {
			if !fastEnough(hit.Payload, q.minSpeed) || foreign && needsPush(hit) {
				continue
			}
			if foreign {
				hit.Hops = max(hit.Hops, foreignHops)
			}
			v.Reply = gnutella.AppendFrame(v.Reply, muid, gnutella.TypeHit, replyTTL(c.query.Hops), hit.Hops, hit.Payload)
			e.counters.Hits.To[in.From]++
		}
	}
	if in.From == Inside {
		e.counters.WANBytesSaved += uint64(len(v.Reply) - start)
	}
}

// replyTTL carries a hit back over a query's hops, with the one to spare that
// gtk-gnutella needs to pass it to an ultrapeer.
func replyTTL(queryHops uint8) uint8 { return uint8(min(int(queryHops)+2, math.MaxUint8)) }

func needsPush(h cachetable.Hit) bool {
	hit, err := gnutella.ParseHit(h.Payload)
	return err != nil || hit.NeedsPush()
}
