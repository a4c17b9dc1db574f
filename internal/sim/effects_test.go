//go:build !race

// These take twenty times as long under the race detector, so they run only without it.

package sim

import (
	"bytes"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/internal/engine/policies"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// Each line is an effect that its paper claims: figures in rising order.
var effects = map[string][]string{
	"gateway": {
		"forward_wan_query_cut reach_wan_query_cut", "default_wan_query_cut best_wan_query_cut", "reverse_recall reach_recall",
		"reverse_miss_ratio forward_miss_ratio",
	},
	"dicas": {
		"dicas_base_success_rate dicas_push_success_rate dicas_success_rate", "dicas_base_success_rate dicas_select_success_rate",
		"dicas_push_select_success_rate dicas_success_rate uic_success_rate", "layers_10_traffic_vs_uic layers_2_traffic_vs_uic",
		"dicas_download_rate one_more_step_download_rate", "dicas_download_rate backtrack_download_rate", "dicas_download_rate hybrid_download_rate",
		"dicas_traffic_vs_uic one_more_step_traffic_vs_uic",
	},
	"superpeer": {"one_level_hit_ratio mixed_hit_ratio", "lru_mean_file_hit_ratio mixed_mean_file_hit_ratio", "mixed_unfound lfu_unfound"},
	"tptc": {
		"uniform_leaf_cache_cut uniform_traffic_cut gaussian_traffic_cut pareto_traffic_cut", "binary_pareto_traffic_cut pareto_traffic_cut", "tptc_churn_loss leaf_cache_churn_loss",
		"alone_uniform_traffic_cut uniform_traffic_cut", "uniform_leaf_cache_cut ancestors_uniform_traffic_cut uniform_traffic_cut",
	},
	"locaware": {"locaware_download_distance dicas_download_distance", "locaware_traffic dicas_traffic"},
}

func TestSlowExperimentsAreSeeded(t *testing.T) {
	for _, experiment := range Experiments {
		t.Run(experiment.Name, func(t *testing.T) {
			t.Parallel()
			with := func(seed uint64) map[string]float64 {
				e, r := prepare(experiment.Name, seed, nil)
				return figures(t, e, r)
			}
			got := with(1)
			if !reflect.DeepEqual(got, with(1)) || reflect.DeepEqual(got, with(2)) {
				t.Error("the seed does not decide the figures")
			}
		})
	}
}

func TestExperimentsShowTheirEffects(t *testing.T) {
	for _, experiment := range Experiments {
		t.Run(experiment.Name, func(t *testing.T) {
			t.Parallel()
			e, r := prepare(experiment.Name, 1, nil)
			got := figures(t, e, r)
			for _, effect := range effects[experiment.Name] {
				for names := strings.Fields(effect); len(names) > 1; names = names[1:] {
					if low, high := got[names[0]], got[names[1]]; low == 0 || low >= high {
						t.Errorf("%s is %v, but %s is %v", names[0], low, names[1], high)
					}
				}
			}
		})
	}
}

func TestSlowSmallestParametersStillRun(t *testing.T) {
	t.Parallel()
	for _, experiment := range Experiments {
		for _, p := range experiment.Parameters {
			tiny := map[string]float64{"queries": 50, "searches": 20, "phases": 50, "peers": 20, "objects": 300}
			tiny[p.Name] = p.Min
			e, r := prepare(experiment.Name, 1, tiny)
			for name, v := range figures(t, e, r) {
				if math.IsNaN(v) || math.IsInf(v, 0) {
					t.Errorf("%s with --%s %v: %s is %v", e.Name, p.Name, p.Min, name, v)
				}
			}
			var page bytes.Buffer
			if kit.Check(t, r.WriteHTML(&page)); strings.Contains(page.String(), "NaN") {
				t.Errorf("%s with --%s %v: NaN in a plot", e.Name, p.Name, p.Min)
			}
		}
	}
}

func TestSlowCacheKeepsItsRecallAndKnowsIt(t *testing.T) {
	t.Parallel()
	// At the quick scale, ten minutes have too few results to measure a loss of 1%.
	_, r := prepare("gateway", 1, map[string]float64{"queries": 200_000, "files": 130_000})
	r.Progress = func(float64) {}
	life := newLivingTrials(newTraffic(r, 1.03))
	usual := life.byPolicy[slices.Index(policies.Names(), policies.Default)]
	reach := life.byPolicy[slices.Index(policies.Names(), "reach")]
	trials := []*trial{usual, reach, life.both, life.jump}
	inParallel(len(trials), func(i int) { trials[i].play(r, trials[i].load, 0) })

	before, at, after := life.aroundJump()
	for name, s := range map[string]span{
		"default": usual.measured(), "reach": reach.measured(), "both": life.both.measured(), "before the jump": before, "after the jump": after,
	} {
		if recall, estimate := s.recall(), s.estimatedRecall(); recall < 0.99 || recall == 1 || math.Abs(estimate-recall) > 0.01 {
			t.Errorf("%s: recall %v, estimated at %v", name, recall, estimate)
		}
	}
	if at.recall() >= after.recall() || after.cut() >= before.cut() {
		t.Errorf("the cache did not pay for a jump in churn with its savings: recall %v, then %v; cut %v, then %v", at.recall(), after.recall(), before.cut(), after.cut())
	}
}
