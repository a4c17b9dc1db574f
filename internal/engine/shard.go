package engine

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/policy"
)

// shardsEachSide makes it unlikely that two cores want the same lock.
const shardsEachSide = 16

// A shard holds all that is known of some neighbors' answers.
type shard struct {
	engine  *Engine
	policy  policy.Policy
	indexer policy.Indexer // nil unless the policy is one

	mu       sync.Mutex
	table    *cachetable.Table[recording]
	misses   *cmt.Table[miss]
	lookup   lookup
	counters Counters
	outbox   []pending        // if sharing
	reported cachetable.Usage // what the budget knows of
	oldest   atomic.Int64     // the last use of its next victim, as of that report
}

// A budget is what the shards share.
type budget struct {
	hits, bytes       atomic.Int64
	maxHits, maxBytes atomic.Int64
	spareMisses       atomic.Int64
}

func (b *budget) set(l cachetable.Limits) {
	b.maxHits.Store(int64(l.Hits))
	b.maxBytes.Store(int64(l.Bytes))
}

func (b *budget) exceeded() bool {
	return b.bytes.Load() > b.maxBytes.Load() || b.hits.Load() > b.maxHits.Load()
}

func (e *Engine) makeShards(c Config) {
	e.budget.set(c.Rules.Limits)
	local, ok := c.Policy.(policy.Local)
	if !ok || !c.Parallel || c.Mode == 0 {
		e.shards = []*shard{e.newShard(c.Policy, c.Rules.Misses)}
		e.bySide = [2][]*shard{e.shards, e.shards}
		return
	}
	// Each shard is sure of a part of the miss table. The rest goes where it is needed.
	own, spare := max(c.Rules.Misses/(4*shardsEachSide), 1), c.Rules.Misses
	for _, side := range []Side{Inside, Outside} {
		for i := 0; i < shardsEachSide && c.Mode.Caches(side.Other()); i++ {
			s := e.newShard(local.Fork(), own)
			e.shards, e.bySide[side], spare = append(e.shards, s), append(e.bySide[side], s), spare-own
		}
	}
	e.budget.spareMisses.Store(int64(spare))
}

// shardOf returns where a neighbor's answers are kept, or nil if none are.
func (e *Engine) shardOf(n cachetable.Neighbor) *shard {
	shards := e.bySide[Outside]
	if n.Inside {
		shards = e.bySide[Inside]
	}
	if shards == nil {
		return nil
	}
	return shards[e.name(n)%uint64(len(shards))]
}

func (e *Engine) newShard(p policy.Policy, misses int) *shard {
	s := &shard{engine: e, policy: p}
	s.indexer, _ = p.(policy.Indexer)
	s.table = cachetable.New(e.rules.Limits, s.entryLeft)
	s.misses = cmt.New(misses, missAge, func(m miss, now time.Time) { s.stopRecording(&m, now) })
	s.lookup.shard = s
	s.oldest.Store(math.MaxInt64)
	return s
}

func (s *shard) entryLeft(gone *entry, why cachetable.Reason) {
	s.counters.Left[why]++
	if s.indexer != nil {
		s.indexer.Removed(gone.Key())
	}
}

func (s *shard) remember(key cmt.Key, m miss, now time.Time) {
	const step = 1024
	if spare := &s.engine.budget.spareMisses; s.misses.Cramped(now) && spare.Load() >= step && spare.Add(-step) >= 0 {
		s.misses.Grow(step)
	}
	s.misses.Add(key, m, now)
}

// unlock first tells the budget of any change. Serving a cache hit makes none, so
// it writes nothing that other cores read.
func (s *shard) unlock() {
	if usage := s.table.Usage(); usage != s.reported && len(s.engine.shards) > 1 {
		s.engine.budget.bytes.Add(int64(usage.Bytes - s.reported.Bytes))
		if usage.Hits != s.reported.Hits {
			s.engine.budget.hits.Add(int64(usage.Hits - s.reported.Hits))
		}
		s.reported = usage
		if oldest := s.leastRecentUse(); oldest != s.oldest.Load() {
			s.oldest.Store(oldest)
		}
	}
	s.mu.Unlock()
}

func (s *shard) leastRecentUse() int64 {
	if at, ok := s.table.LeastRecentUse(); ok {
		return at
	}
	return math.MaxInt64
}

// keepBudget evicts from whichever shard has the least recently used entry. The
// caller holds no lock. One shard alone keeps the limits by itself.
func (e *Engine) keepBudget() {
	for e.budget.exceeded() {
		victim, oldest := e.shards[0], int64(math.MaxInt64)
		for _, s := range e.shards {
			if at := s.oldest.Load(); at < oldest {
				victim, oldest = s, at
			}
		}
		victim.evict(oldest)
	}
}

func (s *shard) evict(expected int64) {
	s.mu.Lock()
	defer s.unlock()
	// If that entry has been used or evicted meanwhile, another shard may have an older.
	if actual := s.leastRecentUse(); actual == expected {
		s.table.Evict()
	} else {
		s.oldest.Store(actual)
	}
}

func (e *Engine) eachShard(do func(*shard)) {
	for _, s := range e.shards {
		func() {
			s.mu.Lock()
			defer s.unlock()
			do(s)
		}()
	}
}

// lock takes the shards of the link's cached neighbors, the inside one first.
func (l *Link) lock() {
	if l.home.mu.Lock(); l.second != nil {
		l.second.mu.Lock()
	}
}

func (l *Link) unlock() {
	if l.home.unlock(); l.second != nil {
		l.second.unlock()
	}
	l.engine.keepBudget()
}
