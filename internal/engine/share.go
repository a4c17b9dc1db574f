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
	maxExports    = 1 << 18 // entries that wait to settle
	maxTombstones = 4096    // neighbors whose purge is remembered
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

// An export is an entry that is published once it has settled, unless it changes after some time.
type export struct {
	entry cachetable.Ref
	at    int64 // Unix nanoseconds
}

func (e *Engine) queueExport(queue *[]export, en *entry) {
	last := len(*queue) - 1
	switch {
	case last >= 0 && (*queue)[last].entry == en.Ref():
		(*queue)[last].at = en.State.lastActivity
	case len(*queue) < maxExports:
		*queue = append(*queue, export{en.Ref(), en.State.lastActivity})
	default:
		e.counters.Unshared++
	}
}

// Harvest returns the answers that have settled since the last call.
func (e *Engine) Harvest(now time.Time) (all []Publication) {
	var some []Publication
	for more := true; more; yield() {
		e.locked(func() { some, more = e.harvestSome(some[:0], now) })
		// This is outside the lock, since a large allocation can be made to help the collector for long.
		all = append(all, some...)
	}
	return all
}

func (e *Engine) harvestSome(some []Publication, now time.Time) (_ []Publication, more bool) {
	const workEach = 4 // beyond the entry's own
	for work := 0; work < cachetable.SliceWork; work++ {
		if len(e.exports) == 0 || now.UnixNano()-e.exports[0].at < int64(e.rules.Settle) {
			return some, false
		}
		next := e.exports[0]
		e.exports = e.exports[1:]
		en := e.table.Resolve(next.entry, now)
		if en != nil && en.State.lastActivity == next.at && e.isShareable(en, now) {
			work += workEach + en.Work()
			e.guard(func() { some = append(some, e.publication(en, now)) })
		}
	}
	return some, true
}

// Reoffer makes every answer with hits due for harvest again, for a store that may have lost them.
func (e *Engine) Reoffer(now time.Time) {
	var entries int
	e.locked(func() { entries = min(e.table.Usage().Entries, maxExports) + len(e.exports) })
	again := make([]export, 0, entries)
	from := 0
	e.inBatches(func() (more bool) {
		from = e.table.Scan(from, now, func(en *entry) {
			if len(en.Hits()) > 0 && !e.isPending(en, now) {
				e.queueExport(&again, en)
			}
		})
		if from != 0 {
			return true
		}
		e.exports = append(again, e.exports[max(len(e.exports)-maxExports, 0):]...)
		return false
	})
}

// isShareable reports whether an entry can be handed to another engine, which knows nothing of its doubts.
func (e *Engine) isShareable(en *entry, now time.Time) bool {
	return e.isReady(en, now) && !en.Outdated() && !e.isInDoubt(en.State.set, now)
}

// isPrivate reports whether a key is for one inside asker, whose address means nothing elsewhere.
func isPrivate(key *cachetable.Key) bool { return !key.Neighbor.Inside && key.Asker.IsValid() }

func sharedOf(en *entry) Shared {
	return Shared{Key: en.Key().Clone(), Hits: slices.Clip(en.Hits()), Captured: en.Captured(), WANBytes: en.State.relays.bytes}
}

func (e *Engine) publication(en *entry, now time.Time) Publication {
	key := en.Key()
	p := Publication{Answers: []Shared{sharedOf(en)}}
	// Another gateway could not tell whether its asker also gets what other neighbors answered.
	if len(e.otherResponders(en)) == 0 && !isPrivate(&key) {
		p.Topics = []string{exactTopic(&key)}
	}
	if c, ok := e.policy.(policy.Cooperator); ok && len(en.Hits()) > 0 {
		var with []cachetable.Key
		p.Topics, with = c.Publishes(key, en.Hits())
		for _, k := range with {
			if other := e.table.Get(k, now); other != nil && other != en && e.isReady(other, now) {
				p.Answers = append(p.Answers, sharedOf(other))
			}
		}
	}
	return p
}

// topicsToAsk returns the topics to ask the fleet about for a query that has missed, or nil.
func (q *query) topicsToAsk() (topics []string) {
	e, key := q.engine, q.asked.Key
	if key.Edition != 0 {
		return nil
	}
	if own := e.table.Get(key, q.now()); own != nil && !isNegative(own) {
		return nil // The local answer is only waiting to settle.
	}
	if !isPrivate(&key) {
		topics = append(topics, exactTopic(&key))
	}
	// A gateway that decides copy by copy publishes a reverse answer under its query's hops.
	if key.Neighbor.Inside && key.Hops == cachetable.Relayed {
		key.Hops = q.asked.Hops
		topics = append(topics, exactTopic(&key))
	}
	if c, ok := e.policy.(policy.Cooperator); ok {
		topics = append(topics, c.Wants(&q.asked)...)
	}
	return topics
}

// addTombstone keeps the fleet from bringing back the answers that a purge has just removed.
func (e *Engine) addTombstone(n cachetable.Neighbor, now time.Time) {
	if e.sharing && e.rules.Purge {
		e.tombstones.Add(n, now)
	}
}

func (e *Engine) wasPurgedSince(n cachetable.Neighbor, captured time.Time) bool {
	if !e.sharing {
		return false
	}
	at, ok := e.tombstones.Peek(n)
	return ok && !captured.After(at)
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
	results, ok := readHits(a.Hits)
	if !ok {
		return false
	}
	// Every answer from an inside servent is to a search from outside, whatever hops its key has.
	// A hit that was overheard has no query, and so no TTL.
	if e.rules.WholeSearches && a.Key.Neighbor.Inside && a.Key.TTL > 0 {
		a.Key.Hops = cachetable.Relayed
	}

	e.mu.Lock()
	defer e.unlock()
	if e.wasPurgedSince(a.Key.Neighbor, a.Captured) || now.Sub(a.Captured) >= e.rules.Lifetime {
		return false
	}
	local := e.table.Get(a.Key, now)
	if local != nil && (!isNegative(local) || e.isReady(local, now)) {
		return false // An import replaces only a negative entry that is not ready yet.
	}
	en := e.addSettledEntry(&a.Key, a.Captured, now)
	if en == nil {
		return false
	}
	en.State.relays.bytes = a.WANBytes
	if len(a.Hits) > 0 || len(a.Siblings) > 0 {
		e.makeOwnSet(en, a.Siblings)
		en.State.set.imported = true
	}
	for i, hit := range a.Hits {
		if !e.addHit(en, hit, results[i]) {
			return false
		}
	}
	return e.table.Holds(en)
}

// readHits returns each hit's results, or false if one of them cannot be served.
func readHits(hits []cachetable.Hit) (results [][]Result, ok bool) {
	for _, h := range hits {
		in := Arrival{Frame: gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeHit, 1, h.Hops, h.Payload)}
		results = append(results, in.Read(nil))
		if in.hit != replayable || len(h.Payload) > gnutella.MaxPayload {
			return nil, false
		}
	}
	return results, true
}

// Gossip gives a policy the other gateways' latest messages, and returns its own.
// ok is false for a policy that has none.
func (e *Engine) Gossip(heard map[string][]byte) (message []byte, ok bool) {
	g, ok := e.policy.(policy.Gossiper)
	if ok {
		e.locked(func() { e.guard(func() { message = g.Gossip(heard) }) })
	}
	return message, ok
}
