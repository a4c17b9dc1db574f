package engine

import (
	"bytes"
	"math"
	"slices"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
)

// This file sends cached hits to askers: an entry's hits so far in a reply, and its later ones as
// they reach its leader.

const (
	// rememberedMUIDs is how many of the MUIDs that it has answered an entry recognises, as in
	// the paper.
	rememberedMUIDs = 10
	// maxFollowers bounds the askers to which one late hit is sent.
	maxFollowers = 256
	// foreignHops is the nearest that another neighbor's hit may claim to be. Hops 0 means the
	// neighbor's own files and hops 1 makes it a push proxy; servents check both, and ban.
	foreignHops = 2
)

// A follower is a query that an entry has answered.
type follower struct {
	muid     gnutella.MUID
	link     uint32
	minSpeed uint16
	hops     uint8
	// leaders is from how many more leaders it gets late hits. That starts at two: the entry's own,
	// and the recheck that may replace that one while its hits are still coming.
	leaders uint8
}

// A followerRing holds an entry's latest followers.
type followerRing struct {
	all    []follower
	oldest int // the index in all
}

func (r *followerRing) bytes() int { return cap(r.all) * int(unsafe.Sizeof(follower{})) }

// at returns the nth follower, from the oldest.
func (r *followerRing) at(n int) *follower { return &r.all[(r.oldest+n)%len(r.all)] }

// add remembers a follower. It takes the place of the oldest, unless the ring is smaller than size.
func (r *followerRing) add(f follower, size int) {
	if len(r.all) == 1 { // Most entries that are used at all are used once.
		r.all = slices.Grow(r.all, rememberedMUIDs-1)
	}
	if len(r.all) < size && r.oldest == 0 {
		r.all = append(r.all, f)
		return
	}
	r.all[r.oldest] = f
	r.oldest = (r.oldest + 1) % len(r.all)
}

// forNextLeader returns the followers that get late hits from the leader of an entry's successor.
func (r *followerRing) forNextLeader() (next followerRing) {
	for n := range r.all {
		if f := *r.at(n); f.leaders > 1 {
			f.leaders--
			next.all = append(next.all, f)
		}
	}
	return next
}

// answeredOn returns the link on which an entry has lately answered a MUID, or nil. If that link has
// closed, the answer may have been lost with it, and so does not count.
func (e *Engine) answeredOn(en *entry, muid gnutella.MUID) *Link {
	if en.State.extra == nil {
		return nil
	}
	ring := &en.State.extra.followers
	for n := len(ring.all) - 1; n >= max(len(ring.all)-rememberedMUIDs, 0); n-- {
		if f := ring.at(n); f.muid == muid {
			return e.peers.links[f.link]
		}
	}
	return nil
}

// firstAnsweredOn returns the link on which some of the reply has answered the query's MUID, or nil.
func (q *query) firstAnsweredOn() *Link {
	for _, p := range q.reply.parts {
		if l := q.engine.answeredOn(p.entry, q.asked.MUID); l != nil {
			return l
		}
	}
	return nil
}

// sendReply gives the asker the hits of the reply that it has not had, and reports whether they
// could all be sent.
func (q *query) sendReply() (ok bool) {
	e := q.engine
	if q.in.SenderBusy {
		return false
	}
	// The paper serves each copy what its neighbor returned, whatever the asker has had.
	isAsInThePaper := q.isExact() && !e.rules.WholeSearches && !e.rules.Join && !e.rules.Rechecks
	if !isAsInThePaper {
		q.pass().DropsRepeats = true
	}
	isRepeat := q.resumed == nil && q.firstAnsweredOn() != nil
	if isRepeat {
		// All that a repeat can still be owed is its own neighbor's hits that need a Push, if the
		// first copy went to another neighbor and Pushes are not routed.
		q.reply.parts = slices.DeleteFunc(q.reply.parts, func(p replyPart) bool {
			first := e.answeredOn(p.entry, q.asked.MUID)
			return e.rules.RoutePush || q.isForeign(p) || first == nil || first.ends[q.in.From.Other()].ID == q.neighbor.ID
		})
	}
	q.ownCopy()
	to := recipient{link: q.link, side: q.in.From, search: q.search}
	ok = true
	for _, p := range q.reply.parts {
		to.follower = q.addFollower(p.entry)
		for _, hit := range p.hits {
			if isRepeat && !needsPush(hit) {
				continue
			}
			if q.resumed == nil {
				q.frames = to.appendHit(q.frames, hit, p.entry.Neighbor(), q.now())
			} else if !to.trySendHit(hit, p.entry.Neighbor(), q.now()) {
				ok = false
			}
		}
	}
	for _, p := range q.reply.parts {
		e.updateSize(p.entry)
	}
	return ok
}

// addFollower makes the query a follower of an entry, unless it is one already.
func (q *query) addFollower(en *entry) follower {
	e, key := q.engine, en.Key()
	f := follower{muid: q.asked.MUID, link: q.link.id, minSpeed: q.minSpeed, hops: q.asked.Hops}
	// A policy may have served only the hits that match another text, and a recheck draws its own.
	isSameQuestion := key.Neighbor.Inside == q.neighbor.ID.Inside && bytes.Equal(key.Text, q.key.Text)
	if isSameQuestion && !q.isRecheck {
		f.leaders = 2
	}
	hasJoined := q.resumed != nil && q.resumed.hasJoined(en)
	if hasJoined || e.answeredOn(en, f.muid) == q.link {
		return f
	}
	size := rememberedMUIDs
	if e.rules.Join && ageOf(en, q.now()) < searches.MaxAge {
		size = maxFollowers // The leader can still draw hits.
	}
	extraOf(en).followers.add(f, size)
	return f
}

