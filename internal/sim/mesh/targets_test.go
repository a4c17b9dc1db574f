//go:build !race

// These runs are long and have one goroutine, so the race detector would only slow them.

package mesh

import (
	"sync"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

// A target is what the default cache must reach in one network, as a mean over the seeds.
type target struct {
	// savedBefore is forward mode's saving while the engine decided each copy of a search alone.
	savedBefore float64
	// lowestRecall is for searches from inside.
	lowestRecall float64
	// mostBelowBefore is how far the saving may be below savedBefore, and mostAboveTruth how far
	// the cache's estimate of its recall may be above the truth.
	mostBelowBefore, mostAboveTruth float64
}

// targetFor has the project's targets, but for the three networks in which docs/simulation.md says
// that one is missed. There it has what is reached today, so that things get no worse.
func targetFor(n Network) target {
	savedBefore := map[string]float64{
		"flooding": 0.216, "dynamic": 0.167, "late": 0.328, "shared_hub": 0.201, "relaying": 0.012, "file_churn": 0.112,
		"sparse": 0.203, "closing": 0.097, "leaves": 0.044, "spammer": 0.053, "providers": 0.018,
	}
	want := target{savedBefore: savedBefore[n.Name], lowestRecall: 0.995, mostBelowBefore: 0.02, mostAboveTruth: 0.01}
	if n.Churns() {
		want.lowestRecall = 0.99
	}
	switch n.Name {
	case "dynamic":
		want.lowestRecall = 0.985
		want.mostAboveTruth = 0.015
	case "leaves":
		want.lowestRecall = 0.99
	case "sparse":
		want.mostBelowBefore = 0.025
	}
	return want
}

// meanOf returns a figure's mean over the runs that have it. ok is false if none has, and the
// mean is then 0.
func meanOf(runs []Comparison, figure func(Comparison) *float64) (mean float64, ok bool) {
	var f fraction
	for _, c := range runs {
		if value := figure(c); value != nil {
			f.add(*value, 1)
		}
	}
	return f.part / max(f.whole, 1), f.whole > 0
}

func TestSlowTheDefaultCacheMeetsItsTargets(t *testing.T) {
	var mu sync.Mutex
	var saved, savedBefore float64
	t.Run("networks", func(t *testing.T) {
		for _, n := range Networks {
			t.Run(n.Name, func(t *testing.T) {
				t.Parallel()
				want := targetFor(n)
				byMode := playEachMode(n)
				for mode, runs := range byMode {
					checkRecall(t, mode, runs, want)
				}
				forward, _ := meanOf(byMode[engine.Forward], func(c Comparison) *float64 { return c.BytesSaved })
				if forward < want.savedBefore-want.mostBelowBefore {
					t.Errorf("forward mode saves %.4f, against %.4f before", forward, want.savedBefore)
				}
				mu.Lock()
				defer mu.Unlock()
				saved += forward
				savedBefore += want.savedBefore
			})
		}
	})
	if saved < 1.5*savedBefore {
		t.Errorf("forward mode saves %.2f times as much as before", saved/savedBefore)
	}
}

// playEachMode returns the comparisons for seeds 1 to 3. To save time, it leaves out the modes that
// have no searches from outside to cache, and plays the large network in forward mode alone.
func playEachMode(n Network) map[engine.Mode][]Comparison {
	modes := []engine.Mode{engine.Forward}
	if n.outsideRate > 0 && n.Name != "sparse" {
		modes = append(modes, engine.Reverse, engine.Both)
	}
	byMode := map[engine.Mode][]Comparison{}
	for seed := uint64(1); seed <= 3; seed++ {
		uncached := Play(n, seed, time.Hour, nil)
		for _, mode := range modes {
			cached := Play(n, seed, time.Hour, cache(mode, gateway.Policy{}))
			byMode[mode] = append(byMode[mode], Compare(uncached, cached))
		}
	}
	return byMode
}

func checkRecall(t *testing.T, mode engine.Mode, runs []Comparison, want target) {
	if got, _ := meanOf(runs, func(c Comparison) *float64 { return c.InsideRecall }); got < want.lowestRecall {
		t.Errorf("%v: inside recall is %.4f", mode, got)
	}
	if got, ok := meanOf(runs, func(c Comparison) *float64 { return c.OutsideRecall }); ok && got < 0.99 {
		t.Errorf("%v: outside recall is %.4f", mode, got)
	}
	if got, _ := meanOf(runs, func(c Comparison) *float64 { return c.Duplicates }); got >= 0.01 {
		t.Errorf("%v: %.4f of results come twice", mode, got)
	}
	// A served hit has another TTL than the original, which can compress a little worse.
	const compressionNoise = 0.0002
	if got, _ := meanOf(runs, func(c Comparison) *float64 { return c.BytesSaved }); got < -compressionNoise {
		t.Errorf("%v: saves %.4f", mode, got)
	}
	truth, _ := meanOf(runs, func(c Comparison) *float64 { return c.CachedRecall })
	estimate, ok := meanOf(runs, func(c Comparison) *float64 { return c.EstimatedRecall })
	if ok && (estimate > truth+want.mostAboveTruth || estimate < truth-0.03) {
		t.Errorf("%v: recall is %.4f, and estimated at %.4f", mode, truth, estimate)
	}
}
