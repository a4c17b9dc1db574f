// Package sim runs the papers' experiments on the project's own engine and policies.
// Every experiment is seeded, and gives the same figures on every run.
package sim

import (
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"runtime"
	"sync"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

// Experiment is one paper's, or the project's own.
type Experiment struct {
	Name, Title string
	// Paper cites the paper, by its title or subject. It is empty if there is none.
	Paper      string
	Parameters []Parameter
	// WritesCapture says that it can write its traffic to [Run.Capture].
	WritesCapture bool
	run           func(*Run) error
}

// Experiments lists them all.
var Experiments = []Experiment{gatewayExperiment, dicasExperiment, superPeerExperiment, locawareExperiment, tptcExperiment, meshExperiment, rulesExperiment}

// Parameter is a number that an experiment takes as a flag.
type Parameter struct {
	Name, Usage string
	// Full is the value at the paper's scale, and Quick the one for a short run.
	Full, Quick float64
	Min, Max    float64
	Whole       bool
}

func count(name string, full, quick, least, most float64, usage string) Parameter {
	return Parameter{name, usage, full, quick, least, most, true}
}

func number(name string, value, least, most float64, usage string) Parameter {
	return Parameter{name, usage, value, value, least, most, false}
}

// Result is what an experiment found.
type Result struct {
	Experiment string             `json:"experiment"`
	Title      string             `json:"title"`
	Paper      string             `json:"paper"`
	Figures    []Figure           `json:"figures"`
	Seed       uint64             `json:"seed"`
	Parameters map[string]float64 `json:"parameters"`
	// Notes declare any calibration, and what the paper leaves open.
	Notes  []string      `json:"notes"`
	Charts []chart.Chart `json:"-"`

	// grid, unless nil, is shown in place of the list of figures.
	grid [][]stats.Row
}

// Figure is one measurement, beside the paper's if it has one.
type Figure struct {
	Name     string   `json:"name"`
	Label    string   `json:"label"` // the name in words
	Paper    *float64 `json:"paper"`
	Measured float64  `json:"measured"`
	share    bool
}

// Run is one run of an experiment.
type Run struct {
	Result
	Capture io.Writer
	// CaptureOnly skips the figures.
	CaptureOnly bool
	// Progress, unless nil, is told each share of the whole that gets done, from
	// any goroutine.
	Progress func(share float64)

	drive driver // nil for the light one
}

func (r *Run) driver() driver {
	if r.drive == nil {
		return newLight
	}
	return r.drive
}

// Do runs the experiment with r's Seed and Parameters, and fills in the rest.
func (e Experiment) Do(r *Run) error {
	r.Experiment, r.Title, r.Paper = e.Name, e.Title, e.Paper
	if r.Progress == nil {
		r.Progress = func(float64) {}
	}
	return e.run(r)
}

func (r *Run) whole(name string) int { return int(r.Parameters[name]) }

// random returns the same numbers for the same stream, so that the variants of an
// experiment meet the same peers and queries.
func (r *Run) random(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(r.Seed, stream)) }

// share adds a figure that is a fraction, with the paper's if one is given.
func (r *Run) share(name, label string, measured float64, paper ...float64) {
	r.amount(name, label, measured, paper...)
	r.Figures[len(r.Figures)-1].share = true
}

func (r *Run) amount(name, label string, measured float64, paper ...float64) {
	f := Figure{Name: name, Label: label, Measured: math.Round(measured*1e6) / 1e6}
	if len(paper) > 0 {
		f.Paper = &paper[0]
	}
	r.Figures = append(r.Figures, f)
}

// ratio is 0 where there was nothing to divide by, as in a run too small to matter.
func ratio[N int | int64 | uint64 | float64](part, whole N) float64 {
	if whole == 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

// inParallel runs n independent jobs, at most four at once to bound their memory.
func inParallel(n int, job func(i int)) {
	var all sync.WaitGroup
	slots := make(chan struct{}, min(runtime.GOMAXPROCS(0), 4))
	for i := range n {
		slots <- struct{}{}
		all.Go(func() { job(i); <-slots })
	}
	all.Wait()
}

// steps yields 0 to n-1, and reports them as a share of the whole.
func (r *Run) steps(n int, share float64) func(func(int) bool) {
	return func(yield func(int) bool) {
		const reports = 50
		every := n/reports + 1
		for i := 0; i < n && yield(i); i++ {
			if i%every == every-1 {
				r.Progress(share * float64(every) / float64(n))
			}
		}
	}
}

// calibrate sets the parameter skew, if it is 0, to where one figure meets the
// paper's, and declares that. The papers' query traces are not available, so their
// skew is unknown. It returns the share of the run that is left.
func (r *Run) calibrate(figure string, paper float64, measure func(skew, share float64) float64) (left float64) {
	if r.Parameters["skew"] != 0 {
		r.Notes = append(r.Notes, "Nothing is calibrated.")
		return 1
	}
	const share, tries, closeEnough = 0.4, 4, 0.005
	var skews, errors [2]float64
	try := func(i int, skew float64) { skews[i], errors[i] = skew, measure(skew, share/(2+tries))-paper }
	inParallel(2, func(i int) { try(i, 1+0.25*float64(i)) })
	// The figures are smooth in the skew, so secants converge in a few tries.
	for i := 0; i < tries && math.Abs(errors[1]) > closeEnough && errors[0] != errors[1]; i++ {
		next := skews[1] - errors[1]*(skews[1]-skews[0])/(errors[1]-errors[0])
		skews[0], errors[0] = skews[1], errors[1]
		try(1, math.Round(min(max(next, 0.1), 3)*1000)/1000)
	}
	r.Parameters["skew"] = skews[1]
	r.Notes = append(r.Notes, fmt.Sprintf("Calibrated: the popularity skew, %v, on %s, which is thus no prediction. Nothing else is.", skews[1], figure))
	return 1 - share
}
