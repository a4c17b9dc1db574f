package sim

import (
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
	"github.com/gwproxy/gwproxy/internal/engine/score"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

// trialSteps is how many readings are taken in each of the warm-up and the measured time.
const trialSteps = 12

// A trial is one cache on a load.
type trial struct {
	mode            engine.Mode
	policy, profile string
	change          func(*engine.Rules) // or nil
	load            load                // nil for the plain one

	readings []reading // at the start, and after each step
}

// A reading is a trial's counters at some time.
type reading struct {
	stats.Run
	at            time.Duration
	results, kept uint64
	wanBytes      int64 // without a cache
}

func minutes(m float64) time.Duration { return time.Duration(m * float64(time.Minute)) }

func (t *trial) play(r *Run, l load, share float64) {
	rules, _ := engine.Profile(t.profile)
	if t.change != nil {
		t.change(&rules)
	}
	setup, _ := policies.Setup(t.mode, t.policy, t.profile, rules, policies.Defaults()) // the names are our own
	scorer, links := score.New([]stats.Setup{setup}), map[int]*score.Link{}
	warm, measured := minutes(r.Parameters["warm-up"]), minutes(r.Parameters["minutes"])
	now := epoch
	due := func() time.Duration {
		step := time.Duration(len(t.readings))
		return (warm*min(step, trialSteps) + measured*max(step-trialSteps, 0)) / trialSteps
	}
	read := func() {
		results, kept := scorer.Results(0)
		t.readings = append(t.readings, reading{scorer.Runs(now)[0], due(), results, kept, scorer.WANBytes()})
	}
	l.play(share, wire{
		open: func(link int, ends [2]engine.Endpoint, at time.Time) {
			if old := links[link]; old != nil {
				old.Close(at)
			}
			links[link] = scorer.Open(ends)
		},
		frame: func(link int, from engine.Side, f gnutella.Frame, at time.Time) {
			for now = at; len(t.readings) < 2*trialSteps && at.Sub(epoch) >= due(); {
				read()
			}
			links[link].Frame(from, f, at)
		},
	})
	for len(t.readings) <= 2*trialSteps {
		read()
	}
}

// A span is the time between two readings.
type span struct{ from, to *reading }

func (t *trial) whole() span { return span{new(reading), &t.readings[len(t.readings)-1]} }

// measured is the time after the warm-up, or the part of it between two of its steps.
func (t *trial) measured() span { return t.between(0, trialSteps) }

func (t *trial) between(from, to int) span {
	return span{&t.readings[trialSteps+from], &t.readings[trialSteps+to]}
}

// overTime plots a figure for each step that has traffic.
func (t *trial) overTime(figure func(span) float64) (points []chart.Point) {
	for i := range t.readings[1:] {
		if s := (span{&t.readings[i], &t.readings[i+1]}); s.of(queriesRelayed) > 0 {
			points = append(points, chart.Point{X: s.to.at.Minutes(), Y: figure(s)})
		}
	}
	return points
}

// of returns a counter's growth.
func (s span) of(counter func(stats.Run) uint64) float64 {
	return float64(counter(s.to.Run) - counter(s.from.Run))
}

func (s span) missRatio() float64 {
	return ratio(s.of(func(r stats.Run) uint64 { return r.Cache.Miss }), s.of(func(r stats.Run) uint64 { return r.Cache.Cacheable() }))
}

func (s span) cut() float64 { return 1 - ratio(s.of(queriesOut), s.of(queriesRelayed)) }

// bytesSaved returns the share of the queries' and hits' uncompressed bytes that stay off the WAN.
func (s span) bytesSaved() float64 {
	return ratio(float64(s.to.WANBytesSaved-s.from.WANBytesSaved), float64(s.to.wanBytes-s.from.wanBytes))
}

// recall is 1 where there was nothing to lose. A result can be kept in a later span than it
// was found in.
func (s span) recall() float64 {
	results := float64(s.to.results - s.from.results)
	return 1 - ratio(max(results-float64(s.to.kept-s.from.kept), 0), results)
}

func (s span) estimatedRecall() float64 {
	before, after := s.from.Checks, s.to.Checks
	return recall.Tally{Results: after.CountedResults - before.CountedResults, Lost: after.EstimatedLost - before.EstimatedLost}.Recall()
}
