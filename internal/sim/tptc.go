package sim

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"

	"github.com/gwproxy/gwproxy/internal/fleet/pht"
	"github.com/gwproxy/gwproxy/internal/sim/draw"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

var tptcExperiment = Experiment{
	Name: "tptc", Title: "The tabu prefix cache over a prefix hash tree", run: runTPTC,
	Paper: `"TPT-C: A Heuristic-Based Cache to Improve Range Queries over DHTs", INRIA research report 7576`,
	Parameters: []Parameter{
		count("peers", 10_000, 300, 1, 100_000, "peers"),
		count("objects", 100_000, 100_000, 1, 5e6, "objects in the tree"),
		count("capacity", 100, 100, 2, 10_000, "objects in a leaf, B"),
		count("queries", 2_000_000, 60_000, 20, 1e9, "queries"),
		count("entries", 100, 100, 2, 1000, "entries in each peer's cache"),
		number("churn", 0.1, 0, 1, "share of peers replaced in every other twentieth of a run with churn"),
	},
}

const (
	keyBits = 80
	windows = 20
)

// A distribution draws keys as fractions of the key space.
type distribution struct {
	name string
	// draw concentrates its keys in about 2 to the -narrow of the space.
	draw   func(random *rand.Rand, narrow float64) float64
	narrow float64
	// The paper's lookups a query with no cache, and its gains by search and cache.
	lookups float64
	gains   [2][2]float64

	store *pht.Memory
}

func distributions() []*distribution {
	return []*distribution{
		{name: "uniform", lookups: 10.390, gains: [2][2]float64{{0.054, 0.612}, {0.054, 0.060}},
			draw: func(r *rand.Rand, _ float64) float64 { return r.Float64() }},
		{name: "gaussian", lookups: 14.416, gains: [2][2]float64{{0.051, 0.710}, {0.048, 0.079}}, narrow: 6,
			draw: func(r *rand.Rand, narrow float64) float64 { return 0.5 + r.NormFloat64()*math.Exp2(-narrow) }},
		{name: "pareto", lookups: 19.265, gains: [2][2]float64{{0.053, 0.787}, {0.010, 0.014}}, narrow: 9,
			draw: func(r *rand.Rand, narrow float64) float64 { return math.Exp2(-narrow) / math.Sqrt(1-r.Float64()) }},
	}
}

func (d *distribution) key(random *rand.Rand) pht.Key {
	return pht.Key{uint64(min(max(d.draw(random, d.narrow), 0), 1-1e-15) * (1 << 64)), random.Uint64()}
}

// The store is in memory and has one writer, so nothing here can fail.
func (d *distribution) build(r *Run) {
	d.store = new(pht.Memory)
	random, items := r.random(1), make([]pht.Item, r.whole("objects"))
	for i := range items {
		items[i].Key = d.key(random)
	}
	_ = (&pht.Tree{Store: d.store, Depth: keyBits, Capacity: r.whole("capacity"), Binary: true}).Insert(context.Background(), items...)
}

// A probe is one way to search one tree.
type probe struct {
	*distribution
	binary, churn bool
	ancestors     bool // are kept too
	alone         bool // no peer reads another's cache, as in a fleet
	tabu, leaves  int  // entries
	replacement   pht.Replacement
}

type probeResult struct {
	lookups  float64 // a query
	byLevel  [keyBits + 1]int
	overTime []chart.Point
}

func (p probe) run(r *Run, queries int, share float64) (result probeResult) {
	type peer struct {
		tabu   pht.Tabu
		leaves pht.LeafCache
		stay   uint64
	}
	peers, random, churning := make([]peer, r.whole("peers")), r.random(2), r.random(3)
	replace := func(i int) {
		peers[i] = peer{pht.Tabu{Size: p.tabu, Replacement: p.replacement, Ancestors: p.ancestors}, pht.LeafCache{Size: p.leaves}, peers[i].stay + 1}
	}
	for i := range peers {
		replace(i)
	}
	tree := pht.Tree{Store: p.store, Depth: keyBits, Binary: p.binary, Host: func(l pht.Label) (uint64, *pht.Tabu) {
		result.byLevel[l.Len]++
		host := &peers[draw.Mix(l.Bits[0], l.Bits[1], uint64(l.Len))%uint64(len(peers))]
		if p.alone {
			return host.stay, nil
		}
		return host.stay, &host.tabu
	}}
	window, before, leaving := max(queries/windows, 1), 0, 0.0
	for i := range r.steps(queries, share) {
		if p.churn && i/window%2 == 1 {
			for leaving += r.Parameters["churn"] * float64(len(peers)) / float64(window); leaving >= 1; leaving-- {
				replace(churning.IntN(len(peers)))
			}
		}
		asker := &peers[random.IntN(len(peers))]
		tree.Tabu, tree.Leaves = &asker.tabu, &asker.leaves
		_, _ = tree.Locate(context.Background(), p.key(random))
		if (i+1)%window == 0 {
			result.overTime, before = append(result.overTime, chart.Point{X: float64(i + 1), Y: ratio(tree.Lookups-before, window)}), tree.Lookups
		}
	}
	result.lookups = ratio(tree.Lookups, queries)
	return result
}

