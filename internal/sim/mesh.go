package sim

import (
	"fmt"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/sim/mesh"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

var meshExperiment = Experiment{
	Name: "mesh", Title: "The default cache on networks that react to it", run: runMesh,
	Parameters: []Parameter{
		count("seeds", 3, 1, 1, 1000, "runs of each network, with seeds from --seed on; each figure is their mean"),
		count("minutes", 60, 15, 1, 1440, "length of a run"),
		networkParameter,
	},
}

var networkParameter = count("network", 0, 0, 0, float64(len(mesh.Networks)), "the number of the only network to run; 0 runs all")

// networks returns those that the run is to play, and the number of the first.
func (r *Run) networks() (networks []mesh.Network, first int) {
	if only := r.whole("network"); only > 0 {
		return mesh.Networks[only-1 : only], only
	}
	return mesh.Networks, 1
}

var meshModes = []engine.Mode{engine.Forward, engine.Reverse, engine.Both}

// A meshFigure is one column of the experiment's table.
type meshFigure struct {
	name, heading, label string
	isShare              bool
	of                   func(mesh.Comparison) *float64
}

var meshFigures = []meshFigure{
	{"bytes_saved", "saved", "WAN bytes saved", true, func(c mesh.Comparison) *float64 { return c.BytesSaved }},
	{"inside_recall", "inside", "recall of searches from inside", true, func(c mesh.Comparison) *float64 { return c.InsideRecall }},
	{"inside_results", "results", "results of searches from inside, against the run without a cache", true, func(c mesh.Comparison) *float64 { return c.InsideResults }},
	{"outside_recall", "outside", "recall of searches from outside, of the results that used to cross the gateway", true, func(c mesh.Comparison) *float64 { return c.OutsideRecall }},
	{"cached_recall", "cached", "recall of the results that used to cross in a cached direction", true, func(c mesh.Comparison) *float64 { return c.CachedRecall }},
	{"estimated_recall", "estimate", "the cache's own estimate of its recall", true, func(c mesh.Comparison) *float64 { return c.EstimatedRecall }},
	{"duplicates", "twice", "results that an inside searcher gets twice because of the cache", true, func(c mesh.Comparison) *float64 { return c.Duplicates }},
	{"first_result_change", "first", "seconds by which an inside search's first result comes later", false, func(c mesh.Comparison) *float64 { return c.FirstResultChange }},
}

// meshCache is the cache that a gateway runs by default.
func meshCache(mode engine.Mode) *engine.Config {
	const profile = "safe"
	rules, _ := engine.Profile(profile) // The names are our own.
	setup, _ := policies.Setup(mode, policies.Default, profile, rules, policies.Defaults())
	return &setup.Config
}

func runMesh(r *Run) error {
	networks, first := r.networks()
	var caches []*engine.Config
	for _, mode := range meshModes {
		caches = append(caches, meshCache(mode))
	}
	results := playMeshes(r, networks, caches, 1)

	heading := stats.Row{}
	for _, f := range meshFigures {
		heading.Cells = append(heading.Cells, f.heading)
		r.Notes = append(r.Notes, fmt.Sprintf("%s: %s.", f.heading, f.label))
	}
	r.grid = [][]stats.Row{{heading}}
	plot := chart.Chart{Title: "WAN bytes saved", X: chart.Axis{Title: "network"}, Y: chart.Axis{Title: "bytes saved", Unit: chart.Share}}
	for m, mode := range meshModes {
		var rows []stats.Row
		savings := chart.Series{Name: mode.String()}
		for i, n := range networks {
			rows = append(rows, r.addMeshFigures(first+i, n, mode, results[i][m]))
			if saved := meanOf(results[i][m], meshFigures[0].of); saved != nil {
				savings.Points = append(savings.Points, chart.Point{X: float64(first + i), Y: *saved})
			}
		}
		r.grid = append(r.grid, rows)
		plot.Series = append(plot.Series, savings)
	}
	for i, n := range networks {
		r.Notes = append(r.Notes, fmt.Sprintf("Network %d, %s: %s.", first+i, n.Name, n.Title))
	}
	r.Notes = append(r.Notes, "Nothing is calibrated.")
	r.Charts = []chart.Chart{plot}
	return nil
}

// playMeshes returns the comparisons by network, cache and seed. The caches' policy must have no
// state. share is this work's share of the whole run.
func playMeshes(r *Run, networks []mesh.Network, caches []*engine.Config, share float64) [][][]mesh.Comparison {
	seeds := r.whole("seeds")
	lasting := minutes(r.Parameters["minutes"])
	results := make([][][]mesh.Comparison, len(networks))
	for i := range results {
		for range caches {
			results[i] = append(results[i], make([]mesh.Comparison, seeds))
		}
	}
	jobs := len(networks) * seeds
	inParallel(jobs, func(job int) {
		i, s := job/seeds, job%seeds
		seed := r.Seed + uint64(s)
		uncached := mesh.Play(networks[i], seed, lasting, nil)
		for c, cache := range caches {
			results[i][c][s] = mesh.Compare(uncached, mesh.Play(networks[i], seed, lasting, cache))
		}
		r.Progress(share / float64(jobs))
	})
	return results
}

// addMeshFigures adds the figures of one network in one mode, and returns them as a row. A figure
// that no seed could measure is left out.
func (r *Run) addMeshFigures(number int, n mesh.Network, mode engine.Mode, bySeed []mesh.Comparison) stats.Row {
	row := stats.Row{Title: fmt.Sprintf("%s, %d %s", mode, number, n.Name)}
	for _, f := range meshFigures {
		value := meanOf(bySeed, f.of)
		row.Cells = append(row.Cells, Figure{share: f.isShare}.format(value))
		if value == nil {
			continue
		}
		add := r.amount
		if f.isShare {
			add = r.share
		}
		add(fmt.Sprintf("%s_%s_%s", n.Name, mode, f.name), fmt.Sprintf("%s, %s: %s", n.Name, mode, f.label), *value)
	}
	return row
}

// meanOf returns a figure's mean over the seeds that have it, or nil if none has.
func meanOf(bySeed []mesh.Comparison, figure func(mesh.Comparison) *float64) *float64 {
	var values []float64
	for _, c := range bySeed {
		if value := figure(c); value != nil {
			values = append(values, *value)
		}
	}
	if len(values) == 0 {
		return nil
	}
	return new(mean(values))
}
