package sim

import (
	"bytes"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// small is below even the quick scale.
var small = map[string]map[string]float64{
	"gateway":   {"queries": 6000, "files": 4000},
	"dicas":     {"peers": 400, "searches": 1200, "files": 3000},
	"superpeer": {"peers": 1000, "phases": 60_000, "super-peers": 40, "files": 1000, "file-cache": 100},
	"tptc":      {"peers": 30, "objects": 3000, "capacity": 10, "queries": 3000, "entries": 20},
	"mesh":      {"minutes": 2, "network": 5},
	"rules":     {"minutes": 3, "queries": 2000, "network": 1},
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
		if math.IsNaN(f.Measured) { // Every comparison with it would be false, and pass.
			t.Errorf("%s with %v: %s is NaN", e.Name, r.Parameters, f.Name)
		}
		byName[f.Name] = f.Measured
	}
	return byName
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
