package engine

import (
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
	"github.com/gwproxy/gwproxy/policy"
)

// A query is one copy of a search while the engine decides about it. The engine reuses a single one,
// under its lock. It is also the [policy.Cache] that the policy sees.
type query struct {
	engine          *Engine
	link            *Link
	asker, neighbor *end
	in              Arrival
	request
	search *searches.Search
	// resumed is the query's record if it has been delayed before, and else nil.
	resumed *delayedQuery
	// asked is the query as the policy sees it.
	asked policy.Query

	reply reply
	// frames is the driver's buffer for the hits that are served.
	frames []byte

	// These say how the query goes out, if it does.
	onward
	// comparesWith is the reply that its hits are compared with, if hasComparison is set.
	comparesWith  recall.Reply
	hasComparison bool
	// delayed is set once the engine has kept the query.
	delayed bool
	// wants is the topics about which the fleet is to be asked first.
	wants []string
	// saved is how many bytes the reply keeps off the WAN, if the query does not go out.
	saved relayCost
}

// onward is how a query goes on to its neighbor.
type onward struct {
	ttl, edition uint8
	// fills is set if the query's hits are to be recorded.
	fills bool
	// replaces is set if the engine has turned down the entry that is there.
	replaces bool
	// isRecheck is set if the asker has been served too.
	isRecheck bool
}

// handleQuery is the way of a query through the engine.
func (l *Link) handleQuery(in *Arrival, buffer []byte) Verdict {
	e := l.engine
	isCached := e.mode.Caches(in.From)
	var parsed request
	if isCached {
		parsed = l.ends[in.From].parser.parse(l, in)
	}

	e.mu.Lock()
	defer l.unlock()
	l.recordSender(in)
	search := l.searchOf(in)
	if !isCached {
		e.recentTexts.note(l, in)
		e.counters.Queries.From[in.From]++
		l.countForwarded(in)
		return Verdict{Forward: in.Frame, Reply: buffer}
	}

	q := e.beginQuery(l, in, parsed, search)
	q.frames = buffer
	outcome := q.decide()
	if q.wants != nil {
		return Verdict{Reply: buffer, Wants: q.wants}
	}
	v := Verdict{Reply: q.frames, Outcome: outcome, Delayed: q.delayed}
	if outcome.isForwarded() {
		v.Forward = q.onwardFrame()
		q.recordForwarded()
	}
	e.counters.Queries.From[in.From]++
	q.count(outcome)
	return v
}

// searchOf returns the search that a query is a copy of, which may be new. It returns nil for a
// query that ends at the inside servent, and whose search the gateway does not know.
func (l *Link) searchOf(in *Arrival) *searches.Search {
	e, muid := l.engine, in.Frame.MUID()
	search := e.searches.Find(muid, in.At)
	switch {
	case in.From == Inside && search == nil:
		search = e.searches.Begin(muid, l.ends[Outside].hostHash, in.At)
	case in.From == Inside || isLastHop(in):
	case search == nil:
		search = e.searches.Begin(muid, l.ends[Outside].hostHash, in.At)
		search.Path = searches.PathOf(l.id, in.Frame.Hops())
		e.loops.note(true)
	case !search.Path.IsBy(l.id):
		e.loops.note(false)
	}
	return search
}

// beginQuery readies the engine's query for a frame in a cached direction.
func (e *Engine) beginQuery(l *Link, in *Arrival, parsed request, search *searches.Search) *query {
	q := &e.query
	q.reply.clear()
	*q = query{
		engine: e, link: l, asker: &l.ends[in.From], neighbor: &l.ends[in.From.Other()],
		in: *in, request: parsed, search: search, reply: q.reply, onward: onward{ttl: in.Frame.TTL()},
	}
	if q.bypass == Unseen {
		l.scopeKey(&q.key, in.From, search)
	}
	q.asked = policy.Query{
		Key: q.key, MUID: in.Frame.MUID(), Hops: in.Frame.Hops(), Now: in.At,
		Asker: &q.asker.Peer, Neighbor: &q.neighbor.Peer,
	}
	return q
}

func (q *query) now() time.Time { return q.in.At }

// pass returns the state of the search's copies in the query's direction.
func (q *query) pass() *searches.Pass { return &q.search.Passes[q.in.From] }

// decide returns what becomes of the query. It also builds the reply, and says how the query goes out.
func (q *query) decide() Outcome {
	if q.bypass == Unseen {
		q.link.finishOverdueUpdate(q.neighbor, q.now())
		if q.asker.closed || q.neighbor.closed || q.neighbor.stalled || q.neighbor.routes.isUpdating() {
			q.bypass = Unready
		}
	}
	if known := q.link.inflightAt(q.in.From.Other(), &q.in); known != nil {
		return q.decideKnown(known)
	}
	if q.repeatsInterceptedCopy() {
		return Duplicate
	}
	if q.bypass != Unseen {
		return q.bypass
	}
	if q.mustPass() {
		return Miss
	}

	action := q.askPolicy()
	if q.in.MayWait && action != policy.Answered && !q.pass().Leader {
		q.wants = q.topicsToAsk()
	}
	switch {
	case q.wants != nil:
		return Unseen
	case action == policy.Withhold:
		q.engine.policyHasWithheld = true
		return Withheld
	case action == policy.Hold:
		q.reply.clear()
		if q.mayHold() {
			q.hold()
			return Held
		}
		action = policy.Learn
	}
	return q.answer(action)
}

