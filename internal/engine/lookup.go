package engine

import (
	"math"
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// foreignHops is the nearest that another neighbor's hit may claim to be. Hops 0
// means the neighbor's own files and hops 1 makes it a push proxy; servents
// check both, and ban.
const foreignHops = 2

// A lookup is the cache as the policy sees it during one decision. A shard
// reuses a single one, so deciding allocates nothing.
type lookup struct {
	shard  *shard
	query  policy.Query
	served []served
}

type served struct {
	entry *entry
	hits  []cachetable.Hit
}

func (c *lookup) run(l *Link, in *Arrival, q *question) policy.Action {
	c.reset()
	c.query = policy.Query{
		Key: q.key, MUID: in.Frame.MUID(), Hops: in.Frame.Hops(), Now: in.At,
		Asker: &l.ends[in.From].Peer, Neighbor: &l.ends[in.From.Other()].Peer,
	}
	return c.shard.policy.Decide(&c.query, c)
}

func (c *lookup) reset() {
	clear(c.served)
	c.served = c.served[:0]
}

func (c *lookup) fit(found *entry) *entry {
	if found == nil || !c.shard.engine.ready(found, c.query.Now) || empty(found) && !c.AllowsSilence() {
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

func (c *lookup) AllowsSilence() bool { return c.shard.engine.mayMeetSilence(c.query.Hops) }

func (c *lookup) Evict(key cachetable.Key) {
	if found := c.shard.table.Get(key, c.query.Now); found != nil {
		c.shard.table.Remove(found)
	}
}

// conclude turns the policy's action, and what it served, into an outcome and a reply.
func (c *lookup) conclude(action policy.Action, l *Link, in *Arrival, q *question, cause *entry, v *Verdict) Outcome {
	switch {
	case action == policy.Withhold:
		return Withheld
	case !c.servable() || c.ownIsSpoiled(q):
		return Miss
	}
	repeat := slices.ContainsFunc(c.served, func(s served) bool { return c.answeredOn(s.entry) != nil })
	start := len(v.Reply)
	if !in.SenderBusy {
		c.reply(l, in, q, cause, repeat, v)
	}
	switch {
	case action != policy.Answered:
		return Miss
	case repeat:
		return Duplicate
	case in.SenderBusy:
		return Unready
	}
	// What is saved going out is the query's own hits; coming in, the cost of relaying it.
	if in.From == Inside {
		l.home.counters.WANBytesSaved += uint64(len(v.Reply) - start)
	} else {
		l.home.counters.WANBytesSaved += uint64(c.served[0].entry.State.wanBytes)
	}
	return CacheHit
}

// servable applies to the whole reply the rules that Find applies to each entry.
func (c *lookup) servable() bool {
	bytes := 0
	for _, s := range c.served {
		for _, hit := range s.hits {
			bytes += len(hit.Payload)
		}
	}
	return len(c.served) > 0 && bytes <= c.shard.engine.rules.AnswerBytes && (bytes > 0 || c.AllowsSilence())
}

// ownIsSpoiled reports whether the neighbor is known to have an answer that cannot be kept.
// No other neighbor's can stand in for that.
func (c *lookup) ownIsSpoiled(q *question) bool {
	if !slices.ContainsFunc(c.served, func(s served) bool { return s.entry.Key().Neighbor != q.key.Neighbor }) {
		return false
	}
	own := c.shard.table.Get(q.key, c.query.Now)
	return own != nil && own.Spoiled()
}

// answeredOn returns the link on which an entry has answered this MUID. The
// neighbor too would drop a repeat, from any asker. But if the asker that got the
// answer has left, the answer may have gone with it.
func (c *lookup) answeredOn(en *entry) *Link {
	if link, ok := en.Answered(c.query.MUID); ok {
		return c.shard.engine.openLink(link)
	}
	return nil
}

func (c *lookup) reply(l *Link, in *Arrival, q *question, cause *entry, repeat bool, v *Verdict) {
	if repeat {
		// All that a repeat can still be owed is its own neighbor's hits that need
		// Push, if the first copy went to another.
		c.served = slices.DeleteFunc(c.served, func(s served) bool {
			first := c.answeredOn(s.entry)
			return s.entry.Key().Neighbor != q.key.Neighbor || first == nil || first.ends[in.From.Other()].ID == q.key.Neighbor
		})
	}
	for _, s := range c.served {
		foreign := s.entry.Key().Neighbor != q.key.Neighbor
		if c.answeredOn(s.entry) != l { // a policy may serve one entry in several parts
			s.entry.Remember(c.query.MUID, l.id)
		}
		// An answer relayed from this cache into the other mode's is no fresher.
		if cause != nil {
			cause.Backdate(s.entry.Captured())
		}
		for _, hit := range s.hits {
			if !fastEnough(hit.Payload, q.minSpeed) || foreign && needsPush(hit) || repeat && !needsPush(hit) {
				continue
			}
			if foreign {
				hit.Hops = max(hit.Hops, foreignHops)
			}
			v.Reply = gnutella.AppendFrame(v.Reply, c.query.MUID, gnutella.TypeHit, replyTTL(c.query.Hops), hit.Hops, hit.Payload)
			l.home.counters.Hits.To[in.From]++
		}
	}
}

// replyTTL carries a hit back over a query's hops, with the one to spare that
// gtk-gnutella needs to pass it to an ultrapeer.
func replyTTL(queryHops uint8) uint8 { return uint8(min(int(queryHops)+2, math.MaxUint8)) }

func needsPush(h cachetable.Hit) bool {
	hit, err := gnutella.ParseHit(h.Payload)
	return err != nil || hit.NeedsPush()
}
