package engine

import (
	"slices"

	"github.com/gwproxy/gwproxy/internal/engine/recall"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
)

// This file decides whether a reply is trusted. For an answer set that is decided once, at the first
// copy of a search that meets the set. The search then either follows the set or replaces it.

// serveOrRecheck lets the reply stand in for the neighbor's answer if it is trusted.
func (q *query) serveOrRecheck() Outcome {
	// If an earlier copy has met the same set, the search has been decided.
	if set := q.reply.parts[0].entry.State.set; set != nil && q.isExact() {
		if q.follows(set) {
			return q.serve()
		}
		if q.engine.rules.WholeSearches && q.rechecks(set) {
			return q.recheck()
		}
	}
	a := q.assess()
	if a.confidence != recall.Usable && !q.isExact() {
		if own := q.ifServable(q.engine.table.Get(q.key, q.now())); own != nil {
			q.reply.setTo(own)
			return q.serveOrRecheck()
		}
	}
	defer q.engine.updateSize(a.entry)

	mayRecheck := q.engine.rules.Rechecks && q.canFill() && a.confidence != recall.Unusable
	if mayRecheck && !q.hasJoined() { // A query that has joined has had the hits as they came.
		a.schedule.RecordUse(a.stats.Results == 0)
	}
	standsIn := a.confidence == recall.Usable
	if mayRecheck {
		standsIn = !q.needsRecheck(&a)
	}
	if standsIn {
		a.schedule.Risk = a.risk
		if c := q.controller(); c != nil {
			c.Served(a.stats)
		}
		return q.serve()
	}

	q.fills = true
	q.replaces = true
	q.comparesWith = a.stats
	q.hasComparison = a.isWhole && !a.isInDoubt
	q.expectReply()
	if !mayRecheck {
		return q.joinOrMiss()
	}
	if a.entry.State.set == nil || !q.isExact() { // The schedule of a set goes on in its successor.
		a.schedule.Restart()
		a.schedule.Agree()
	}
	return q.recheck()
}

// recheck serves the reply, and has the query go out too.
func (q *query) recheck() Outcome {
	q.fills = true
	q.replaces = true
	q.isRecheck = true
	q.sendReply()
	return Rechecked
}

// needsRecheck reports whether a query that can be served must go out too.
func (q *query) needsRecheck(a *assessment) bool {
	switch {
	case a.isInDoubt && a.entry.State.set.replaced == 0:
		return true // Nothing at all speaks for this answer yet.
	case q.isLeafsRepeat():
		return false // The ultrapeer would drop the query, and its silence would replace a good answer.
	case a.isInDoubt || a.confidence == recall.NeedsRecheck:
		return true
	}
	// A routine recheck waits for a query that no servent is likely to drop.
	return q.engine.rules.has(RoutineRechecks) && a.schedule.Due(a.stats.Results == 0) && !q.mayBeThrottled()
}

// follows reports whether an earlier copy of the search has been served from a set.
func (q *query) follows(set *answerSet) bool {
	return slices.ContainsFunc(q.search.Copies(), func(c searches.Copy) bool { return c.Follows == set.number })
}

// mayFollow reports whether the query can be served from a set, which may be nil.
func (q *query) mayFollow(set *answerSet) bool {
	if set == nil || !q.engine.rules.WholeSearches {
		return true
	}
	return q.follows(set) || !q.pass().Leader && q.engine.reachesResponders(q.asker, set, q.reply.parts)
}

// An assessment says how far a reply can be trusted.
type assessment struct {
	confidence recall.Confidence
	// isWhole is false if the reply lacks a part of this asker's answer, however fresh it is.
	isWhole bool
	// isInDoubt is set if the reply's set must be confirmed first.
	isInDoubt bool
	stats     recall.Reply
	// entry is the one whose use is counted, in schedule. The caller must update its size.
	entry    *entry
	schedule *recall.Schedule
	// risk is the schedule's, with this reply included.
	risk float32
}

func (q *query) assess() assessment {
	parts := q.reply.parts
	a := assessment{entry: parts[max(slices.IndexFunc(parts, q.isOwn), 0)].entry, stats: q.describeReply()}
	switch set := a.entry.State.set; {
	case !q.isExact():
		a.schedule = &extraOf(a.entry).inferred
	case set == nil:
		a.schedule = &extraOf(a.entry).negative
	default:
		a.schedule = &set.schedule
		a.isInDoubt = q.engine.isInDoubt(set, q.now())
	}
	a.isWhole = !slices.ContainsFunc(parts, func(p replyPart) bool {
		if q.isForeign(p) {
			return q.pass().Leader
		}
		return !q.mayFollow(p.entry.State.set)
	})
	switch rules := &q.engine.rules; {
	case !a.isWhole:
		a.confidence = recall.Unusable
	case rules.Recall == 0:
		a.confidence = recall.Usable
	default:
		a.risk = a.schedule.Risk + q.controller().Risk(a.stats)
		a.confidence = q.controller().Assess(a.stats, a.risk, rules.Lifetime)
	}
	return a
}

// describeReply returns what the recall controller needs to know of the reply.
func (q *query) describeReply() recall.Reply {
	if q.isExact() {
		return q.describeEntry(q.reply.parts[0].entry)
	}
	stats := recall.Reply{Basis: recall.Inferred, Class: recall.ClassOf(&q.key)}
	if q.reply.isGuess {
		stats.Basis = recall.Guessed
	}
	for _, p := range q.reply.parts {
		stats.Age = max(stats.Age, ageOf(p.entry, q.now()))
		for _, hit := range p.hits {
			stats.Results += resultCount(hit)
		}
	}
	return stats
}

// describeEntry is like describeReply for the query's own entry, which stands for its whole set.
func (q *query) describeEntry(en *entry) recall.Reply {
	e := q.engine
	stats := recall.Reply{Basis: recall.Exact, Class: recall.ClassOf(&q.key), Age: ageOf(en, q.now())}
	if set := en.State.set; set != nil {
		stats.Results = set.results.Len()
	}
	isOtherPath := en.State.path != q.search.Path
	// Where there are loops, what an inside servent relays back depends on races between the paths.
	dependsOnLoops := isOtherPath || q.in.From == Outside
	switch {
	case dependsOnLoops && e.loops.hasLoops() && e.rules.has(LoopDetection):
		stats.Basis = recall.Guessed
	case en.State.set == nil && en.State.confirmations < e.confirmationsNeeded():
		stats.Basis = recall.Unconfirmed
	case isOtherPath:
		stats.Basis = recall.OtherPath
	}
	return stats
}

// controller returns the recall controller for the query's search, or nil if there is none.
func (q *query) controller() *recall.Controller { return q.engine.controllerOf(q.search) }

func (e *Engine) controllerOf(search *searches.Search) *recall.Controller {
	return e.controllers[originOf(search)]
}

// originOf returns the side on which a search began.
func originOf(search *searches.Search) Side {
	if search.BeganOutside() {
		return Outside
	}
	return Inside
}
