package engine

import (
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
	"github.com/gwproxy/gwproxy/policy"
)

// The policy proposes a reply. This file checks that it may be served, and then serves it, or has
// the query join a pending answer or miss.

// A reply is what the cache has for a query.
type reply struct {
	parts []replyPart
	// isGuess is set if the policy is not sure that the parts hold for the query.
	isGuess bool
}

// A replyPart is some or all of one entry's hits.
type replyPart struct {
	entry *entry
	hits  []cachetable.Hit
}

func (r *reply) clear() {
	clear(r.parts)
	*r = reply{parts: r.parts[:0]}
}

func (r *reply) setTo(en *entry) {
	r.clear()
	r.parts = append(r.parts, replyPart{en, en.Hits()})
}

// answer turns the policy's action, and the reply that it has proposed, into an outcome.
func (q *query) answer(action policy.Action) Outcome {
	q.fills = action == policy.Learn
	hadParts := len(q.reply.parts) > 0
	q.dropUnreachableParts()
	if slices.ContainsFunc(q.reply.parts, q.isOutOfScope) {
		q.fallBackToOwnEntry()
	}
	if hadParts && len(q.reply.parts) == 0 {
		q.fills = action != policy.Pass
	}
	if q.fills && len(q.reply.parts) == 0 {
		if en := q.insideSearchsEntry(); en != nil {
			q.reply.setTo(en)
			action = policy.Answered
		}
	}
	if !q.replyIsServable() {
		return q.joinOrMiss()
	}

	standsIn := action == policy.Answered || q.fills && q.reply.isGuess && !q.in.SenderBusy
	if !standsIn {
		if !q.reply.isGuess {
			q.sendReply() // The asker gets these hits as well as the neighbor's.
		}
		return Miss
	}
	if q.firstAnsweredOn() != nil && !q.pass().Leader {
		q.sendReply()
		return Duplicate
	}
	if q.in.SenderBusy {
		return Unready
	}
	return q.serveOrRecheck()
}

func (q *query) isForeign(p replyPart) bool { return p.entry.Neighbor() != q.neighbor.ID }

func (q *query) isOwn(p replyPart) bool { return p.entry.Key().Equal(q.key) }

// isExact reports whether the reply is just the query's own entry.
func (q *query) isExact() bool {
	return !q.reply.isGuess && len(q.reply.parts) == 1 && q.isOwn(q.reply.parts[0])
}

// dropUnreachableParts takes the hits that a Push could not follow out of the reply.
func (q *query) dropUnreachableParts() {
	if q.engine.rules.RoutePush {
		q.reply.parts = slices.DeleteFunc(q.reply.parts, func(p replyPart) bool {
			return q.isForeign(p) && !q.engine.canPushFor(p.entry)
		})
	}
}

// isOutOfScope reports whether a part comes from an entry that scopeKey has kept from this query.
func (q *query) isOutOfScope(p replyPart) bool {
	key := p.entry.Key()
	isRemainder := key.Hops == cachetable.Relayed && q.key.Hops != cachetable.Relayed
	lacksAnotherAskersFiles := !key.Neighbor.Inside && key.Asker.IsValid() && key.Asker != q.asker.host.Addr
	return isRemainder || lacksAnotherAskersFiles
}

// fallBackToOwnEntry makes the reply the query's own entry, or nothing if that cannot be served.
func (q *query) fallBackToOwnEntry() {
	q.reply.clear()
	if own := q.ifServable(q.engine.table.Get(q.key, q.now())); own != nil {
		q.reply.setTo(own)
	}
}

// insideSearchsEntry returns what the neighbor answered to the same question from an inside leaf, if
// that can stand in for its answer to a relayed search, and else nil. It is a whole answer, so where
// the neighbors cannot reach each other it is just what the relayed search would draw.
func (q *query) insideSearchsEntry() *entry {
	e := q.engine
	if q.in.From != Inside || q.key.Hops != cachetable.Relayed || e.loops.hasLoops() || !e.rules.has(InsideAnswers) {
		return nil
	}
	if own := e.table.Get(q.key, q.now()); own != nil && !isNegative(own) {
		return nil // The query's own answer is on its way.
	}
	key := q.key
	key.Hops = 1
	return q.ifServable(e.table.Get(key, q.now()))
}

// replyIsServable applies to the whole reply the rules that Find applies to each entry.
func (q *query) replyIsServable() bool {
	if len(q.reply.parts) == 0 {
		return false
	}
	if q.isExact() {
		return true
	}
	bytes := 0
	for _, p := range q.reply.parts {
		for _, hit := range p.hits {
			bytes += len(hit.Payload)
		}
	}
	if bytes > q.engine.rules.AnswerBytes || bytes == 0 && !q.AllowsSilence() {
		return false
	}
	// If the neighbor is known to have an answer that cannot be kept, no other can stand in for it.
	if q.reply.isGuess || slices.ContainsFunc(q.reply.parts, q.isForeign) {
		own := q.engine.table.Get(q.key, q.now())
		return own == nil || !own.Spoiled()
	}
	return true
}

// serve replies in place of the neighbor.
func (q *query) serve() Outcome {
	en, isExact := q.reply.parts[0].entry, q.isExact()
	var follows uint32
	if set := en.State.set; set != nil && isExact {
		follows = set.number
	}
	q.saved = q.savedByReply()
	if !q.sendReply() {
		return Miss
	}
	q.markIntercepted(follows)
	if isExact {
		q.keepInCaseOfStop(en)
	}
	return CacheHit
}

// markIntercepted notes that the cache stands in for the neighbor. follows is the number of the set
// that the search has been decided for, or 0.
func (q *query) markIntercepted(follows uint32) {
	if own := q.ownCopy(); own != nil {
		own.Intercepted = true
		own.Follows = follows
	}
	if q.in.From == Inside {
		q.abortReverseFills()
	}
}

// joinOrMiss is for a query that has no reply to stand in for the neighbor's. If its own answer is
// still coming, the query joins that: it gets the hits so far and those that follow, and goes out
// later only if the answer turns out not to do for it.
func (q *query) joinOrMiss() Outcome {
	en := q.joinableEntry()
	if en == nil {
		return Miss
	}
	q.reply.setTo(en)
	if !q.mayFollow(en.State.set) {
		return Miss
	}
	rules := &q.engine.rules
	if rules.Recall > 0 && q.controller().Assess(q.describeEntry(en), 0, rules.Lifetime) == recall.Unusable {
		return Miss
	}
	if q.resumed == nil && q.firstAnsweredOn() != nil {
		return Duplicate
	}
	q.saved = q.savedByReply()
	q.sendReply()
	if !q.engine.table.Holds(en) {
		return Miss // Its followers have outgrown the cache.
	}
	q.waitOn(en, joined, q.engine.settlesAt(en))
	q.markIntercepted(0)
	return Joined
}

// joinableEntry returns the query's own entry if its answer is pending and there is room to wait.
func (q *query) joinableEntry() *entry {
	e := q.engine
	if !e.rules.Join || !q.fills || q.in.SenderBusy || !q.mayJoin() {
		return nil
	}
	en := e.table.Get(q.asked.Key, q.now())
	switch {
	case en == nil || en.Spoiled() || en.Outdated() || !e.isPending(en, q.now()) || e.isRetired(en.State.set, q.now()):
		return nil
	case isNegative(en) && (!q.AllowsSilence() || q.pass().Leader):
		return nil
	case !hasRoomToWait(en):
		return nil
	}
	return en
}
