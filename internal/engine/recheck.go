package engine

import (
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
)

// A recheck is a search that is served from an answer set and goes out too, as the leader of the
// next set. The old set stays until the recheck's first hit. So it goes on being served meanwhile,
// and a recheck that some servent drops does not leave the cache without an answer.

// emptyRechecksToVanish is how many rechecks must draw nothing before a set's files are taken to
// have gone.
const emptyRechecksToVanish = 2

// rechecks reports whether an earlier copy of the search has gone out to recheck a set.
func (q *query) rechecks(set *answerSet) bool {
	return slices.ContainsFunc(q.search.Copies(), func(c searches.Copy) bool { return c.Rechecks == set.number })
}

// beginRecheck is for a query that goes out while its entry stays.
func (q *query) beginRecheck(en *entry, own *searches.Copy) {
	set := en.State.set
	isFirstCopy := !q.rechecks(set)
	q.succeed(en, own)
	own.Rechecks = set.number
	if !isFirstCopy {
		return
	}
	set.schedule.Restart()
	// A servent drops a text that it has just seen, so rechecks count only if they are some time apart.
	if q.now().UnixNano()-set.lastRecheck >= int64(q.engine.rules.Settle) {
		set.emptyRechecks++
		set.lastRecheck = q.now().UnixNano()
	}
}

// hasVanished reports whether a set's rechecks have come back empty. Without a settling time, there
// is no telling when a recheck has come back.
func (e *Engine) hasVanished(set *answerSet, now time.Time) bool {
	settle := int64(e.rules.Settle)
	return set.emptyRechecks >= emptyRechecksToVanish && settle > 0 && now.UnixNano()-set.lastRecheck >= settle
}

// replaceRechecked is for a search that has drawn a hit. It gives one of the search's copies a new
// entry, in place of the one that the copy has been rechecking.
func (h *hit) replaceRechecked(c *searches.Copy) {
	e, now := h.engine, h.in.At
	old := e.table.Resolve(c.Fills, now)
	record := e.inflight.Get(cmt.Key{Neighbor: c.Neighbor, MUID: h.in.Frame.MUID()}, now)
	isStillAsked := record != nil && record.entry == c.Fills && !record.aborted
	c.Rechecks = 0
	c.Fills = cachetable.Ref{}
	if old == nil {
		return
	}
	key, words := old.Key().Clone(), old.State.words
	asked := time.Unix(0, old.State.set.lastRecheck)
	// The old entry's leader can no longer pass on its late hits, so the new one takes that over.
	var followers followerRing
	if old.State.extra != nil && ageOf(old, now) < 2*e.longestPause() {
		followers = old.State.extra.followers.forNextLeader()
	}
	e.supersede(old)
	if !isStillAsked {
		return
	}
	fresh := e.addEntry(&key, now)
	if fresh == nil {
		return
	}
	fresh.State.lastForwarded = asked.UnixNano()
	fresh.State.path = h.search.Path
	fresh.State.words = words
	e.restartSettling(fresh, now)
	c.Fills = fresh.Ref()
	record.entry = c.Fills
	if len(followers.all) > 0 {
		extraOf(fresh).followers = followers
		e.updateSize(fresh)
	}
}
