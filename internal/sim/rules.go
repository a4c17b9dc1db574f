package sim

import (
	"fmt"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/sim/mesh"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

var rulesExperiment = Experiment{
	Name: "rules", Title: "What each caching rule is worth", run: runRules,
	Parameters: []Parameter{
		count("seeds", 3, 1, 1, 1000, "runs of each load, with seeds from --seed on; each figure is their mean"),
		count("minutes", 60, 5, 1, 1440, "length of a run"),
		count("queries", 150_000, 10_000, 1, 1e8, "living load: queries an hour from outside"),
		networkParameter,
	},
}

// An ablation is the safe profile with one rule switched off.
type ablation struct {
	name      string
	switchOff func(*engine.Rules)
}

func without(rule engine.Refinement) func(*engine.Rules) {
	return func(r *engine.Rules) { r.Without = rule }
}

var ablations = []ablation{
	{"nothing", func(*engine.Rules) {}},
	{"whole_searches", func(r *engine.Rules) { r.WholeSearches = false }},
	{"join", func(r *engine.Rules) { r.Join = false }},
	{"settle", func(r *engine.Rules) { r.Settle = 0 }},
	{"strict_key", func(r *engine.Rules) { r.StrictKey = false }},
	{"purge", func(r *engine.Rules) { r.Purge = false }},
	{"confirm_silence", func(r *engine.Rules) { r.ConfirmSilence = false }},
	{"long_silence", func(r *engine.Rules) { r.SetLifetime(r.Lifetime) }},
	{"recall_control", func(r *engine.Rules) { r.SetRecall(0) }},
	{"routine_rechecks", without(engine.RoutineRechecks)},
	{"doubts", without(engine.Doubts)},
	{"loop_detection", without(engine.LoopDetection)},
	{"inside_answers", without(engine.InsideAnswers)},
	{"distrust", without(engine.Distrust)},
}

func runRules(r *Run) error {
	variants := make([]*engine.Config, len(ablations))
	for i, a := range ablations {
		variants[i] = meshCache(engine.Forward)
		a.switchOff(&variants[i].Rules)
	}
	const meshShare = 0.5 // of the work
	networks, _ := r.networks()
	onMeshes := playMeshes(r, networks, variants, meshShare)
	onLiving := playLivingAblations(r, 1-meshShare)

	// byNetwork returns one ablation's figure for each network that has it.
	byNetwork := func(ablation int, of func(mesh.Comparison) *float64) (values []float64) {
		for _, byVariant := range onMeshes {
			if value := meanOf(byVariant[ablation], of); value != nil {
				values = append(values, *value)
			}
		}
		return values
	}
	bytesSaved := func(c mesh.Comparison) *float64 { return c.BytesSaved }
	var rows []stats.Row
	savings := chart.Series{Name: "mean over the networks"}
	for i, a := range ablations {
		row := stats.Row{Title: a.name}
		add := func(name, label string, value float64) {
			r.share("without_"+a.name+"_"+name, fmt.Sprintf("without %s: %s", a.name, label), value)
			row.Cells = append(row.Cells, fmt.Sprintf("%.2f%%", 100*value))
		}
		saved := byNetwork(i, bytesSaved)
		add("bytes_saved", "WAN bytes saved", mean(saved))
		add("largest_fall", "the largest fall in one network's saving", largestFall(byNetwork(0, bytesSaved), saved))
		add("inside_recall", "recall of searches from inside", mean(byNetwork(i, func(c mesh.Comparison) *float64 { return c.InsideRecall })))
		add("outside_recall", "recall of searches from outside", mean(byNetwork(i, func(c mesh.Comparison) *float64 { return c.OutsideRecall })))
		add("duplicates", "duplicates", mean(byNetwork(i, func(c mesh.Comparison) *float64 { return c.Duplicates })))
		add("living_bytes_saved", "bytes saved on the living load", mean(onLiving[i].saved))
		add("living_recall", "recall on the living load", mean(onLiving[i].recall))
		rows = append(rows, row)
		savings.Points = append(savings.Points, chart.Point{X: float64(i), Y: mean(saved)})
	}
	r.grid = [][]stats.Row{{{Title: "switched off", Cells: []string{"saved", "largest fall", "inside", "outside", "twice", "living: saved", "living: recall"}}}, rows}
	r.Charts = []chart.Chart{{
		Title: "WAN bytes saved", X: chart.Axis{Title: "row of the table, from 0"}, Y: chart.Axis{Title: "bytes saved", Unit: chart.Share},
		Series: []chart.Series{savings},
	}}
	r.Notes = append(r.Notes,
		"Each row is the safe profile in forward mode, with one rule switched off.",
		"Saved, inside, outside and twice are the figures of sim mesh, as means over its networks. Largest fall is the most that one network's saving falls.",
		"The last two columns are of sim gateway's living load, at a Zipf skew of 1.03.",
		"Nothing is calibrated.")
	return nil
}

// livingFigures has one value for each seed.
type livingFigures struct{ saved, recall []float64 }

// playLivingAblations returns the living load's figures for each ablation.
func playLivingAblations(r *Run, share float64) []livingFigures {
	const skew = 1.03 // which sim gateway calibrates at the paper's scale
	seeds := r.whole("seeds")
	all := make([]livingFigures, len(ablations))
	for s := range seeds {
		load := &Run{Result: Result{Seed: r.Seed + uint64(s), Parameters: map[string]float64{}}, Progress: r.Progress}
		for _, p := range gatewayExperiment.Parameters {
			load.Parameters[p.Name] = p.Full
		}
		// The files keep their ratio to the queries, so that as many queries are repeats.
		load.Parameters["files"] = max(load.Parameters["files"]*r.Parameters["queries"]/load.Parameters["queries"], 10)
		load.Parameters["queries"] = r.Parameters["queries"]
		load.Parameters["minutes"] = r.Parameters["minutes"]
		load.Parameters["warm-up"] = r.Parameters["minutes"] / 2
		traffic := newTraffic(load, skew)
		inParallel(len(ablations), func(i int) {
			t := trial{mode: engine.Forward, policy: policies.Default, profile: "safe", change: ablations[i].switchOff}
			t.play(load, living{traffic, 1}, share/float64(seeds*len(ablations)))
			all[i].saved = append(all[i].saved, t.measured().bytesSaved())
			all[i].recall = append(all[i].recall, t.measured().recall())
		})
	}
	return all
}

func largestFall(before, after []float64) (fall float64) {
	for i := range min(len(before), len(after)) {
		fall = max(fall, before[i]-after[i])
	}
	return fall
}

// mean is 0 for no values.
func mean(values []float64) float64 {
	var sum float64
	for _, value := range values {
		sum += value
	}
	return ratio(sum, float64(len(values)))
}
