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

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/policy"
)

// Config is what an engine runs.
type Config struct {
	Mode   Mode
	Rules  Rules
	Policy policy.Policy
}

// Engine is one cache. It is safe for concurrent use.
type Engine struct {
	mode         Mode
	rules        Rules
	policy       policy.Policy
	indexer      policy.Indexer     // nil unless the policy is one
	watcher      policy.LinkWatcher // likewise
	eavesdropper policy.Eavesdropper
	seed         maphash.Seed

	mu       sync.Mutex
	table    *cachetable.Table[recording]
	misses   *cmt.Table[miss]
	peers    map[cachetable.Neighbor]*peer
	links    map[uint32]*Link
	lastLink uint32
	lookup   lookup
	counters Counters
}

// New returns an engine with an empty cache.
func New(c Config) *Engine {
	e := &Engine{
		mode: c.Mode, rules: c.Rules, policy: c.Policy, seed: maphash.MakeSeed(),
		peers: map[cachetable.Neighbor]*peer{}, links: map[uint32]*Link{},
	}
	e.indexer, _ = c.Policy.(policy.Indexer)
	e.watcher, _ = c.Policy.(policy.LinkWatcher)
	e.eavesdropper, _ = c.Policy.(policy.Eavesdropper)
	e.table = cachetable.New(c.Rules.Limits, e.entryLeft)
	e.misses = cmt.New(c.Rules.Misses, missAge, func(m miss, now time.Time) { e.stopRecording(&m, now) })
	e.lookup.engine = e
	return e
}

// Counters returns what the engine has done so far.
func (e *Engine) Counters(now time.Time) Counters {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.table.Expire(now)
	c := e.counters
	c.Usage = e.table.Usage()
	return c
}

// Retune changes the cache's limits and settling time, and keeps its entries.
func (e *Engine) Retune(limits cachetable.Limits, settle time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.rules.Limits, e.rules.Settle = limits, settle
	e.table.SetLimits(limits)
}

// DownloadFailed tells the policy of a provider that could not be reached, or that
// no longer has a file.
func (e *Engine) DownloadFailed(provider netip.AddrPort, now time.Time) {
	if watcher, ok := e.policy.(policy.DownloadWatcher); ok {
		e.mu.Lock()
		defer e.mu.Unlock()
		watcher.DownloadFailed(provider, now)
	}
}

func (e *Engine) entryLeft(gone *entry, why cachetable.Reason) {
	e.counters.Left[why]++
	if e.indexer != nil {
		e.indexer.Removed(gone.Key())
	}
}
