package engine

import (
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
)

// An entry is what one copy of a search drew from one neighbor. It is pending until no hit has come
// for Rules.Settle. It is negative if it stands alone and has no hits: a cached "nothing found".
type entry = cachetable.Entry[entryState]

// entryState is the engine's part of an entry. Most entries are negative, so every byte here counts,
// and what those do without belongs in extra.
type entryState struct {
	// lastActivity is when the fill began, or a hit or a confirming query last arrived, in Unix
	// nanoseconds.
	lastActivity int64
	// lastForwarded is when the neighbor was last asked, in Unix nanoseconds.
	lastForwarded int64
	// set is the answer set that the entry belongs to. Every entry with hits has one.
	set *answerSet
	// extra is nil until the entry has a hit or is served.
	extra  *extra
	relays relayCost
	// leader is the tag of the search whose hits the entry takes, once it is in a set.
	leader uint16
	// path is that of the search which last asked.
	path searches.Path
	// words has the words of the text that the neighbor's QRP table had at that time.
	words uint16
	// confirmations counts the queries that have found a negative entry to be empty.
	confirmations uint8
	// indexed is set while the policy's index knows of the entry.
	indexed bool
}

// extra is the part of an entry that only its use needs. It counts against the cache's size.
type extra struct {
	followers followerRing
	// firstFollower is room for followers, while there is only one.
	firstFollower [1]follower
	waiters       []*delayedQuery
	// negative is the schedule of a negative entry, and inferred that of the replies which a policy
	// infers from the entry.
	negative, inferred recall.Schedule
	bytes              int // as last charged
}

// extraOf returns an entry's extra part. The caller must call updateSize afterwards.
func extraOf(en *entry) *extra {
	if en.State.extra == nil {
		x := new(extra)
		x.followers.all = x.firstFollower[:0]
		en.State.extra = x
	}
	return en.State.extra
}

// updateSize charges an entry for a change to its extra part. That can evict entries, even this one.
func (e *Engine) updateSize(en *entry) {
	x := en.State.extra
	if x == nil {
		return
	}
	bytes := int(unsafe.Sizeof(*x)) + x.followers.bytes() + cap(x.waiters)*int(unsafe.Sizeof(x))
	if change := bytes - x.bytes; change != 0 {
		x.bytes = bytes
		e.table.Charge(en, change)
	}
}

func hasNoHits(en *entry) bool { return len(en.Hits()) == 0 && !en.Spoiled() }

func isNegative(en *entry) bool { return en.State.set == nil && hasNoHits(en) }

// ageOf returns the time since the neighbor was last asked.
func ageOf(en *entry, now time.Time) time.Duration {
	return time.Duration(now.UnixNano() - en.State.lastForwarded)
}

// isPending reports whether hits may still be trickling in.
func (e *Engine) isPending(en *entry, now time.Time) bool {
	return e.rules.Settle > 0 && now.UnixNano() < e.settlesAt(en)
}

func (e *Engine) settlesAt(en *entry) int64 { return en.State.lastActivity + int64(e.rules.Settle) }

// restartSettling makes an entry pending again.
func (e *Engine) restartSettling(en *entry, now time.Time) {
	en.State.lastActivity = now.UnixNano()
	if e.sharing && en.Key().Edition == 0 {
		e.queueExport(&e.exports, en)
	}
}

// confirmationsNeeded is how many queries must find nothing before that is served. One proves
// little, since servents quietly drop what they take for a repeat.
func (e *Engine) confirmationsNeeded() uint8 {
	if e.rules.ConfirmSilence {
		return 2
	}
	return 1
}

func (e *Engine) isUnconfirmed(en *entry) bool {
	return isNegative(en) && en.State.confirmations < e.confirmationsNeeded()
}

// allowsNegative reports whether a query may confirm a negative entry, or be served one. With hops 0
// a person is waiting, and gtk-gnutella drops a leaf's repeats for half an hour.
func (e *Engine) allowsNegative(hops uint8) bool { return hops > 0 || !e.rules.ConfirmSilence }

