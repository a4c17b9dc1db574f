// Package engine makes every caching decision. It is told of links and of the frames that arrive
// on them, and says what to pass, drop, rewrite and reply.
//
// It does no I/O, starts no goroutine and never reads the clock, so that live sockets, a capture
// and a simulation all get the same decisions.
//
// query.go is the way of a query through the engine, and hit.go the way of a hit. The network
// answers a search as a whole, so the entries that one search fills form an answer set, which is
// served, rechecked and removed as a whole: answerset.go explains that. Package searches remembers
// each search's copies, and package recall decides how long answers can be trusted.
package engine

import (
	"fmt"
	"hash/maphash"
	"math"
	"net/netip"
	"runtime"
	"runtime/debug"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
	"github.com/gwproxy/gwproxy/policy"
)

// Config is what an engine runs.
type Config struct {
	Mode   Mode
	Rules  Rules
	Policy policy.Policy
	// Inside is the inside networks, where they are known.
	Inside []netip.Prefix
	// Sharing keeps settled answers for [Engine.Harvest].
	Sharing bool
	// Relay, unless nil, reaches the neighbors of other gateways.
	Relay Relay
	// ManualCleanup leaves it to the driver to call [Link.Cleanup], outside a lock of its own.
	ManualCleanup bool
	// Panicked, unless nil, is told when the policy panics outside a decision, and the engine
	// carries on. It is called under the engine's lock.
	Panicked func(error)
}

// Engine is one cache. It is safe for concurrent use.
type Engine struct {
	// These never change.
	mode          Mode
	inside        []netip.Prefix
	seed          maphash.Seed
	sharing       bool
	manualCleanup bool
	panicked      func(error)
	relay         Relay // nil unless the policy takes other neighbors' answers from a fleet

	// The policy is called with mu held. Its optional interfaces are nil unless it has them.
	policy       policy.Policy
	indexer      policy.Indexer
	weigher      policy.Weigher
	watcher      policy.LinkWatcher
	eavesdropper policy.Eavesdropper

	// mu guards all that follows, and the state of the links. It is held only for a bounded time: a
	// frame is parsed before it is taken, and work that grows with the cache is done in batches.
	mu sync.Mutex
	// Of the rules, only the limits and Settle change, so the others can be read without mu.
	rules    Rules
	table    *cachetable.Table[entryState]
	inflight *cmt.Table[inflightQuery]
	searches *searches.Table
	peers    registry
	counters Counters

	// controllers is indexed by the side on which a search began, since the searchers on each
	// side are owed the recall. They are nil unless the cache checks itself.
	controllers [2]*recall.Controller
	recentTexts *recentTexts // nil unless the rules have rechecks
	loops       loopDetector
	// policyHasWithheld is set once the policy has dropped a query unanswered. Such a query is never
	// compared with anything, so the loss can no longer be estimated.
	policyHasWithheld bool

	lastSet    uint32       // the number of the latest answer set
	brokenSets []*answerSet // retired, with members that are still to be removed
	delayed    delayedQueries
	pushRoutes *pushRoutes // nil until another neighbor's hit is served

	exports []export // entries for the fleet that are waiting to settle
	// tombstones has when neighbors were last purged. It is nil unless the engine is sharing.
	tombstones *simplelru.LRU[cachetable.Neighbor, time.Time]

	// These are reused, so that deciding allocates nothing.
	query   query
	parser  parser   // for queries that have been delayed
	results []Result // of one cached hit
	frame   []byte   // one frame for a SendFunc
}

// New returns an engine with an empty cache.
func New(c Config) *Engine {
	e := &Engine{
		mode: c.Mode, rules: c.Rules, policy: c.Policy, inside: c.Inside, seed: maphash.MakeSeed(),
		sharing: c.Sharing, manualCleanup: c.ManualCleanup, panicked: c.Panicked,
		searches: searches.NewTable(c.Rules.Misses), peers: newRegistry(),
	}
	e.table = cachetable.New(c.Rules.Limits, e.entryLeft)
	e.inflight = cmt.New(c.Rules.Misses, inflightAge, func(lost inflightQuery, now time.Time) { e.abortPendingFill(&lost, now) })

	e.indexer, _ = c.Policy.(policy.Indexer)
	e.weigher, _ = c.Policy.(policy.Weigher)
	e.watcher, _ = c.Policy.(policy.LinkWatcher)
	e.eavesdropper, _ = c.Policy.(policy.Eavesdropper)
	if _, cooperates := c.Policy.(policy.Cooperator); cooperates && c.Rules.RoutePush {
		e.relay = c.Relay
	}

	if c.Sharing {
		e.tombstones, _ = simplelru.NewLRU[cachetable.Neighbor, time.Time](maxTombstones, nil) // The size is positive.
	}
	if c.Rules.checksItself() {
		e.controllers = [2]*recall.Controller{recall.NewController(), recall.NewController()}
		e.table.KeepOutlived(keepForComparison)
	}
	if c.Rules.Rechecks {
		e.recentTexts = new(recentTexts)
	}
	return e
}

