package engine

import (
	"slices"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
)

// An answerSet is the entries that one search, its leader, has filled.
//
// A host answers only the first copy of a search that reaches it. So what one neighbor returns
// depends on which other copies went out, and only the union of the entries is a whole answer.
// Another search therefore either follows a set, and all its copies are served from the set's
// entries, or it replaces the set, and all its copies go out. The entries leave the cache together.
//
// A set is made at its leader's first hit. A search that draws none has nothing to split, so its
// entries stay negative entries, each of which stands alone.
type answerSet struct {
	number  uint32 // which tells it from the engine's other sets; never 0
	members []cachetable.Ref
	// responders has the hashes of the neighbors that sent the leader a hit.
	responders []uint64
	// results is the union of the members' results.
	results searches.ResultSet
	// captured is when the leader's first copy went out, in Unix nanoseconds.
	captured int64
	schedule recall.Schedule

	// replaced is how many results the sets had that this one replaced, and added is how many of
	// this one's results those lacked.
	replaced, added int
	// took is how long after its capture the set's latest hit came, and replacedTook the same for
	// the sets that it replaced.
	took, replacedTook time.Duration
	// mayBeThrottled is set if a servent may have dropped one of the leader's copies as a repeat.
	mayBeThrottled bool
	// isConfirmation is set if the set has replaced one that was in doubt.
	isConfirmation bool
	imported       bool // another gateway or an earlier process has learned it

	// emptyRechecks counts the rechecks that have drawn no hit so far, and lastRecheck is when the
	// latest went out, in Unix nanoseconds.
	emptyRechecks int
	lastRecheck   int64

	// retired is set once the set may no longer be served, and why is the reason.
	retired bool
	why     cachetable.Reason
	// hasSuccessor is set once a search has gone out to replace the set.
	hasSuccessor bool
}

func (e *Engine) newSet(captured time.Time) *answerSet {
	e.lastSet = max(e.lastSet+1, 1)
	return &answerSet{number: e.lastSet, captured: captured.UnixNano()}
}

// bytes returns the set's memory. It is charged to the members that made it grow.
func (s *answerSet) bytes() int {
	const word = 8
	return int(unsafe.Sizeof(*s)) + word*(cap(s.members)+cap(s.responders)) + s.results.Bytes()
}

// addResults returns by how many bytes the set has grown.
func (s *answerSet) addResults(results []Result) (grown int) {
	before := s.bytes()
	for _, r := range results {
		s.results.Add(r)
	}
	return s.bytes() - before
}

// isInDoubt reports whether a set must be confirmed by another search before it stands in for the
// network, because there is a sign that its leader got only a part of the answer.
func (e *Engine) isInDoubt(set *answerSet, now time.Time) bool {
	if set == nil || !e.rules.Rechecks || !e.rules.has(Doubts) {
		return false
	}
	size := set.results.Len()
	gone := set.replaced - (size - set.added)
	switch {
	case set.replaced == 0:
		return set.mayBeThrottled
	case 2*set.added > size:
		return true // Most of it is new, as when a servent picks its results at random.
	case now.UnixNano()-set.captured < int64(set.replacedTook):
		return false // The results that seem to have gone may only be slow.
	case set.mayBeThrottled:
		return gone > 0
	}
	// Where hosts come and go, about as many results are new as have gone. If far more have gone,
	// it takes a second search to tell deleted files from a copy that was dropped on the way.
	return gone > 2*set.added && !set.isConfirmation
}

// tagOf shortens a MUID for [entryState.leader]. It has no seed, so that replays never vary.
func tagOf(muid gnutella.MUID) uint16 { return uint16(xxhash.Sum64(muid[:])) }

// isFilledBy reports whether an entry takes the hits of a search.
func isFilledBy(en *entry, muid gnutella.MUID) bool {
	return en.State.set == nil || en.State.leader == tagOf(muid)
}

