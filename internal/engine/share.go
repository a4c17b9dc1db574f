package engine

import (
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// The engine's part in a fleet is free of I/O too. It hands out answers that have
// settled, says when a query is worth asking the others about, and takes in theirs.

const (
	maxOutbox    = 1 << 15 // entries of one shard that wait to settle
	maxForgotten = 4096    // neighbors whose purge is remembered
)

// Shared is a settled answer, apart from any engine. Nobody changes its slices.
type Shared struct {
	Key      cachetable.Key
	Hits     []cachetable.Hit
	Captured time.Time
	WANBytes uint32
}

// Publication is some answers, and the topics under which others will ask for them.
// The first answer is the one that has just settled.
type Publication struct {
	Topics  []string
	Answers []Shared
}

// exactTopic is where an answer goes unless its policy says otherwise.
func exactTopic(k *cachetable.Key) string { return string(k.Append([]byte("exact"))) }

func (s *shard) offer(en *entry) {
	if last := len(s.outbox) - 1; last >= 0 && s.outbox[last].entry == en.Ref() {
		s.outbox[last].at = en.State.active
	} else if len(s.outbox) < maxOutbox {
		s.outbox = append(s.outbox, pending{en.Ref(), en.State.active})
	} else {
		s.counters.Unshared++
	}
}

// Harvest returns the answers that have settled since the last call.
func (e *Engine) Harvest(now time.Time) (all []Publication) {
	e.eachShard(func(s *shard) {
		for ; len(s.outbox) > 0 && now.UnixNano()-s.outbox[0].at >= int64(e.rules.Settle); s.outbox = s.outbox[1:] {
			if en := s.table.Resolve(s.outbox[0].entry, now); en != nil && en.State.active == s.outbox[0].at && e.ready(en, now) {
				all = append(all, s.publication(en, now))
			}
		}
	})
	return all
}

// Reoffer makes every answer with hits due for harvest again, for a store that may
// have lost them.
func (e *Engine) Reoffer(now time.Time) {
	e.eachShard(func(s *shard) {
		waiting := s.outbox
		s.outbox = nil
		for en := range s.table.All(now) {
			if len(en.Hits()) > 0 && e.settled(en, now) {
				s.offer(en)
			}
		}
		s.outbox = append(s.outbox, waiting...)
	})
}

func (s *shard) publication(en *entry, now time.Time) Publication {
	share := func(en *entry) Shared {
		return Shared{Key: en.Key().Clone(), Hits: slices.Clip(en.Hits()), Captured: en.Captured(), WANBytes: en.State.wanBytes}
	}
	key := en.Key()
	p := Publication{Topics: []string{exactTopic(&key)}, Answers: []Shared{share(en)}}
	if c, ok := s.policy.(policy.Cooperator); ok && !empty(en) {
		var with []cachetable.Key
		p.Topics, with = c.Publishes(key, en.Hits())
		for _, k := range with {
			if other := s.table.Get(k, now); other != nil && other != en && s.engine.ready(other, now) {
				p.Answers = append(p.Answers, share(other))
			}
		}
	}
	return p
}

// wants returns the topics to ask the fleet about for a query that has missed, or nil.
func (s *shard) wants(q *policy.Query) []string {
	if own := s.table.Get(q.Key, q.Now); own != nil && !empty(own) {
		return nil // the local answer is only waiting to settle
	}
	topics := []string{exactTopic(&q.Key)}
	if c, ok := s.policy.(policy.Cooperator); ok {
		topics = append(topics, c.Wants(q)...)
	}
	return topics
}

// Import takes in answers from other gateways, unless it has its own or knows better.
func (e *Engine) Import(answers []Shared, now time.Time) (taken int) {
	for _, a := range answers {
		s := e.shardOf(a.Key.Neighbor)
		if s == nil || e.purgedSince(a.Key.Neighbor, a.Captured) || !allReplayable(a.Hits) {
			continue
		}
		if s.take(a, now) {
			taken++
		}
	}
	e.keepBudget()
	return taken
}

func allReplayable(hits []cachetable.Hit) bool {
	return !slices.ContainsFunc(hits, func(h cachetable.Hit) bool {
		hit, err := gnutella.ParseHit(h.Payload)
		return err != nil || len(h.Payload) > gnutella.MaxPayload || !hit.Replayable()
	})
}

func (s *shard) take(a Shared, now time.Time) bool {
	s.mu.Lock()
	defer s.unlock()
	e := s.engine
	if own := s.table.Get(a.Key, now); own != nil && (!empty(own) || e.ready(own, now)) || now.Sub(a.Captured) >= e.rules.Lifetime {
		return false
	}
	en := s.add(&a.Key, now)
	if en == nil {
		return false
	}
	en.Backdate(a.Captured)
	en.State = recording{active: now.Add(-e.rules.Settle).UnixNano(), wanBytes: a.WANBytes, witnesses: e.witnessesNeeded()}
	for _, hit := range a.Hits {
		s.store(en, hit)
	}
	return true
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

// Gossip gives a policy the other gateways' latest messages, and returns its own.
// ok is false for a policy that has none.
func (e *Engine) Gossip(heard map[string][]byte) (message []byte, ok bool) {
	g, ok := e.shards[0].policy.(policy.Gossiper)
	if ok {
		e.eachShard(func(*shard) { message = g.Gossip(heard) })
	}
	return message, ok
}
