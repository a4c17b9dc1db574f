package engine

import (
	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/policy"
)

// These methods make a query the [policy.Cache] of its own decision.

// ifServable returns an entry if it is complete and may answer this query, and else nil. It ends the
// life of an entry that a change of the neighbor's QRP table has made stale.
func (q *query) ifServable(en *entry) *entry {
	if en == nil || !q.engine.isReady(en, q.now()) || isNegative(en) && !q.AllowsSilence() {
		return nil
	}
	if en.Outdated() && !q.neighbor.outlasts(en) {
		q.engine.table.Outlive(en)
		return nil
	}
	return en
}

func (q *query) Find(key cachetable.Key) (policy.Answer, bool) {
	found := q.ifServable(q.engine.table.Get(key, q.now()))
	if found == nil {
		return policy.Answer{}, false
	}
	return policy.Answer{Key: found.Key(), Ref: found.Ref(), Captured: found.Captured(), Hits: found.Hits()}, true
}

func (q *query) Serve(a policy.Answer) {
	if found := q.ifServable(q.engine.table.Resolve(a.Ref, q.now())); found != nil {
		q.reply.parts = append(q.reply.parts, replyPart{found, a.Hits})
	}
}

func (q *query) Guess(a policy.Answer) {
	if q.engine.rules.Recall > 0 {
		q.Serve(a)
		q.reply.isGuess = true
	}
}

func (q *query) CameFrom(n cachetable.Neighbor) bool {
	record := q.engine.inflight.Get(cmt.Key{Neighbor: q.engine.hashOf(n), MUID: q.asked.MUID}, q.now())
	return record != nil && record.isSender
}

func (q *query) AllowsSilence() bool { return q.engine.allowsNegative(q.asked.Hops) }

func (q *query) Evict(key cachetable.Key) {
	if found := q.engine.table.Get(key, q.now()); found != nil {
		q.engine.discard(found)
	}
}