// isReady reports whether an entry is complete, and fit to be served to some query.
func (e *Engine) isReady(en *entry, now time.Time) bool {
	return !en.Spoiled() && !e.isPending(en, now) && !e.isUnconfirmed(en) && !e.isRetired(en.State.set, now)
}

// indexBytes is charged for each key and hit in the index of a policy that does not weigh them.
const indexBytes = 128

// addEntry puts an empty entry under a key, in place of any that is there, and tells the policy's
// index. It returns nil if there is no room.
func (e *Engine) addEntry(key *cachetable.Key, now time.Time) *entry {
	en := e.table.Add(*key, now)
	if en == nil || e.indexer == nil {
		return en
	}
	en.State.indexed = true
	e.guard(func() { e.indexer.Added(en.Key()) })
	e.chargeIndex(en, nil)
	if !e.table.Holds(en) {
		return nil
	}
	return en
}

// addSettledEntry is like addEntry, for an answer that was captured elsewhere and is complete.
func (e *Engine) addSettledEntry(key *cachetable.Key, captured, now time.Time) *entry {
	en := e.addEntry(key, now)
	if en == nil {
		return nil
	}
	en.Backdate(captured)
	en.State.lastForwarded = captured.UnixNano()
	en.State.lastActivity = now.Add(-e.rules.Settle).UnixNano()
	en.State.confirmations = e.confirmationsNeeded()
	return en
}

// addHit stores a hit in an entry that has a set, and reports whether the entry has kept it.
func (e *Engine) addHit(en *entry, hit cachetable.Hit, results []Result) (stored bool) {
	if !e.table.Append(en, hit) {
		e.spoil(en)
		return false
	}
	e.table.Charge(en, en.State.set.addResults(results))
	extraOf(en) // Serving the entry then allocates nothing.
	e.updateSize(en)
	if e.indexer != nil && e.table.Holds(en) {
		own := &en.Hits()[len(en.Hits())-1]
		e.guard(func() { e.indexer.Heard(en.Key(), *own) })
		e.chargeIndex(en, own)
	}
	return e.table.Holds(en)
}

func (e *Engine) chargeIndex(en *entry, hit *cachetable.Hit) {
	bytes := indexBytes
	if e.weigher != nil {
		e.guard(func() { bytes = max(e.weigher.Weigh(en.Key(), hit), 0) })
	}
	e.table.Charge(en, bytes)
}

// spoil marks an entry whose answer cannot be kept. Its queries go to the neighbor for its lifetime.
func (e *Engine) spoil(en *entry) {
	if !e.table.Holds(en) {
		return
	}
	e.unindex(en)
	e.releaseWaiters(en)
	e.table.Spoil(en)
	en.State.extra = nil
	// Spoiling has ended the entry's charges, but its set still takes memory.
	e.table.Charge(en, en.State.set.bytes())
}

// entryLeft is called by the table, which it must not use, for an entry that has just left.
func (e *Engine) entryLeft(gone *entry, why cachetable.Reason) {
	e.counters.Left[why]++
	e.unindex(gone)
	if why != cachetable.Expired {
		e.releaseWaiters(gone)
	}
	if !hasNoHits(gone) {
		e.retireLater(gone.State.set, why)
	}
}

func (e *Engine) unindex(en *entry) {
	if en.State.indexed {
		en.State.indexed = false
		e.guard(func() { e.indexer.Removed(en.Key()) })
	}
}

// keepForComparison says whether an entry whose lifetime has ended is worth comparing with the next
// answer, and cuts it down to what that needs.
func keepForComparison(en *entry) (bytes int, worthKeeping bool) {
	en.State.extra = nil
	if isNegative(en) {
		return 0, en.State.confirmations > 0
	}
	return en.State.set.bytes(), len(en.Hits()) > 0
}