// gatherSet puts the entries that some copies of a search are filling into the search's answer set,
// which it makes if there is none yet. At least one of the copies has drawn a hit.
func (e *Engine) gatherSet(muid gnutella.MUID, copies []searches.Copy, from Side, pass *searches.Pass, now time.Time) {
	var room [searches.MaxCopies]*entry
	unbound := room[:0]
	var set *answerSet
	for _, c := range copies {
		en := e.table.Resolve(c.Fills, now)
		switch {
		case en == nil || Side(c.From) != from:
		case en.State.set == nil:
			unbound = append(unbound, en)
		case isFilledBy(en, muid) && !en.State.set.retired:
			set = en.State.set
		}
	}
	if set == nil && len(unbound) == 0 {
		return
	}
	charged := 0
	if set == nil {
		set = e.newSet(now)
		set.schedule = pass.Schedule
	} else {
		charged = set.bytes()
	}
	set.replaced = int(pass.Replaced)
	set.isConfirmation = pass.IsConfirmation
	set.replacedTook = pass.ReplacedTook
	set.mayBeThrottled = pass.MayBeThrottled
	for _, c := range copies {
		if c.DrewHit && Side(c.From) == from && !slices.Contains(set.responders, c.Neighbor) {
			set.responders = append(set.responders, c.Neighbor)
		}
	}
	for _, en := range unbound {
		// A negative entry that was being rechecked begins a new life in the set.
		e.table.Renew(en, time.Unix(0, en.State.lastForwarded))
		en.State.set = set
		en.State.leader = tagOf(muid)
		set.members = append(set.members, en.Ref())
		set.captured = min(set.captured, en.Captured().UnixNano())
	}
	payer := e.table.Resolve(set.members[len(set.members)-1], now)
	if payer != nil {
		e.table.Charge(payer, set.bytes()-charged)
	}
}

// makeOwnSet gives an entry that no search here has filled a set of its own. responders are the other
// neighbors that answered the same search.
func (e *Engine) makeOwnSet(en *entry, responders []cachetable.Neighbor) {
	set := e.newSet(en.Captured())
	set.members = []cachetable.Ref{en.Ref()}
	for _, n := range responders[:min(len(responders), searches.MaxCopies)] {
		set.responders = append(set.responders, e.hashOf(n))
	}
	en.State.set = set
	e.table.Charge(en, set.bytes())
}

// otherResponders returns the hashes of the neighbors, besides its own, that answered an entry's search.
func (e *Engine) otherResponders(en *entry) []uint64 {
	if en.State.set == nil {
		return nil
	}
	own := e.hashOf(en.Neighbor())
	return slices.DeleteFunc(slices.Clone(en.State.set.responders), func(n uint64) bool { return n == own })
}

// isRetired reports whether a set, which may be nil, may no longer be served.
func (e *Engine) isRetired(set *answerSet, now time.Time) bool {
	if set == nil {
		return false
	}
	return set.retired || now.UnixNano()-set.captured >= int64(e.rules.Lifetime) || e.hasVanished(set, now)
}

// reachesResponders reports whether an asker is linked to each neighbor that answered a set's leader,
// or gets that neighbor's hits in the same reply. Any other asker would miss the hosts that a copy
// to such a neighbor reached first.
func (e *Engine) reachesResponders(asker *end, set *answerSet, reply []replyPart) bool {
	for _, responder := range set.responders {
		isFromResponder := func(p replyPart) bool { return e.hashOf(p.entry.Neighbor()) == responder }
		if e.peers.linked[pair{asker.hostHash, responder}] == 0 && !slices.ContainsFunc(reply, isFromResponder) {
			return false
		}
	}
	return true
}

// retireLater ends the use of a set. It does not use the table, so it can be called as a member
// leaves. The other members are removed before the lock is released.
func (e *Engine) retireLater(set *answerSet, why cachetable.Reason) {
	if !set.retired {
		set.retired = true
		set.why = why
		e.brokenSets = append(e.brokenSets, set)
	}
}

// supersede ends the life of an entry, and of its set, since another search is taking their place.
func (e *Engine) supersede(en *entry) {
	en.State.set.hasSuccessor = true
	e.retireLater(en.State.set, cachetable.Expired)
	e.table.Outlive(en)
}

// removeBrokenSets removes a batch of the members of retired sets. Those of a set that has expired
// stay in the table for a while, to be compared with the next answer.
func (e *Engine) removeBrokenSets() {
	noClock := time.Unix(0, 0) // at which nothing has expired
	for work := 0; work < cachetable.SliceWork && len(e.brokenSets) > 0; {
		last := len(e.brokenSets) - 1
		set := e.brokenSets[last]
		e.brokenSets[last] = nil
		e.brokenSets = e.brokenSets[:last]
		for _, ref := range set.members {
			work++
			en := e.table.Resolve(ref, noClock)
			if en == nil {
				continue
			}
			work += en.Work()
			if set.why == cachetable.Expired {
				e.table.Outlive(en)
			} else {
				e.table.Remove(en)
			}
		}
	}
}

// discard removes an entry whose answer is not whole, together with its set.
func (e *Engine) discard(en *entry) {
	if set := en.State.set; set != nil {
		e.retireLater(set, cachetable.Removed)
	}
	e.table.Remove(en)
}
