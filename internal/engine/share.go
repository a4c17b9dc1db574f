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

// A pending is an entry that will be due for harvest, unless it changes after a time.
type pending struct {
	entry cachetable.Ref
	at    int64
}

func (s *shard) offer(queue *[]pending, en *entry) {
	if q, last := *queue, len(*queue)-1; last >= 0 && q[last].entry == en.Ref() {
		q[last].at = en.State.active
	} else if len(q) < maxOutbox {
		*queue = append(*queue, pending{en.Ref(), en.State.active})
	} else {
		s.counters.Unshared++
	}
}

// Harvest returns the answers that have settled since the last call.
func (e *Engine) Harvest(now time.Time) (all []Publication) {
	var some []Publication
	for _, s := range e.shards {
		for more := true; more; letOthersIn() {
			s.locked(func() { some, more = s.harvestSome(some[:0], now) })
			// Outside the lock: a large allocation can be made to help the collector for long.
			all = append(all, some...)
		}
	}
	return all
}

func (s *shard) harvestSome(some []Publication, now time.Time) (_ []Publication, more bool) {
	const workEach = 4 // beyond the entry's own
	e := s.engine
	for work := 0; work < cachetable.SliceWork; work, s.outbox = work+1, s.outbox[1:] {
		if len(s.outbox) == 0 || now.UnixNano()-s.outbox[0].at < int64(e.rules.Settle) {
			return some, false
		}
		if en := s.table.Resolve(s.outbox[0].entry, now); en != nil && en.State.active == s.outbox[0].at && e.shareable(en, now) {
			work += workEach + en.Work()
			e.guard(func() { some = append(some, s.publication(en, now)) })
		}
	}
	return some, true
}

// Reoffer makes every answer with hits due for harvest again, for a store that may
// have lost them.
func (e *Engine) Reoffer(now time.Time) {
	for _, s := range e.shards {
		var entries int
		s.locked(func() { entries = min(s.table.Usage().Entries, maxOutbox) + min(len(s.outbox), maxOutbox) })
		again, from := make([]pending, 0, entries), 0
		s.inSlices(func() bool {
			from = s.table.Scan(from, now, func(en *entry) {
				if len(en.Hits()) > 0 && e.settled(en, now) {
					s.offer(&again, en)
				}
			})
			if from == 0 {
				s.outbox = append(again, s.outbox[max(len(s.outbox)-maxOutbox, 0):]...)
			}
			return from != 0
		})
	}
}

func (e *Engine) shareable(en *entry, now time.Time) bool {
	return e.ready(en, now) && !en.Outdated() && !en.State.outgrown
}

func sharedOf(en *entry) Shared {
	return Shared{Key: en.Key().Clone(), Hits: slices.Clip(en.Hits()), Captured: en.Captured(), WANBytes: en.State.relays.bytes}
}

func (s *shard) publication(en *entry, now time.Time) Publication {
	key := en.Key()
	p := Publication{Topics: []string{exactTopic(&key)}, Answers: []Shared{sharedOf(en)}}
	// Another gateway could not tell whether its asker gets the siblings' part.
	if len(s.siblingsOf(en, now)) > 0 {
		p.Topics = nil
	}
	if c, ok := s.policy.(policy.Cooperator); ok && !empty(en) {
		var with []cachetable.Key
		p.Topics, with = c.Publishes(key, en.Hits())
		for _, k := range with {
			if other := s.table.Get(k, now); other != nil && other != en && s.engine.ready(other, now) {
				p.Answers = append(p.Answers, sharedOf(other))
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
		if e.importOne(Copied{Shared: a}, now) {
			taken++
		}
	}
	return taken
}

func (e *Engine) importOne(a Copied, now time.Time) (taken bool) {
	s := e.shardOf(a.Key.Neighbor)
	if s == nil || e.purgedSince(a.Key.Neighbor, a.Captured) {
		return false
	}
	defer e.keepBudget(now)
	found, ok := readHits(a.Hits)
	return ok && s.take(a, found, now)
}

// readHits returns each hit's results, or false if one of them cannot be served.
func readHits(hits []cachetable.Hit) (found [][]Result, ok bool) {
	for _, h := range hits {
		in := Arrival{Frame: gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeHit, 1, h.Hops, h.Payload)}
		if found = append(found, in.Read(nil)); in.hit != replayable || len(h.Payload) > gnutella.MaxPayload {
			return nil, false
		}
	}
	return found, true
}

func (s *shard) take(a Copied, found [][]Result, now time.Time) bool {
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
	en.State.active, en.State.relays.bytes, en.State.witnesses = now.Add(-e.rules.Settle).UnixNano(), a.WANBytes, e.witnessesNeeded()
	en.State.asked, en.State.imported = a.Captured.UnixNano(), true
	for i, hit := range a.Hits {
		if !s.store(en, hit, found[i]) {
			return false
		}
	}
	if e.siblings != nil {
		for _, sibling := range a.Siblings[:min(len(a.Siblings), maxSiblings)] {
			notesOf(en).siblings = append(notesOf(en).siblings, e.name(sibling))
		}
	}
	return s.chargeNotes(en)
}

// Gossip gives a policy the other gateways' latest messages, and returns its own.
// ok is false for a policy that has none.
func (e *Engine) Gossip(heard map[string][]byte) (message []byte, ok bool) {
	g, ok := e.shards[0].policy.(policy.Gossiper)
	if ok {
		e.eachShard(func(*shard) { e.guard(func() { message = g.Gossip(heard) }) })
	}
	return message, ok
}