// decideKnown settles a query whose neighbor knows its MUID. The cache can neither learn from such a
// query, nor stand in for the neighbor.
func (q *query) decideKnown(known *inflightQuery) Outcome {
	e := q.engine
	goesFurther := q.in.Frame.TTL() > known.ttl
	if goesFurther {
		// The hits of the two rounds cannot be told apart.
		known.ttl = q.in.Frame.TTL()
		e.abortPendingFill(known, q.now())
		known.entry = cachetable.Ref{}
	}
	if q.bypass != Unseen {
		return q.bypass
	}
	if q.resumed != nil && (!goesFurther || known.isSender) {
		return Duplicate // The neighbor has had the search meanwhile.
	}
	// If this link has just carried the same query, the hits to come are this copy's too.
	en := e.table.Resolve(known.entry, q.now())
	isOnItsWay := en != nil && known.link == q.link.id && !known.aborted && ageOf(en, q.now()) < e.rules.Settle
	if e.rules.Join && isOnItsWay && en.Key().Equal(q.key) {
		return Duplicate
	}
	return Miss
}

// interceptedCopy returns an earlier copy for which the cache has stood in for the same neighbor, and
// whose link is still open. It returns nil if there is none.
func (q *query) interceptedCopy() *searches.Copy {
	if q.search == nil || !q.engine.rules.WholeSearches {
		return nil
	}
	copies := q.search.Copies()
	for i := len(copies) - 1; i >= 0; i-- {
		c := &copies[i]
		if c.Intercepted && c.Neighbor == q.neighbor.peerHash && q.engine.peers.links[c.Link] != nil {
			return c
		}
	}
	return nil
}

// repeatsInterceptedCopy reports whether the neighbor would drop the query, if it had been sent the
// copies that the cache answered. A servent answers a MUID once, however many links bring it.
func (q *query) repeatsInterceptedCopy() bool {
	earlier := q.interceptedCopy()
	return earlier != nil && q.in.Frame.TTL() <= earlier.TTL
}

// mustPass reports whether a query that could be cached has to go out without the policy's say.
func (q *query) mustPass() bool {
	// A search from inside that comes back in is owed a whole answer, and reverse entries hold
	// only remainders.
	isReturning := q.engine.rules.WholeSearches && q.in.From == Outside && !q.search.BeganOutside()
	return isReturning || q.neighbor.peer.Unstable(q.now())
}

func (q *query) askPolicy() policy.Action {
	if q.resumed != nil {
		q.asked.Held = q.now().Sub(q.resumed.since)
	}
	q.asked.Answered = q.search.WasAnswered(q.asker.hostHash)
	action := q.engine.policy.Decide(&q.asked, q)
	q.ttl = q.asked.OnwardTTL()
	q.edition = q.asked.Key.Edition
	return action
}

// canFill reports whether the hits that the query draws would be its whole answer.
func (q *query) canFill() bool { return !q.in.Partial && q.link.isHealthy() }

// onwardFrame returns the query as it goes out.
func (q *query) onwardFrame() gnutella.Frame {
	if q.fills && q.canFill() {
		return q.forFill(q.in.Frame, q.ttl)
	}
	return q.withTTL(q.in.Frame, q.ttl)
}

// recordForwarded is for a query that has gone out. It begins the query's fill, if there is to be one.
func (q *query) recordForwarded() {
	e := q.engine
	mayBeThrottled := q.mayBeThrottled()
	e.recentTexts.note(q.link, &q.in)
	if known := q.link.inflightAt(q.in.From.Other(), &q.in); known != nil {
		q.coverReachedNeighbor(known)
		return
	}
	var record inflightQuery
	if q.search != nil {
		own := q.ownCopy()
		if own != nil {
			own.Intercepted = false
		}
		if q.fills && q.canFill() {
			record = q.beginFill(own, mayBeThrottled)
			record.minSpeed = q.minSpeed
		}
	}
	q.link.recordSent(q.neighbor, q.in.Frame, record, q.now())
}

// ownCopy returns the search's record of the query, which may be new. It returns nil if the search
// has no room for another.
func (q *query) ownCopy() *searches.Copy {
	own := q.search.CopyOn(q.link.id, uint8(q.in.From))
	if own != nil && own.TTL == q.in.Frame.TTL() {
		return own
	}
	// The neighbor would send the hits for a further copy back along the first copy's link.
	asker := q.asker.hostHash
	if first := q.interceptedCopy(); first != nil {
		asker = first.Asker
	}
	return q.search.AddCopy(searches.Copy{
		Neighbor: q.neighbor.peerHash, Asker: asker, Link: q.link.id, From: uint8(q.in.From), TTL: q.in.Frame.TTL(),
	})
}
