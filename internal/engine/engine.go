// Package engine makes every caching decision. It is told of links and of the
// frames that arrive on them, and says what to pass, drop, rewrite and reply.
//
// It does no I/O, starts no goroutine and never reads the clock, so that live
// sockets, a capture and a simulation all get the same decisions.
package engine

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/policy"
)

// Config is what an engine runs.
type Config struct {
	Mode   Mode
	Rules  Rules
	Policy policy.Policy
	// Parallel splits the neighbors among shards with locks of their own, if the
	// policy is [policy.Local]. Eviction is then only close to LRU.
	Parallel bool
	// Sharing keeps settled answers for [Engine.Harvest].
	Sharing bool
}

// Engine is one cache. It is safe for concurrent use.
type Engine struct {
	mode         Mode
	rules        Rules               // changed only with every shard locked
	watcher      policy.LinkWatcher  // nil unless the policy is one
	eavesdropper policy.Eavesdropper // likewise
	seed         maphash.Seed

	shards []*shard
	bySide [2][]*shard
	budget budget
	// forgotten is when neighbors were last purged, or nil unless sharing.
	forgotten *lru.Cache[cachetable.Neighbor, time.Time]

	mu       sync.Mutex // taken last
	peers    map[cachetable.Neighbor]*peer
	links    map[uint32]*Link
	lastLink uint32
}

// New returns an engine with an empty cache.
func New(c Config) *Engine {
	e := &Engine{
		mode: c.Mode, rules: c.Rules, seed: maphash.MakeSeed(),
		peers: map[cachetable.Neighbor]*peer{}, links: map[uint32]*Link{},
	}
	e.watcher, _ = c.Policy.(policy.LinkWatcher)
	e.eavesdropper, _ = c.Policy.(policy.Eavesdropper)
	if c.Sharing {
		e.forgotten, _ = lru.New[cachetable.Neighbor, time.Time](maxForgotten)
	}
	e.makeShards(c)
	return e
}

// name is a neighbor's, in the miss table and among the shards.
func (e *Engine) name(n cachetable.Neighbor) uint64 { return maphash.Comparable(e.seed, n) }

// Lifetime returns how long an answer is served.
func (e *Engine) Lifetime() time.Duration {
	e.shards[0].mu.Lock()
	defer e.shards[0].mu.Unlock()
	return e.rules.Lifetime
}

// Counters returns what the engine has done so far.
func (e *Engine) Counters(now time.Time) (total Counters) {
	e.eachShard(func(s *shard) {
		s.table.Expire(now)
		s.counters.Usage = s.table.Usage()
		total.add(&s.counters)
	})
	return total
}

// Retune changes the cache's limits and settling time, and keeps its entries.
func (e *Engine) Retune(limits cachetable.Limits, settle time.Duration) {
	for _, s := range e.shards {
		s.mu.Lock()
	}
	e.rules.Limits, e.rules.Settle = limits, settle
	e.budget.set(limits)
	for _, s := range e.shards {
		s.table.SetLimits(limits)
		s.unlock()
	}
	e.keepBudget()
}

// DownloadFailed tells the policy of a provider that could not be reached, or that
// no longer has a file.
func (e *Engine) DownloadFailed(provider netip.AddrPort, now time.Time) {
	if watcher, ok := e.shards[0].policy.(policy.DownloadWatcher); ok {
		e.eachShard(func(*shard) { watcher.DownloadFailed(provider, now) })
	}
}