// passOn gives a hit that has reached an entry's leader to the entry's followers.
func (e *Engine) passOn(en *entry, hit cachetable.Hit, leader gnutella.MUID, now time.Time) {
	x := en.State.extra
	if x == nil || !e.rules.Join {
		return
	}
	origin := en.Neighbor()
	for n := range x.followers.all {
		to := recipient{follower: *x.followers.at(n), side: sideOf(origin).Other()}
		if to.follower.leaders == 0 || to.follower.muid == leader {
			continue
		}
		to.link = e.peers.links[to.follower.link]
		to.search = e.searches.Find(to.follower.muid, now)
		if to.link != nil && to.link.send != nil && to.search != nil && !to.search.Stopped {
			to.trySendHit(hit, origin, now) // One that has joined is sent it again when its wait ends.
		}
	}
}

// A recipient is a follower on its link.
type recipient struct {
	follower follower
	link     *Link
	side     Side // of the asker
	search   *searches.Search
}

// appendHit appends a cached hit from a neighbor to a reply, unless the recipient is not to get it.
func (r *recipient) appendHit(dst []byte, hit cachetable.Hit, origin cachetable.Neighbor, now time.Time) []byte {
	grown, results := r.encode(dst, hit, origin)
	if len(grown) > len(dst) {
		r.recordSent(results, origin, now)
	}
	return grown
}

// trySendHit is like appendHit, but uses the link's SendFunc. It reports false if that has no room.
func (r *recipient) trySendHit(hit cachetable.Hit, origin cachetable.Neighbor, now time.Time) (ok bool) {
	e := r.link.engine
	var results []Result
	e.frame, results = r.encode(e.frame[:0], hit, origin)
	if len(e.frame) == 0 {
		return true
	}
	if !r.link.send(r.side, e.frame) {
		return false
	}
	r.recordSent(results, origin, now)
	return true
}

// encode appends a hit's frame if the recipient is to get it, and returns the hit's results too.
func (r *recipient) encode(dst []byte, hit cachetable.Hit, origin cachetable.Neighbor) ([]byte, []Result) {
	e, neighbor := r.link.engine, &r.link.ends[r.side.Other()]
	if !fastEnough(hit.Payload, r.follower.minSpeed) {
		return dst, nil
	}
	if origin != neighbor.ID {
		if !e.rules.RoutePush && needsPush(hit) {
			return dst, nil
		}
		e.addPushRoute(neighbor, hit, origin)
		hit.Hops = max(hit.Hops, foreignHops)
	}
	results := e.resultsOf(hit)
	if r.link.hasHadAll(r.search, r.side, results) {
		return dst, nil
	}
	return gnutella.AppendFrame(dst, r.follower.muid, gnutella.TypeHit, replyTTL(r.follower.hops), hit.Hops, hit.Payload), results
}

func (r *recipient) recordSent(results []Result, origin cachetable.Neighbor, now time.Time) {
	r.link.engine.counters.Hits.To[r.side]++
	// Only the neighbor's own results are any that the asker would have got from it.
	isOwn := origin == r.link.ends[r.side.Other()].ID
	if isOwn {
		r.link.engine.counters.Results += uint64(len(results))
	}
	r.link.recordDelivered(r.search, r.side, results, isOwn, now)
}

// deliveredTo names the results that the asker on one side of the link has had for a search.
func (l *Link) deliveredTo(search *searches.Search, side Side) searches.List {
	if own := search.CopyOn(l.id, uint8(side)); own != nil {
		return searches.DeliveredTo(own.Asker)
	}
	return searches.DeliveredTo(l.ends[side].hostHash)
}

// hasHadAll reports whether a hit is to be dropped, because its asker has had all of its results.
func (l *Link) hasHadAll(search *searches.Search, side Side, results []Result) bool {
	return search.Passes[side].DropsRepeats && len(results) > 0 && search.Lacks(l.deliveredTo(search, side), results) == 0
}

// recordDelivered notes the results that the asker on one side gets. If isCounted is set, those that
// are new count towards the recall, and recordDelivered returns their number.
func (l *Link) recordDelivered(search *searches.Search, side Side, results []Result, isCounted bool, now time.Time) (counted int) {
	e, neighbor := l.engine, &l.ends[side.Other()]
	if len(results) == 0 {
		return 0
	}
	list := l.deliveredTo(search, side)
	if c := e.controllerOf(search); c != nil && isCounted && !neighbor.peer.Unstable(now) {
		for _, r := range results {
			// A result that a servent relays crosses the gateway twice, but is only one result.
			if !search.Has(list, r) && !search.Has(searches.DeliveredTo(neighbor.hostHash), r) {
				counted++
			}
		}
		c.Delivered(counted)
		neighbor.peer.counted[originOf(search)] += counted
	}
	search.Add(list, results...)
	search.MarkAnswered(l.ends[side].hostHash)
	return counted
}

func resultCount(hit cachetable.Hit) int { return int(hit.Payload[0]) }

// replyTTL carries a hit back over a query's hops, with the one to spare that gtk-gnutella needs to
// pass it to an ultrapeer.
func replyTTL(queryHops uint8) uint8 { return uint8(min(int(queryHops)+2, math.MaxUint8)) }
