package engine

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
)

// A room is something that can run out.
type room uint8

const (
	hitRoom  = room(cachetable.HitRoom)
	byteRoom = room(cachetable.ByteRoom)
	missRoom = byteRoom + 1
	rooms    = missRoom + 1
)

// A budget makes several shards keep the limits as one would. One alone keeps them by itself.
type budget struct{ used, limit [rooms]atomic.Int64 }

func (b *budget) setLimits(l cachetable.Limits) {
	b.limit[hitRoom].Store(int64(l.Hits))
	b.limit[byteRoom].Store(int64(l.Bytes))
}

// An account is a shard's part in the budget.
type account struct {
	used [rooms]int // as last reported
	// For other cores to read: how strongly it is this shard's turn to give way, and when it
	// next has something that has expired.
	claim, expires [rooms]atomic.Int64
}

// report tells the budget of any change. Serving a cache hit makes none, so it writes
// nothing that other cores read.
func (s *shard) report() {
	usage := s.table.Usage()
	misses, _, _ := s.misses.Claims()
	used := [rooms]int{hitRoom: usage.Hits, byteRoom: usage.Bytes, missRoom: misses}
	if used == s.account.used {
		return
	}
	for r, now := range used {
		if change := now - s.account.used[r]; change != 0 {
			s.engine.budget.used[r].Add(int64(change))
		}
	}
	s.account.used = used
	s.stateClaims()
}

func (s *shard) stateClaims() {
	for r := range rooms {
		claim, expires := s.claim(r)
		storeChange(&s.account.claim[r], claim)
		storeChange(&s.account.expires[r], expires)
	}
}

func storeChange(to *atomic.Int64, value int64) {
	if to.Load() != value {
		to.Store(value)
	}
}

func (s *shard) claim(r room) (claim, expires int64) {
	if r == missRoom {
		_, largest, expires := s.misses.Claims()
		return int64(largest), expires
	}
	return s.table.Claim(cachetable.Resource(r)), s.table.NextExpiry()
}

// keepBudget is called with no lock held.
func (e *Engine) keepBudget(now time.Time) {
	for r := range rooms {
		e.keepRoom(r, now)
	}
}

func (e *Engine) keepRoom(r room, now time.Time) {
	for more := true; more && e.budget.used[r].Load() > e.budget.limit[r].Load(); {
		next, claim := e.nextToGiveWay(r, now)
		more = next.giveWay(r, claim, now)
	}
}

// nextToGiveWay is a shard in which something has expired, or else the one with the highest claim.
func (e *Engine) nextToGiveWay(r room, now time.Time) (_ *shard, claim int64) {
	next, highest := e.shards[0], int64(math.MinInt64)
	for _, s := range e.shards {
		if s.account.expires[r].Load() <= now.UnixNano() {
			return s, math.MaxInt64 // so that nothing else is taken, if that has gone meanwhile
		}
		if claim := s.account.claim[r].Load(); claim > highest {
			next, highest = s, claim
		}
	}
	return next, highest
}

// giveWay reports false if the shard has nothing to give, as when a policy's own memory
// takes all the room.
func (s *shard) giveWay(r room, chosenFor int64, now time.Time) bool {
	s.mu.Lock()
	defer s.unlock()
	switch claim, expires := s.claim(r); {
	case claim < chosenFor && expires > now.UnixNano():
		s.stateClaims() // an entry has been used or has left since, so another shard may be due
	case expires == math.MaxInt64:
		return false
	case r == missRoom:
		// A few at a time, since the table is always full and each visit costs a lock.
		const batchShare, largestBatch = 4096, 32
		for range 1 + min(s.engine.rules.Misses/batchShare, largestBatch-1) {
			s.misses.GiveWay(now)
		}
	case expires <= now.UnixNano():
		s.table.ExpireSome(now)
	default:
		s.table.GiveWay(cachetable.Resource(r))
	}
	return true
}
