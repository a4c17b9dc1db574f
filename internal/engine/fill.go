package engine

import (
	"math"
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
)

// A fill is a forwarded query whose hits are recorded in an entry. Whenever the cache had an answer
// for that query, live or expired, the hits are also compared with it, which shows what such
// answers lack.

// beginFill finds or makes the entry that takes the query's hits, and returns the query's record for
// the miss table. own is the search's record of the query, or nil if it has none.
func (q *query) beginFill(own *searches.Copy, mayBeThrottled bool) inflightQuery {
	e := q.engine
	if own == nil {
		return inflightQuery{}
	}
	q.key.Edition = q.edition
	// To turn down a reply with hits is to decide for the whole search.
	if q.hasComparison && q.comparesWith.Results > 0 && e.rules.WholeSearches {
		q.pass().Leader = true
	}
	en := e.table.Latest(q.key, q.now())
	switch {
	case en == nil:
		q.compare(own)
		en = q.addEntry()
	case en.State.set == nil:
		en = q.refillNegative(en, own)
	case !q.mayReplace(en):
		return inflightQuery{}
	case q.isRecheck && !q.hasDrawnHit() && !en.Outlived() && !e.isRetired(en.State.set, q.now()):
		q.beginRecheck(en, own)
	default:
		q.succeed(en, own)
		e.supersede(en)
		en = q.addEntry()
	}
	if en == nil {
		return inflightQuery{}
	}

	own.Fills = en.Ref()
	// A popular text from outside is nearly always passing by in some other search too, and its
	// answer is only a remainder anyway.
	if mayBeThrottled && !q.search.BeganOutside() {
		q.pass().MayBeThrottled = true
	}
	if q.hasDrawnHit() {
		e.gatherSet(q.asked.MUID, q.search.Copies(), q.in.From, q.pass(), q.now())
	}
	record := inflightQuery{entry: own.Fills, tag: tagOf(q.asked.MUID), class: recall.ClassOf(&q.key)}
	if c := q.controller(); c != nil {
		c.Asked(record.class)
	}
	return record
}

// coverReachedNeighbor is for a query whose neighbor knows its MUID. If that is because an earlier copy
// of an inside search has come back through the neighbor, the neighbor's hits are already in the
// search's answer. It then gets an empty entry in the answer set. Otherwise every follower's copy to
// it would go out, and reach the whole network again.
func (q *query) coverReachedNeighbor(known *inflightQuery) {
	e := q.engine
	if !e.rules.WholeSearches || q.bypass != Unseen || q.search.BeganOutside() || !known.isSender || q.in.From != Inside {
		return
	}
	// The neighbor is covered only if the network's whole answer is being recorded.
	isFilling := func(c searches.Copy) bool { return c.Fills != (cachetable.Ref{}) }
	isServed := func(c searches.Copy) bool { return c.Intercepted }
	if !slices.ContainsFunc(q.search.Copies(), isFilling) || slices.ContainsFunc(q.search.Copies(), isServed) {
		return
	}
	own := q.ownCopy()
	en := e.table.Get(q.key, q.now())
	switch {
	case own == nil:
		return
	case en == nil:
		en = q.addEntry()
		if en == nil {
			return
		}
		en.State.confirmations = 0 // Without hits from the other copies, it shows nothing.
	case en.State.set != nil && q.rechecks(en.State.set):
		own.Rechecks = en.State.set.number
	default:
		return
	}
	own.Fills = en.Ref()
	known.entry = own.Fills
	known.tag = tagOf(q.asked.MUID)
	if q.hasDrawnHit() {
		e.gatherSet(q.asked.MUID, q.search.Copies(), q.in.From, q.pass(), q.now())
	}
}

// hasDrawnHit reports whether an earlier copy of the search has drawn a hit, so that the search has
// an answer set.
func (q *query) hasDrawnHit() bool {
	drewHit := func(c searches.Copy) bool { return c.DrewHit && Side(c.From) == q.in.From }
	return q.engine.rules.WholeSearches && slices.ContainsFunc(q.search.Copies(), drewHit)
}

// addEntry returns a new entry for the query, or nil if there is no room.
func (q *query) addEntry() *entry {
	e := q.engine
	en := e.addEntry(&q.key, q.now())
	if en == nil {
		return nil
	}
	// If a policy has inferred that there is nothing, that counts as the first confirmation.
	if q.isRecheck && q.comparesWith.Results == 0 {
		en.State.confirmations = e.confirmationsNeeded() - 1
	}
	q.recordAsked(en)
	e.restartSettling(en, q.now())
	return en
}

// recordAsked notes that the neighbor is asked about an entry, which may confirm that it is negative.
func (q *query) recordAsked(en *entry) {
	en.State.lastForwarded = q.now().UnixNano()
	en.State.path = q.search.Path
	en.State.words, _ = q.neighbor.words(&q.key)
	if q.engine.isUnconfirmed(en) && q.AllowsSilence() {
		en.State.confirmations++
		q.engine.restartSettling(en, q.now())
	}
}

