//go:build linux

// Command benchmarks runs gwproxy beside its peers on the same loads, on loopback or
// in network namespaces of its own. scripts/bench builds and calls it.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"slices"
	"time"
)

var (
	gwproxy   = flag.String("gwproxy", "", "the binary to measure")
	work      = flag.String("work", "", "a scratch folder")
	rounds    = flag.Int("rounds", 3, "times that each pair is run")
	lasting   = flag.Duration("time", 5*time.Second, "length of one measurement")
	pacedRate = flag.Int("rate", 10_000, "for paced and links: queries a second")
	onlyScale = flag.Int("scale", 0, "for stalls: only 1 or 10 times the default cache")
	minutes   = flag.Int("capture-minutes", 95, "length of the capture for replay; 95 make 500 MB")
)

var loads = []struct {
	name string
	run  func()
}{
	{"paced", paced}, {"bulk", bulk}, {"saturated", saturated}, {"deflated", saturatedDeflated}, {"engine", engineAlone},
	{"links", manyLinks}, {"entries", manyEntries}, {"recompression", recompression}, {"replay", replayBesideTshark}, {"fleet", fleetOnRedis},
	{"stalls", stalls}, {"routed", routed}, {"takeover", takeover},
}

func main() {
	log.SetFlags(0)
	flag.Parse()
	defer stopAll()
	var names []string
	for _, load := range loads {
		names = append(names, load.name)
	}
	for _, name := range flag.Args() {
		if !slices.Contains(names, name) {
			log.Printf("unknown load %q: use some of %v", name, names)
			os.Exit(2) //nolint:gocritic // nothing has been started
		}
	}
	for _, load := range loads {
		if flag.NArg() == 0 || slices.Contains(flag.Args(), load.name) {
			fmt.Printf("\n== %s\n", load.name)
			load.run()
		}
	}
}

// A series is one figure from each round.
type series []float64

func (s series) median() float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }

func (s series) String() string {
	return fmt.Sprintf("%.4g (%.4g to %.4g)", s.median(), slices.Min(s), slices.Max(s))
}

// compare prints two series of the same rounds, and their ratio with its spread.
func compare(what string, ours series, peer string, theirs series, target string) {
	var ratios series
	for i := range ours {
		ratios = append(ratios, ours[i]/theirs[i])
	}
	fmt.Printf("%s: %v; %s: %v\n    ratio %v; target: %s\n", what, ours, peer, theirs, ratios, target)
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

// check panics, so that deferred calls stop what has been started.
func check(err error) {
	if err != nil {
		panic(err)
	}
}
