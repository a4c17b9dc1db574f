// Package policy is the interface between gwproxy's engine and a caching
// strategy. The smallest useful policy is:
//
//	func (Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
//		if answer, ok := cache.Find(q.Key); ok {
//			cache.Serve(answer)
//			return policy.Answered
//		}
//		return policy.Learn
//	}
//
// The engine records what each neighbor answered to each question, and owns the
// rules that keep links safe: what may be cached, when an answer is complete,
// how long it lives, and how it is replayed. A policy chooses among what those
// rules allow: what to answer with, what to keep, where a query goes on to and
// when, and what to evict early.
//
// An engine calls its policy from one goroutine at a time. A policy does no I/O
// and never reads the clock, so the same code runs on a gateway, on a capture
// and in a simulation. Other links wait while it runs, so each call must take a bounded
// time, whatever the cache holds.
//
// Package cli makes a whole program of a policy, and package policytest tests it.
package policy

import (
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// Policy decides the fate of each cacheable query. It may also be an [Indexer],
// a [Weigher], a [LinkWatcher], an [Eavesdropper], a [DownloadWatcher], a [Cooperator] or a
// [Gossiper].
type Policy interface {
	// Decide must not keep q or cache after it returns. It may set q.Key.Edition,
	// q.Wait and q.KeepTTL.
	Decide(q *Query, cache Cache) Action
}

// Action is what becomes of a query.
type Action uint8

const (
	// Pass forwards the query and keeps nothing.
	Pass Action = iota
	// Learn forwards the query and records the hits that it draws under its key.
	Learn
	// Answered drops the query, and the asker gets what [Cache.Serve] was given.
	// If the engine accepted none of that, the query passes.
	Answered
	// Withhold drops the query unanswered: it is not for this neighbor.
	Withhold
	// Hold keeps the query back for [Query.Wait], and serves nothing. It is then decided again.
	// One that has waited for [MaxHold] in all, or for which there is no room, is learned
	// instead. One whose link ends goes on at once.
	Hold
)

// MaxHold is the longest that one query is held.
const MaxHold = 15 * time.Second

// Peer is one end of a link.
type Peer struct {
	ID cachetable.Neighbor
	gnutella.Servent
}

// Query is a cacheable query on its way from an asker to a neighbor.
type Query struct {
	Key             cachetable.Key
	MUID            gnutella.MUID
	Hops            uint8
	Asker, Neighbor *Peer
	Now             time.Time

	// Held is how long the query has been held so far.
	Held time.Duration
	// Answered says that the asker has had a hit for this search, by any link. It is kept
	// from the first time that the policy holds a query.
	Answered bool

	// Wait is for [Hold]. A gateway looks at the time ten times a second.
	Wait time.Duration
	// KeepTTL gives a query that goes on the TTL back that the asker took for relaying it.
	KeepTTL bool
}

// OnwardTTL is the TTL with which the query goes on.
func (q *Query) OnwardTTL() uint8 {
	const reach = 14 // of TTL and hops together; servents end a link that keeps passing 15
	if q.KeepTTL && q.Hops > 0 && int(q.Key.TTL)+int(q.Hops) < reach {
		return q.Key.TTL + 1
	}
	return q.Key.TTL
}

// Answer is what a neighbor returned for a question. No hits means silence.
type Answer struct {
	Key      cachetable.Key
	Ref      cachetable.Ref
	Captured time.Time
	// Hits belongs to the cache. To serve fewer, or in another order, set it to
	// a slice of your own.
	Hits []cachetable.Hit
}

// Cache is the engine's table as one query may see it. Only the engine
// implements it, and it may gain methods.
type Cache interface {
	// Find returns the answer under key if it is fit to serve now: complete,
	// unexpired and, if silent, trusted.
	Find(key cachetable.Key) (Answer, bool)
	// Serve adds an answer from Find to the reply. With [Pass] or [Learn], the
	// asker gets that and the neighbor's hits too. A MUID gets each hit once,
	// however many links bring it. Another neighbor's hits are shown as at least two
	// hops away, and are served only where a Push can find their provider. The engine may
	// still forward the query, to check the reply or because it is no longer trusted.
	Serve(Answer)
	// Guess offers, with [Learn], an answer that may not hold for this query. The engine compares
	// guesses with what their queries draw, and serves them in place of the neighbor for as
	// long as that shows them to keep the recall.
	Guess(Answer)
	// CameFrom reports whether a neighbor has sent this query across the gateway. The asker
	// then has no copy for it.
	CameFrom(neighbor cachetable.Neighbor) bool
	// AllowsSilence reports whether this query may be answered with no hits.
	AllowsSilence() bool
	// Evict removes the entry under key ahead of the table's own LRU order.
	Evict(key cachetable.Key)
}

// Indexer is a policy that finds entries by something other than their exact
// key, such as text or file name. The keys and hits that it is given are the entry's
// own: they must not be changed, and are valid until Removed returns. Removed is called
// once for each Added, when the entry leaves or loses its hits, so an index that forgets
// what is Removed is bounded.
type Indexer interface {
	Added(key cachetable.Key)
	Heard(key cachetable.Key, hit cachetable.Hit)
	Removed(key cachetable.Key)
}

// Weigher is a policy that knows what its index costs, which counts against the cache's
// size. Any other [Indexer] is charged 128 bytes for each key and each hit.
type Weigher interface {
	// Weigh returns about how many bytes the index holds on account of an entry that has
	// just been Added, if hit is nil, or of a hit that has just been Heard.
	Weigh(key cachetable.Key, hit *cachetable.Hit) int
	// Standing returns what it holds on account of no entry.
	Standing() int
}

// LinkWatcher is a policy that needs the overlay's shape to route queries.
type LinkWatcher interface {
	Linked(inside, outside *Peer)
	Unlinked(inside, outside *Peer)
}

// Eavesdropper is a policy that also learns from hits that answer no recorded
// query. It is shown every hit that could be replayed.
type Eavesdropper interface {
	// Overhear returns a text under which to keep the hit as an entry of its own,
	// with from as its neighbor and TTL 0, or nil. It must not keep the hit.
	Overhear(from, to *Peer, hit gnutella.Hit, hops uint8) (text []byte)
}

// DownloadWatcher is a policy that wants to know of providers that have failed: a
// connection to one was refused or timed out, or it no longer has a file.
type DownloadWatcher interface {
	DownloadFailed(provider netip.AddrPort, now time.Time)
}

// Local is a policy that decides by the entries of the query's own neighbor alone.
//
// Deprecated: The engine decides for all the copies of a search together, so it no longer splits
// its neighbors among forks of the policy. It never calls Fork.
type Local interface {
	// Fork returns an empty policy like this one, for some of the neighbors.
	Fork() Policy
}

// InsideTopic begins a topic under which inside servents' files are published for any query
// to find. Those with private addresses are found only within their site.
const InsideTopic = "inside "

// Cooperator is a policy that shares more with a fleet than exact repeats. Topics are
// any strings on which its instances agree.
type Cooperator interface {
	// Publishes returns the topics under which an entry with hits is published, and
	// the other entries that go with it.
	Publishes(key cachetable.Key, hits []cachetable.Hit) (topics []string, with []cachetable.Key)
	// Wants returns the topics to look up for a query that has missed. What they hold
	// enters the cache, and the query is decided again.
	Wants(q *Query) (topics []string)
}

// Gossiper is a policy whose instances in a fleet keep one another informed.
type Gossiper interface {
	// Gossip is called about once a second with every other gateway's message, which
	// it may keep. It returns its own, of at most 4 MiB, and never changes it after.
	Gossip(heard map[string][]byte) []byte
}