// refillNegative is for a query whose entry is negative, live or expired. It returns the entry to fill.
// Several queries can fill a negative entry at once, and the first to draw a hit gets it.
func (q *query) refillNegative(en *entry, own *searches.Copy) *entry {
	e := q.engine
	isSettled := !e.isPending(en, q.now())
	if !q.hasComparison && isSettled && en.State.confirmations > 0 {
		q.comparesWith = q.describeEntry(en)
		q.hasComparison = true
	}
	q.compare(own)

	if en.Outlived() {
		fresh := q.addEntry()
		if fresh != nil && e.rules.Recall > 0 && q.AllowsSilence() {
			fresh.State.confirmations = e.confirmationsNeeded() // The expired entry was the first.
		}
		return fresh
	}
	// A servent drops a text that it has just seen, so confirmations must be some time apart.
	isTooSoon := en.State.confirmations > 0 && ageOf(en, q.now()) < e.rules.Settle
	if isTooSoon || !q.AllowsSilence() && en.State.confirmations > 0 {
		return en
	}
	if e.rules.Recall > 0 && isSettled {
		// The entry now stands or falls by this query.
		e.table.Renew(en, q.now())
		if !q.isRecheck {
			en.State.confirmations = min(en.State.confirmations, e.confirmationsNeeded()-1)
		}
	}
	q.recordAsked(en)
	return en
}

// mayReplace reports whether the query may take the place of an entry that belongs to a set.
func (q *query) mayReplace(en *entry) bool {
	e := q.engine
	if en.Outlived() || e.isRetired(en.State.set, q.now()) {
		return true
	}
	// Queries that each replaced a pending answer would never let one settle.
	return !en.Spoiled() && !e.isPending(en, q.now()) && (q.replaces || q.pass().Leader)
}

// succeed makes the query's search the leader of the set that follows an entry's set.
func (q *query) succeed(en *entry, own *searches.Copy) {
	e, old, pass := q.engine, en.State.set, q.pass()
	// A set that was cut short or purged is not worth comparing with, and none is compared twice.
	isPredecessor := !old.hasSuccessor && (en.Outlived() || !old.retired || old.why == cachetable.Expired)
	if !isPredecessor || q.rechecks(old) {
		q.compare(own)
		return
	}
	if !q.hasComparison && !e.isInDoubt(old, q.now()) && e.reachesResponders(q.asker, old, nil) {
		q.comparesWith = q.describeEntry(en)
		q.hasComparison = true
	}
	pass.Leader = e.rules.WholeSearches
	q.compare(own)
	q.expectSet(old)
	pass.IsConfirmation = e.isInDoubt(old, q.now()) && !en.Outlived()
	if pass.Replaced == 0 {
		pass.Schedule = old.schedule
		pass.Schedule.Restart()
		pass.Schedule.Agree()
	}
	pass.ReplacedTook = max(pass.ReplacedTook, old.took)
	pass.Replaced = uint16(min(int(pass.Replaced)+old.results.Len(), math.MaxUint16))
}

// compare begins the query's comparison, if it has one. A leader's copies share one comparison with
// the hits that the cache had, and any other is for one copy alone.
func (q *query) compare(own *searches.Copy) {
	c := q.controller()
	if c == nil || !q.hasComparison {
		return
	}
	comparison := &own.Comparison
	if q.pass().Leader && q.comparesWith.Results > 0 {
		comparison = &q.pass().Comparison
	}
	if comparison.Bucket == recall.NoBucket {
		q.engine.counters.Comparisons++
	}
	c.Compare(comparison, q.comparesWith)
}

// expectReply notes the reply's results, so that a comparison does not count them as missing.
func (q *query) expectReply() {
	for _, p := range q.reply.parts {
		for _, hit := range p.hits {
			q.search.Add(searches.Expected(uint8(q.in.From)), q.engine.resultsOf(hit)...)
		}
	}
}

// expectSet does the same for the results of a set.
func (q *query) expectSet(set *answerSet) {
	for r := range set.results.All() {
		q.search.Add(searches.Expected(uint8(q.in.From)), r)
	}
}

// abortReverseFills is for a query that an inside servent relays, and that the cache answers. What
// the servent sends back is then no longer the network's answer. An entry made of that would be
// older than it seems, and a comparison with it would hide what has changed.
func (q *query) abortReverseFills() {
	e, c := q.engine, q.controller()
	copies := q.search.Copies()
	for i := range copies {
		inbound := &copies[i]
		if Side(inbound.From) != Outside {
			continue
		}
		if en := e.table.Resolve(inbound.Fills, q.now()); en != nil && isFilledBy(en, q.asked.MUID) {
			e.discard(en)
		}
		inbound.Fills = cachetable.Ref{}
		if c != nil {
			c.Cancel(&inbound.Comparison)
			c.Cancel(&q.search.Passes[Outside].Comparison)
		}
	}
}
