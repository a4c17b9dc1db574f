package mesh

import (
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
)

// An Outcome is what one run gave its searchers, and what it put on the WAN.
type Outcome struct {
	searches []*record // in the order that they began, which is the same in every run
	wanBytes int
	mode     engine.Mode
	counters engine.Counters
}

// A record is what became of one search. It leaves out spam.
type record struct {
	side        engine.Side // of the searcher
	began       time.Duration
	firstResult time.Duration  // how long that took
	received    map[fileID]int // how many times the searcher got each result
	// crossed has, for each result that left the gateway, the modes that cache its direction.
	crossed map[fileID]engine.Mode
}

func (r *record) noteReceived(ids []fileID, now time.Duration) {
	for _, id := range ids {
		if r.received == nil {
			r.received = map[fileID]int{}
			r.firstResult = now - r.began
		}
		r.received[id]++
	}
}

func (r *record) noteCrossed(ids []fileID, to engine.Side) {
	for _, id := range ids {
		if r.crossed == nil {
			r.crossed = map[fileID]engine.Mode{}
		}
		r.crossed[id] |= [2]engine.Mode{engine.Inside: engine.Forward, engine.Outside: engine.Reverse}[to]
	}
}

func (r *record) duplicates() (n int) {
	for _, times := range r.received {
		n += times - 1
	}
	return n
}

// Comparison is what a cache changed. A figure is nil if the runs had nothing to measure it on.
type Comparison struct {
	// InsideRecall is the share of their results that the searches from inside still get.
	InsideRecall *float64
	// OutsideRecall is the same for outside searchers, of the results that used to cross the gateway.
	OutsideRecall *float64
	// CachedRecall is the same for all searchers, of the results that used to cross in a direction
	// that is cached. EstimatedRecall is the engine's own estimate of that.
	CachedRecall, EstimatedRecall *float64
	// InsideResults is how many distinct results the inside searchers get, as a ratio to the run
	// without a cache. Unlike recall, it also counts those that they get only with the cache.
	InsideResults *float64
	// Duplicates is how many more repeated results the inside searchers get, as a share of their
	// distinct results.
	Duplicates *float64
	// FirstResultChange is how many seconds later an inside search gets its first result, as a
	// mean over those that have results in both runs. It is negative if the cache is faster.
	FirstResultChange *float64
	// BytesSaved is the share of the links' TCP payload that stays off the WAN.
	BytesSaved *float64
}

// A fraction adds up a numerator and a denominator.
type fraction struct{ part, whole float64 }

func (f *fraction) add(part, whole float64) {
	f.part += part
	f.whole += whole
}

func (f fraction) value() *float64 {
	if f.whole == 0 {
		return nil
	}
	return new(f.part / f.whole)
}

// Compare sets a run with a cache against the same run without one.
func Compare(uncached, cached *Outcome) Comparison {
	var inside, outside, inCachedDirection, results, duplicates, delay fraction
	for i, before := range uncached.searches {
		after := cached.searches[i]
		for id := range before.received {
			kept := float64(min(after.received[id], 1))
			if before.side == engine.Inside {
				inside.add(kept, 1)
			} else if before.crossed[id] != 0 {
				outside.add(kept, 1)
			}
			if before.crossed[id]&cached.mode != 0 {
				inCachedDirection.add(kept, 1)
			}
		}
		if before.side == engine.Inside {
			results.add(float64(len(after.received)), float64(len(before.received)))
			duplicates.add(float64(after.duplicates()-before.duplicates()), float64(len(after.received)))
			if len(before.received) > 0 && len(after.received) > 0 {
				delay.add((after.firstResult - before.firstResult).Seconds(), 1)
			}
		}
	}
	return Comparison{
		InsideRecall:      inside.value(),
		OutsideRecall:     outside.value(),
		CachedRecall:      inCachedDirection.value(),
		EstimatedRecall:   cached.counters.EstimatedRecall(),
		InsideResults:     results.value(),
		Duplicates:        duplicates.value(),
		FirstResultChange: delay.value(),
		BytesSaved:        fraction{float64(uncached.wanBytes - cached.wanBytes), float64(uncached.wanBytes)}.value(),
	}
}
