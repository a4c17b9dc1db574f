// Package engine makes every caching decision. It is told of links and of the
// frames that arrive on them, and says what to pass, drop, rewrite and reply.
//
// It does no I/O, starts no goroutine and never reads the clock, so that live
// sockets, a capture and a simulation all get the same decisions.
package engine

import (
	"fmt"
	"hash/maphash"
	"math"
	"net/netip"
	"runtime/debug"
	"sync"
	"sync/atomic"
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
	// Inside is the inside networks, where they are known.
	Inside []netip.Prefix
	// Parallel splits the neighbors among shards with locks of their own, if the
	// policy is [policy.Local]. They share the same limits.
	Parallel bool
	// Sharing keeps settled answers for [Engine.Harvest].
	Sharing bool
	// Relay, unless nil, reaches the neighbors of other gateways.
	Relay Relay
	// CallerTidies leaves it to the driver to call [Link.Tidy], outside a lock of its own.
	CallerTidies bool
	// Panicked, unless nil, is told when the policy panics outside a decision, and the
	// engine carries on. It is called under a lock.
	Panicked func(error)
}

// Engine is one cache. It is safe for concurrent use.
type Engine struct {
	mode         Mode
	rules        Rules               // changed only with every shard locked
	watcher      policy.LinkWatcher  // nil unless the policy is one
	eavesdropper policy.Eavesdropper // likewise
	relay        Relay               // nil unless the policy takes other neighbors' answers from a fleet
	seed         maphash.Seed
	inside       []netip.Prefix
	callerTidies bool
	panicked     func(error)

	shards    []*shard
	bySide    [2][]*shard
	budget    budget
	ledger    *ledger                 // nil unless the cache checks itself
	siblings  *muidLog                // who has answered each MUID; nil unless the rules ask
	answered  atomic.Pointer[muidLog] // who has had a hit; nil until a query is held
	heldBytes atomic.Int64
	// forgotten is when neighbors were last purged, or nil unless sharing.
	forgotten *lru.Cache[cachetable.Neighbor, time.Time]

	mu       sync.Mutex // taken last
	peers    map[cachetable.Neighbor]*peer
	links    map[uint32]*Link
	linked   map[pair]int // links that neither end has left
	lastLink uint32
	// elsewhere has the QRP tables' digests of those with links in earlier processes.
	elsewhere map[cachetable.Neighbor]uint64
}

// New returns an engine with an empty cache.
func New(c Config) *Engine {
	e := &Engine{
		mode: c.Mode, rules: c.Rules, seed: maphash.MakeSeed(), callerTidies: c.CallerTidies, panicked: c.Panicked,
		peers: map[cachetable.Neighbor]*peer{}, links: map[uint32]*Link{}, linked: map[pair]int{}, inside: c.Inside,
	}
	e.watcher, _ = c.Policy.(policy.LinkWatcher)
	e.eavesdropper, _ = c.Policy.(policy.Eavesdropper)
	if _, ok := c.Policy.(policy.Cooperator); ok && c.Rules.RoutePush {
		e.relay = c.Relay
	}
	if c.Sharing {
		e.forgotten, _ = lru.New[cachetable.Neighbor, time.Time](maxForgotten)
	}
	if c.Rules.Rechecks || c.Rules.Recall > 0 {
		e.ledger = newLedger()
	}
	if c.Rules.Siblings {
		e.siblings = newMUIDLog(c.Rules.Misses/2, siblingAge)
	}
	e.makeShards(c)
	return e
}

// name is a neighbor's, in the miss table and among the shards.
func (e *Engine) name(n cachetable.Neighbor) uint64 { return maphash.Comparable(e.seed, n) }

// Limits returns those in force.
func (e *Engine) Limits() cachetable.Limits {
	e.shards[0].mu.Lock()
	defer e.shards[0].mu.Unlock()
	return e.rules.Limits
}

// Counters returns what the engine has done so far. It first frees what has expired.
func (e *Engine) Counters(now time.Time) (total Counters) {
	for _, s := range e.shards {
		s.inSlices(func() bool { return s.table.ExpireSome(now) || s.misses.Expire(now, cachetable.SliceWork) })
	}
	e.eachShard(func(s *shard) {
		s.counters.Usage = s.table.Usage()
		total.add(&s.counters)
		total.Target = e.rules.Recall
	})
	// A withheld query is never compared with anything.
	if total.Outcomes[Withheld] == 0 {
		total.Estimate = e.estimate()
	}
	return total
}

// AdvanceEvery is how often a driver calls [Engine.Advance].
const AdvanceEvery = 100 * time.Millisecond

// Advance does what time alone makes due: it ends waits, sends the queries that are to go
// out after all, and reviews the evidence.
func (e *Engine) Advance(now time.Time) {
	for _, s := range e.shards {
		s.inSlices(func() bool { return s.seeToJoiners(now) })
		s.wakeHeld(now)
	}
	e.keepBudget(now)
	e.review(now)
}

// Ping returns once it has had each of the engine's locks.
func (e *Engine) Ping() { e.eachShard(func(*shard) {}) }

// Retune changes the cache's limits and settling time, and keeps the entries that fit. It
// lowers a limit in steps, so that no link meets all the evictions.
func (e *Engine) Retune(limits cachetable.Limits, settle time.Duration) {
	const hitsEach, bytesEach = cachetable.SliceWork, 512 * cachetable.SliceWork
	for step := (cachetable.Limits{Hits: math.MaxInt, Bytes: math.MaxInt}); step != limits; {
		var hits, bytes int
		for _, s := range e.shards {
			s.mu.Lock()
			hits, bytes = hits+s.table.Usage().Hits, bytes+s.table.Usage().Bytes
		}
		hits, bytes = min(hits, step.Hits)-hitsEach, min(bytes, step.Bytes)-bytesEach
		step = limits
		step.Hits, step.Bytes = max(limits.Hits, hits), max(limits.Bytes, bytes)
		e.rules.Limits, e.rules.Settle = step, settle
		e.budget.setLimits(step)
		for _, s := range e.shards {
			s.table.SetLimits(step)
			s.stateClaims()
			s.unlock()
		}
		noClock := time.Unix(0, 0) // at which nothing has expired
		e.keepRoom(hitRoom, noClock)
		e.keepRoom(byteRoom, noClock)
		letOthersIn()
	}
}

// guard runs a call of the policy that no link is to blame for.
func (e *Engine) guard(call func()) {
	if e.panicked != nil {
		defer func() {
			if r := recover(); r != nil {
				e.panicked(fmt.Errorf("panic in the policy: %v\n%s", r, debug.Stack()))
			}
		}()
	}
	call()
}

// DownloadFailed tells the policy of a provider that could not be reached, or that
// no longer has a file.
func (e *Engine) DownloadFailed(provider netip.AddrPort, now time.Time) {
	if watcher, ok := e.shards[0].policy.(policy.DownloadWatcher); ok {
		e.eachShard(func(*shard) { e.guard(func() { watcher.DownloadFailed(provider, now) }) })
	}
}
