package sim

import (
	"math/rand/v2"
	"slices"

	"github.com/gwproxy/gwproxy/internal/sim/draw"
	"github.com/gwproxy/gwproxy/internal/view/chart"
	"github.com/gwproxy/gwproxy/policy/superpeer"
)

var superPeerExperiment = Experiment{
	Name: "superpeer", Title: "Two-level semantic caches in a super-peer network", run: runSuperPeer,
	Paper: "two-level semantic caching in super-peer networks",
	Parameters: []Parameter{
		count("peers", 100_000, 2000, 10, 300_000, "weak peers"),
		count("super-peers", 100, 100, 1, 1000, "super-peers"),
		count("files", 10_000, 2000, 100, 50_000, "files"),
		count("types", 20, 20, 1, 100, "semantic types"),
		count("phases", 10_000_000, 150_000, 10, 1e9, "searches, of which the first tenth is not measured"),
		number("alpha", 0.8, 0, 1, "a peer's interest in its own type"),
		count("shared", 50, 10, 1, 1000, "files that each peer stores"),
		count("file-cache", 1000, 200, 1, 100_000, "files in a super-peer's cache"),
		count("list", 10, 10, 1, 1000, "super-peers that a peer ranks"),
		count("one-level-list", 300, 300, 1, 1000, "peers that a peer ranks, without super-peers"),
	},
}

// interests is the paper's model of who wants and who stores which files.
type interests struct {
	typeOf  []int
	wants   []draw.Weights // for each type of peer, the types of file
	within  draw.Weights   // the files of one type
	stored  [][]int32      // by peer
	holders [][]int32      // by file
}

func newInterests(r *Run) *interests {
	types, alpha, random := r.whole("types"), r.Parameters["alpha"], r.random(1)
	in := &interests{within: draw.Zipf(r.whole("files")/types, 1), holders: make([][]int32, r.whole("files"))}
	for own := range types {
		in.wants = append(in.wants, draw.NewWeights(types, func(m int) float64 {
			if m == own {
				return alpha + (1-alpha)/float64(m+1)
			}
			return (1 - alpha) / float64(m+1)
		}))
	}
	peerTypes := draw.Zipf(types, 1)
	for peer := range r.whole("peers") {
		in.typeOf = append(in.typeOf, peerTypes.Draw(random))
		var files []int32
		for range r.whole("shared") {
			if file := in.draw(peer, random); !slices.Contains(files, file) {
				files, in.holders[file] = append(files, file), append(in.holders[file], int32(peer))
			}
		}
		in.stored = append(in.stored, files)
	}
	return in
}

func (in *interests) draw(peer int, random *rand.Rand) int32 {
	return int32(in.wants[in.typeOf[peer]].Draw(random)*len(in.within) + in.within.Draw(random))
}

// A hitTally counts the measured searches by their file.
type hitTally struct {
	searches, hits []int
	unfound        int
}

func sum(counts []int) (total int) {
	for _, n := range counts {
		total += n
	}
	return total
}

// meanOverFiles gives every file that was searched for the same weight.
func (t hitTally) meanOverFiles() float64 {
	var ratios, files float64
	for file, searches := range t.searches {
		if searches > 0 {
			ratios, files = ratios+ratio(t.hits[file], searches), files+1
		}
	}
	return ratio(ratios, files)
}

// phases plays the searches. Before each tenth of them, insert is called for every peer.
func (in *interests) phases(r *Run, random *rand.Rand, insert func(peer int), search func(peer int, file int32) (found, nearby bool)) hitTally {
	t := hitTally{searches: make([]int, len(in.holders)), hits: make([]int, len(in.holders))}
	tenth := r.whole("phases") / 10
	for phase := range r.steps(r.whole("phases"), 0.25) {
		for peer := 0; phase%tenth == 0 && peer < len(in.stored); peer++ {
			insert(peer)
		}
		peer := random.IntN(len(in.stored))
		file := in.draw(peer, random)
		found, nearby := search(peer, file)
		if phase < tenth {
			continue
		}
		if t.searches[file]++; nearby {
			t.hits[file]++
		} else if !found {
			t.unfound++
		}
	}
	return t
}

// oneLevel is the paper's reference: each peer ranks the peers that have answered it.
func (in *interests) oneLevel(r *Run) hitTally {
	random, size := r.random(2), r.whole("one-level-list")
	stores := make([][]uint64, len(in.holders))
	for file, holders := range in.holders {
		stores[file] = make([]uint64, (len(in.stored)+63)/64)
		for _, peer := range holders {
			stores[file][peer/64] |= 1 << (peer % 64)
		}
	}
	lists := make([]superpeer.Ranking[int32], len(in.stored))
	return in.phases(r, random, func(int) {}, func(peer int, file int32) (found, nearby bool) {
		holder, nearby := lists[peer].Find(func(p int32) bool { return stores[file][p/64]&(1<<(p%64)) != 0 })
		if holders := in.holders[file]; len(holders) == 0 {
			return false, false
		} else if !nearby {
			holder = holders[random.IntN(len(holders))]
		}
		lists[peer].Credit(holder, size)
		return true, nearby
	})
}

func runSuperPeer(r *Run) error {
	in := newInterests(r)
	names, paper := []string{"mixed", "lru", "lfu", "one_level"}, []float64{0.71, 0.63, 0.62, 0.56}
	labels := []string{"mixed replacement", "LRU", "LFU", "one level"}
	tallies := make([]hitTally, len(names))
	inParallel(len(names), func(i int) {
		if names[i] == "one_level" {
			tallies[i] = in.oneLevel(r)
		} else {
			tallies[i] = in.twoLevel(r, superpeer.Replacement(names[i]))
		}
	})
	byType := chart.Chart{Title: "Hit ratio by type of file", X: chart.Axis{Title: "type, the most popular first"}, Y: shareAxis("hit ratio")}
	for i, t := range tallies {
		r.share(names[i]+"_hit_ratio", labels[i]+": hit ratio", ratio(sum(t.hits), sum(t.searches)), paper[i])
		series, each := chart.Series{Name: labels[i]}, len(in.within)
		for kind := range in.wants {
			series.Points = append(series.Points, chart.Point{X: float64(kind + 1), Y: ratio(sum(t.hits[kind*each:][:each]), sum(t.searches[kind*each:][:each]))})
		}
		byType.Series = append(byType.Series, series)
	}
	for i, t := range tallies {
		r.share(names[i]+"_mean_file_hit_ratio", labels[i]+": hit ratio, as a mean over files", t.meanOverFiles())
	}
	for i, t := range tallies[:3] {
		r.share(names[i]+"_unfound", labels[i]+": searches that find nothing", ratio(t.unfound, sum(t.searches)))
	}
	r.Charts, r.Notes = []chart.Chart{byType}, []string{"Nothing is calibrated. A hit is a search that one of the peer's own super-peers, or ranked peers, satisfies.",
		"The paper's 71% does not follow from its sizes, at which a peer's ten super-peers hold as many pointers as there are files."}
	return nil
}