func runTPTC(r *Run) error {
	all, entries := distributions(), r.whole("entries")
	inParallel(len(all), func(i int) {
		// Halving a distribution's width makes its tree one level deeper.
		d := all[i]
		if d.build(r); d.narrow > 0 {
			d.narrow = min(max(d.narrow+d.lookups-probe{distribution: d}.run(r, 20_000, 0).lookups, 3), 40)
			d.build(r)
		}
	})
	r.Notes = []string{fmt.Sprintf("Calibrated: the widths of the Gaussian (2^-%.1f of the key space) and the Pareto (2^-%.1f), which the paper does not give, on its lookups with no cache. No gain is.", all[1].narrow, all[2].narrow)}

	var probes []probe
	for _, d := range all {
		for _, binary := range []bool{false, true} {
			probes = append(probes, probe{distribution: d, binary: binary}, probe{distribution: d, binary: binary, leaves: entries}, probe{distribution: d, binary: binary, tabu: entries})
		}
	}
	for _, d := range all {
		probes = append(probes, probe{distribution: d, tabu: entries, ancestors: true}, probe{distribution: d, tabu: entries, alone: true})
	}
	pareto := all[2]
	sized := func(halves int, replacement pht.Replacement) probe {
		return probe{distribution: pareto, tabu: entries * halves / 2, replacement: replacement}
	}
	churned := [2]probe{{distribution: pareto, leaves: entries, churn: true}, {distribution: pareto, tabu: entries, churn: true}}
	probes = append(probes, sized(1, pht.LRU), sized(3, pht.LRU), sized(4, pht.LRU), sized(1, pht.FIFO), sized(1, pht.LFU), churned[0], churned[1])
	found := make([]probeResult, len(probes))
	inParallel(len(probes), func(i int) { found[i] = probes[i].run(r, r.whole("queries"), 1/float64(len(probes))) })
	results := map[probe]probeResult{}
	for i, p := range probes {
		results[p] = found[i]
	}
	gain := func(p probe) float64 {
		return 1 - ratio(results[p].lookups, results[probe{distribution: p.distribution, binary: p.binary}].lookups)
	}

	for search, prefix := range []string{"", "binary_"} {
		how := []string{" keys, linear search: ", " keys, binary search: "}[search]
		for _, d := range all {
			r.share(prefix+d.name+"_traffic_cut", d.name+how+"lookups cut by TPT-C", gain(probe{distribution: d, binary: search == 1, tabu: entries}), d.gains[search][1])
		}
		for _, d := range all {
			r.share(prefix+d.name+"_leaf_cache_cut", d.name+how+"lookups cut by a leaf cache", gain(probe{distribution: d, binary: search == 1, leaves: entries}), d.gains[search][0])
		}
	}
	for _, d := range all {
		r.share("ancestors_"+d.name+"_traffic_cut", d.name+" keys, linear search: the cut if ancestors are kept too", gain(probe{distribution: d, tabu: entries, ancestors: true}), d.gains[0][1])
	}
	for _, d := range all {
		r.share("alone_"+d.name+"_traffic_cut", d.name+" keys, linear search: the cut with no remote cache, as in a fleet", gain(probe{distribution: d, tabu: entries, alone: true}))
	}
	overTime := chart.Chart{Title: "Lookups a query with TPT-C", X: chart.Axis{Title: "queries"}, Y: chart.Axis{Title: "lookups"}}
	for i, d := range all {
		plain, cached := results[probe{distribution: d}], results[probe{distribution: d, tabu: entries}]
		r.amount(d.name+"_lookups", d.name+" keys, linear search: lookups with no cache", plain.lookups, d.lookups)
		r.amount("binary_"+d.name+"_lookups", d.name+" keys, binary search: lookups with no cache", results[probe{distribution: d, binary: true}].lookups, []float64{5.605, 5.620, 5.136}[i])
		r.share(d.name+"_top_levels_load_cut", d.name+" keys: load taken off the top five levels", 1-ratio(sum(cached.byLevel[:5]), sum(plain.byLevel[:5])))
		overTime.Series = append(overTime.Series, chart.Series{Name: d.name, Points: cached.overTime})
		r.Charts = append(r.Charts, chart.Chart{
			Title: "Load by level, " + d.name, X: chart.Axis{Title: "level"}, Y: chart.Axis{Title: "lookups"},
			Series: []chart.Series{{Name: "no cache", Points: plain.load()}, {Name: "TPT-C", Points: cached.load()}},
		})
	}
	r.Charts = append(r.Charts, overTime)
	// The paper's text gives this, and it is fewer than half the messages of its table.
	r.amount("uniform_tptc_lookups", "uniform keys, linear search: lookups with TPT-C", results[probe{distribution: all[0], tabu: entries}].lookups, 3.37)
	lookups := func(halves int, replacement pht.Replacement) float64 {
		return results[sized(halves, replacement)].lookups
	}
	r.share("half_size_extra_lookups", "more lookups with half the cache", ratio(lookups(1, pht.LRU), lookups(2, pht.LRU))-1, 0.19)
	r.share("one_and_a_half_size_cut", "fewer with one and a half times the cache", 1-ratio(lookups(3, pht.LRU), lookups(2, pht.LRU)), 0.14)
	r.share("double_size_further_cut", "fewer again with twice the cache", 1-ratio(lookups(4, pht.LRU), lookups(3, pht.LRU)), 0.11)
	for replacement, name := range []string{pht.LRU: "lru", pht.FIFO: "fifo", pht.LFU: "lfu"} {
		r.amount(name+"_half_size_lookups", strings.ToUpper(name)+": lookups with half the cache", lookups(1, pht.Replacement(replacement)))
	}
	for i, name := range []string{"leaf_cache_churn_loss", "tptc_churn_loss"} {
		calm := churned[i]
		calm.churn = false
		r.share(name, []string{"leaf cache", "TPT-C"}[i]+": gain lost under churn", 1-ratio(gain(churned[i]), gain(calm)), []float64{0.70, 0.036}[i])
	}
	return nil
}

func (r probeResult) load() (points []chart.Point) {
	for level, n := range r.byLevel {
		if n > 0 {
			points = append(points, chart.Point{X: float64(level), Y: float64(n)})
		}
	}
	return points
}