// hashOf returns the number that stands for a servent in the engine's tables.
func (e *Engine) hashOf(n cachetable.Neighbor) uint64 { return maphash.Comparable(e.seed, n) }

// unlock brings the tables back within their limits, and releases the engine's lock.
func (e *Engine) unlock() {
	defer e.mu.Unlock()
	e.removeBrokenSets()
	e.searches.Trim()
	if e.weigher != nil {
		e.guard(func() { e.table.Reserve(e.weigher.Standing()) })
	}
}

func (e *Engine) locked(do func()) {
	e.mu.Lock()
	defer e.unlock()
	do()
}

// inBatches runs a step under the lock for as long as there is more to do, and lets other
// goroutines have the lock in between.
func (e *Engine) inBatches(step func() (more bool)) {
	for {
		var more bool
		e.locked(func() { more = step() })
		if !more {
			return
		}
		yield()
	}
}

// yield goes between two batches. Without it, the goroutine that the unlock has woken would find
// the lock taken again.
func yield() { runtime.Gosched() }

// Limits returns those in force.
func (e *Engine) Limits() cachetable.Limits {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.rules.Limits
}

// Lifetime returns how long an answer is served.
func (e *Engine) Lifetime() time.Duration { return e.Limits().Lifetime }

// Counters returns what the engine has done so far. It first frees what has expired.
func (e *Engine) Counters(now time.Time) Counters {
	e.inBatches(func() bool {
		const work = cachetable.SliceWork
		return e.table.ExpireSome(now) || len(e.brokenSets) > 0 || e.inflight.Expire(now, work) || e.searches.Expire(now, work)
	})
	e.mu.Lock()
	defer e.unlock()
	total := e.counters
	total.Usage = e.table.Usage()
	total.Target = e.rules.Recall
	total.Distrusted = e.peers.distrusted(now)
	if e.rules.checksItself() && !e.policyHasWithheld {
		total.Estimate = recall.EstimateOf(e.controllers[:]...)
	}
	return total
}

// AdvanceEvery is how often a driver calls [Engine.Advance].
const AdvanceEvery = 100 * time.Millisecond

// Advance does what time alone makes due: it resumes the queries whose wait is over, and updates
// the recall controllers.
func (e *Engine) Advance(now time.Time) {
	e.inBatches(func() (more bool) {
		if e.rules.checksItself() {
			for _, c := range e.controllers {
				c.Update(now, e.rules.Recall)
			}
		}
		return e.resumeDue(now) || len(e.brokenSets) > 0
	})
}

// Ping returns once it has had the engine's lock.
func (e *Engine) Ping() { e.locked(func() {}) }

// Retune changes the cache's limits and settling time, and keeps the entries that fit. It lowers a
// limit in steps, so that no link waits for all the evictions.
func (e *Engine) Retune(limits cachetable.Limits, settle time.Duration) {
	const hitsEach, bytesEach = cachetable.SliceWork, 512 * cachetable.SliceWork
	step := cachetable.Limits{Hits: math.MaxInt, Bytes: math.MaxInt}
	e.inBatches(func() (more bool) {
		usage := e.table.Usage()
		hits := min(usage.Hits, step.Hits) - hitsEach
		bytes := min(usage.Bytes, step.Bytes) - bytesEach
		step = limits
		step.Hits = max(limits.Hits, hits)
		step.Bytes = max(limits.Bytes, bytes)
		e.rules.Limits = step
		e.rules.Settle = settle
		e.table.SetLimits(step)
		return step != limits
	})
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

// DownloadFailed tells the policy of a provider that could not be reached, or that no longer has
// a file.
func (e *Engine) DownloadFailed(provider netip.AddrPort, now time.Time) {
	if watcher, ok := e.policy.(policy.DownloadWatcher); ok {
		e.locked(func() { e.guard(func() { watcher.DownloadFailed(provider, now) }) })
	}
}
