package engine

import (
	"runtime"
	"sync"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/internal/base/shares"
	"github.com/gwproxy/gwproxy/policy"
)

// shardsEachSide makes it unlikely that two cores want the same lock.
const shardsEachSide = 16

type table = cachetable.Table[recording]

// A shard holds all that is known of some neighbors' answers. Its lock is held only for
// a bounded time: a frame is read before it is taken, and what grows with the cache is
// done in slices.
type shard struct {
	engine  *Engine
	policy  policy.Policy
	indexer policy.Indexer // nil unless the policy is one
	weigher policy.Weigher // likewise

	mu       sync.Mutex
	table    *table
	misses   *cmt.Table[miss]
	lookup   lookup
	counters Counters
	outbox   []pending // if sharing
	account  account

	tally    *tally                   // nil unless the cache checks itself
	waiting  shares.Ranking[*waiting] // the first due is the largest
	released []release
	held     shares.Ranking[*held] // likewise
	// given has the link by which each asker got each hit, if the policy can serve one on several.
	given      *cmt.Table[uint32]
	pushRoutes *pushRoutes
	posting    []byte // room for a frame for a courier
}

func (e *Engine) makeShards(c Config) {
	e.budget.setLimits(c.Rules.Limits)
	e.budget.limit[missRoom].Store(int64(max(c.Rules.Misses, 1)))
	local, ok := c.Policy.(policy.Local)
	if !ok || !c.Parallel || c.Mode == 0 {
		e.shards = []*shard{e.newShard(c.Policy)}
		e.bySide = [2][]*shard{e.shards, e.shards}
		return
	}
	for _, side := range []Side{Inside, Outside} {
		for i := 0; i < shardsEachSide && c.Mode.Caches(side.Other()); i++ {
			s := e.newShard(local.Fork())
			e.shards, e.bySide[side] = append(e.shards, s), append(e.bySide[side], s)
		}
	}
}

// shardOf returns where a neighbor's answers are kept, or nil if none are.
func (e *Engine) shardOf(n cachetable.Neighbor) *shard {
	shards := e.bySide[sideOf(n)]
	if shards == nil {
		return nil
	}
	return shards[e.name(n)%uint64(len(shards))]
}

// newShard gives each shard the whole of every limit. The budget keeps their sum within it.
func (e *Engine) newShard(p policy.Policy) *shard {
	s := &shard{engine: e, policy: p}
	s.indexer, _ = p.(policy.Indexer)
	s.weigher, _ = p.(policy.Weigher)
	if _, local := p.(policy.Local); !local {
		s.given = cmt.New[uint32](e.rules.Misses/4, missAge, nil)
	}
	s.table = cachetable.New(e.rules.Limits, s.entryLeft)
	s.misses = cmt.New(e.rules.Misses, missAge, func(m miss, now time.Time) { s.stopRecording(&m, now) })
	if s.lookup.shard = s; e.ledger != nil {
		s.tally = new(tally)
		s.table.KeepOutlived(remains)
	}
	s.stateClaims()
	return s
}

func (s *shard) unlock() {
	defer s.mu.Unlock()
	if s.weigher != nil {
		s.engine.guard(func() { s.table.Reserve(s.weigher.Standing()) })
	}
	if len(s.engine.shards) > 1 {
		s.report()
	}
}

func (s *shard) locked(do func()) {
	s.mu.Lock()
	defer s.unlock()
	do()
}

// inSlices lets go of the lock between steps, for as long as there are more.
func (s *shard) inSlices(step func() (more bool)) {
	for more := true; more; {
		if s.locked(func() { more = step() }); more {
			letOthersIn()
		}
	}
}

// letOthersIn goes between two slices. Without it, whoever the unlock has woken would find
// the lock taken again, and wait for a processor too.
func letOthersIn() { runtime.Gosched() }

func (e *Engine) eachShard(do func(*shard)) {
	for _, s := range e.shards {
		s.locked(func() { do(s) })
	}
}

// lock takes the shards of the link's cached neighbors, the inside one first.
func (l *Link) lock() {
	if l.home.mu.Lock(); l.second != nil {
		l.second.mu.Lock()
	}
}

func (l *Link) release() {
	if l.home.unlock(); l.second != nil {
		l.second.unlock()
	}
}

// unlock also does what the link has made necessary meanwhile.
func (l *Link) unlock(now time.Time) {
	if l.release(); !l.engine.callerTidies {
		l.Tidy()
	}
	l.engine.keepBudget(now)
}
