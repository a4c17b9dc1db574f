package sim

import (
	"bytes"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/internal/capture"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/policies"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/stats"
	kit "github.com/gwproxy/gwproxy/internal/testkit"
)

// small is below even the quick scale, for the race detector's sake.
var small = map[string]map[string]float64{
	"gateway":   {"queries": 6000, "files": 4000},
	"dicas":     {"peers": 400, "searches": 1200, "files": 5000, "skew": 1.2},
	"superpeer": {"peers": 1000, "phases": 60_000, "super-peers": 40, "files": 1000, "file-cache": 100},
	"tptc":      {"peers": 30, "objects": 3000, "capacity": 10, "queries": 3000, "entries": 20},
	"locaware":  {"peers": 500, "searches": 2000, "files": 1500},
}

func prepare(name string, seed uint64, changes map[string]float64) (Experiment, *Run) {
	e := Experiments[slices.IndexFunc(Experiments, func(e Experiment) bool { return e.Name == name })]
	r := &Run{Result: Result{Seed: seed, Parameters: map[string]float64{}}}
	for _, p := range e.Parameters {
		r.Parameters[p.Name] = p.Quick
	}
	maps.Copy(r.Parameters, small[name])
	maps.Copy(r.Parameters, changes)
	return e, r
}

func figures(t *testing.T, e Experiment, r *Run) map[string]float64 {
	kit.Check(t, e.Do(r))
	byName := map[string]float64{}
	for _, f := range r.Figures {
		byName[f.Name] = f.Measured
	}
	return byName
}

// Each line is an effect that its paper claims: figures in rising order.
var effects = map[string][]string{
	"gateway": {
		"forward_wan_query_cut reach_wan_query_cut", "default_wan_query_cut best_wan_query_cut", "default_recall safe_recall", "reverse_recall reach_recall",
		"reverse_miss_ratio forward_miss_ratio",
	},
	"dicas": {
		"dicas_base_success_rate dicas_push_success_rate dicas_success_rate", "dicas_base_success_rate dicas_select_success_rate",
		"dicas_push_select_success_rate dicas_success_rate uic_success_rate", "layers_10_traffic_vs_uic layers_2_traffic_vs_uic",
		"dicas_download_rate one_more_step_download_rate", "dicas_download_rate backtrack_download_rate", "dicas_download_rate hybrid_download_rate",
		"dicas_traffic_vs_uic one_more_step_traffic_vs_uic",
	},
	"superpeer": {"one_level_hit_ratio mixed_hit_ratio", "lru_mean_file_hit_ratio mixed_mean_file_hit_ratio", "mixed_unfound lfu_unfound"},
	"tptc":      {"uniform_leaf_cache_cut uniform_traffic_cut gaussian_traffic_cut pareto_traffic_cut", "binary_pareto_traffic_cut pareto_traffic_cut", "tptc_churn_loss leaf_cache_churn_loss"},
	"locaware":  {"locaware_download_distance dicas_download_distance", "locaware_traffic dicas_traffic"},
}

func TestExperimentsAreSeededAndShowTheirEffects(t *testing.T) {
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

func TestSmallestParametersStillRun(t *testing.T) {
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

func TestReplayOfTheGatewaysCaptureGivesItsFigures(t *testing.T) {
	var file bytes.Buffer
	e, r := prepare("gateway", 1, map[string]float64{"warm-up": 0, "skew": 1.2})
	r.Capture = &file
	got := figures(t, e, r)
	setup := kit.Must(policies.Setup(engine.Reverse, "gateway", "paper", kit.Must(engine.Profile("paper")), policies.Defaults()))
	run := kit.Must(replay.Run(&capture.Source{Names: []string{capture.Stdin}, Stdin: &file}, replay.Options{Setups: []stats.Setup{setup}})).Runs[0]
	if math.Abs(*run.Cache.MissRatio()-got["reverse_miss_ratio"]) > 1e-6 || math.Abs(*run.Recall-got["reverse_recall"]) > 1e-6 {
		t.Errorf("replay: %v and %v; simulation: %v", *run.Cache.MissRatio(), *run.Recall, got)
	}
	for name, v := range got {
		if strings.HasPrefix(name, "table1") && math.Abs(v-1) > 0.1 {
			t.Errorf("%s is %v", name, v)
		}
	}
}
