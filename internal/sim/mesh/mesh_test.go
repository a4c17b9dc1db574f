package mesh

import (
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

func cache(mode engine.Mode, p policy.Policy) *engine.Config {
	return &engine.Config{Mode: mode, Rules: kit.Must(engine.Profile("safe")), Policy: p}
}

func named(name string) Network {
	return Networks[slices.IndexFunc(Networks, func(n Network) bool { return n.Name == name })]
}

func TestWithCachingOffNothingChanges(t *testing.T) {
	const lasting = 2 * time.Minute
	for _, n := range Networks {
		t.Run(n.Name, func(t *testing.T) {
			t.Parallel()
			c := Compare(Play(n, 1, lasting, nil), Play(n, 1, lasting, cache(0, gateway.Policy{})))
			if *c.InsideRecall != 1 || *c.Duplicates != 0 || *c.FirstResultChange != 0 || *c.BytesSaved != 0 {
				t.Errorf("recall %v, duplicates %v, delay %v, saved %v", *c.InsideRecall, *c.Duplicates, *c.FirstResultChange, *c.BytesSaved)
			}
			if c.OutsideRecall != nil && *c.OutsideRecall != 1 {
				t.Errorf("outside recall %v", *c.OutsideRecall)
			}
		})
	}
}

// withholding drops every other search.
type withholding struct{}

func (withholding) Decide(q *policy.Query, _ policy.Cache) policy.Action {
	if q.MUID[0]%2 == 0 {
		return policy.Withhold
	}
	return policy.Pass
}

func TestLostResultsAreCounted(t *testing.T) {
	const lasting = 10 * time.Minute
	n := named("providers")
	uncached := Play(n, 1, lasting, nil)
	isAboutHalf := func(share *float64) bool { return *share > 0.3 && *share < 0.8 }

	forward := Compare(uncached, Play(n, 1, lasting, cache(engine.Forward, withholding{})))
	if !isAboutHalf(forward.InsideRecall) || *forward.BytesSaved <= 0 {
		t.Errorf("forward: inside recall %v, saved %v", *forward.InsideRecall, *forward.BytesSaved)
	}
	reverse := Compare(uncached, Play(n, 1, lasting, cache(engine.Reverse, withholding{})))
	// Outside searchers lose less, since their searches also spread around the gateway.
	if *reverse.InsideRecall != 1 || *reverse.OutsideRecall > 0.99 {
		t.Errorf("reverse: inside recall %v, outside recall %v", *reverse.InsideRecall, *reverse.OutsideRecall)
	}
}

func TestTheSeedDecidesARun(t *testing.T) {
	play := func(seed uint64) *Outcome {
		return Play(named("closing"), seed, 5*time.Minute, cache(engine.Both, gateway.Policy{}))
	}
	first := play(1)
	if !reflect.DeepEqual(first, play(1)) {
		t.Error("the same seed gave another outcome")
	}
	if first.wanBytes == play(2).wanBytes {
		t.Error("another seed gave the same traffic")
	}
}
