package replay

import (
	"hash/crc32"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/score"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
)

var (
	sweptSizes     = []int{4 << 10, 16 << 10, 64 << 10, 256 << 10, 1 << 20, 4 << 20, 16 << 20, 64 << 20, 256 << 20}
	sweptLifetimes = []time.Duration{15 * time.Second, 30 * time.Second, time.Minute, 2 * time.Minute, 5 * time.Minute, 15 * time.Minute, time.Hour}
)

const (
	// All the sweep's caches together stay near sweepBytes. Each time that they
	// pass it, or queries come too fast for their miss tables, the sample halves.
	sweepBytes  = 32 << 20
	sweepMisses = 8192
	checkEvery  = sweepMisses / 4 // queries
	// A cache that sampling has scaled below this holds too little to measure.
	smallestSampled = 64 << 10
)

// Curve is one run's hit ratio as a limit varies.
type Curve struct {
	stats.Label
	Points []Point
}

// Point is a hit ratio at a size in bytes or a lifetime in seconds.
type Point struct{ X, HitRatio float64 }

// A sweep runs the first policy with other sizes and lifetimes. On a large
// capture it sees only the queries for a sample of the texts, with caches that are
// smaller in proportion.
type sweep struct {
	scorer  *score.Scorer
	trials  []trial
	oneIn   int
	queries int
	checked time.Time
}

type trial struct {
	base   int // which of the replay's runs it varies
	bySize bool
	rules  engine.Rules

	unanswered uint64 // estimated, for the whole capture
	counted    uint64 // of the sample's own
}

func newSweep(setups func() []stats.Setup) *sweep {
	s := &sweep{oneIn: 1}
	var all []stats.Setup
	vary := func(bySize bool, change func(*engine.Rules)) {
		fresh := setups()
		for base, setup := range fresh {
			rules := &setup.Config.Rules
			change(rules)
			rules.Misses = sweepMisses
			if setup.Label.Policy == fresh[0].Label.Policy && rules.Settle < rules.Lifetime {
				all, s.trials = append(all, setup), append(s.trials, trial{base: base, bySize: bySize, rules: *rules})
			}
		}
	}
	for _, size := range sweptSizes {
		vary(true, func(r *engine.Rules) { r.Bytes = size })
	}
	for _, lifetime := range sweptLifetimes {
		vary(false, func(r *engine.Rules) { r.SetLifetime(lifetime) })
	}
	s.scorer = score.New(all)
	return s
}

func (s *sweep) sampled(text []byte) bool { return int(crc32.ChecksumIEEE(text))%s.oneIn == 0 }

// admit reports whether a query with this folded text is in the sample.
func (s *sweep) admit(text []byte, now time.Time) bool {
	if !s.sampled(text) {
		return false
	}
	if s.queries++; s.queries%checkEvery == 0 {
		bytes := 0
		for _, e := range s.scorer.Engines() {
			bytes += e.Counters(now).Usage.Bytes
		}
		if (bytes > sweepBytes || now.Sub(s.checked) < s.trials[0].rules.Settle) && s.oneIn < 1<<20 {
			s.halve(now)
		}
		s.checked = now
	}
	return s.sampled(text)
}

func (s *sweep) halve(now time.Time) {
	for i, run := range s.scorer.Runs(now) {
		s.trials[i].account(run.Cache, s.oneIn)
	}
	s.oneIn *= 2
	for i, e := range s.scorer.Engines() {
		e.Purge(now, func(en engine.Listed) bool { return !s.sampled(en.Key.Text) })
		rules := s.trials[i].rules
		rules.Bytes, rules.Hits = max(rules.Bytes/s.oneIn, 1), max(rules.Hits/s.oneIn, 1)
		e.Retune(rules.Limits, rules.Settle)
	}
}

// account scales up the misses since the last call. Misses are spread evenly over
// texts, unlike cache hits, so a sample estimates them well.
func (t *trial) account(c stats.Cache, oneIn int) {
	unanswered := c.Cacheable() - c.Hit
	t.unanswered += (unanswered - t.counted) * uint64(oneIn)
	t.counted = unanswered
}

func (s *sweep) curves(whole []stats.Run, now time.Time) (bySize, byLifetime []Curve) {
	s.scorer.Advance(now)
	for i, run := range s.scorer.Runs(now) {
		t := &s.trials[i]
		t.account(run.Cache, s.oneIn)
		cacheable := whole[t.base].Cache.Cacheable()
		if s.oneIn == 1 {
			cacheable = run.Cache.Cacheable()
		}
		curves, x := &byLifetime, t.rules.Lifetime.Seconds()
		if t.bySize {
			curves, x = &bySize, float64(t.rules.Bytes)
		}
		if t.base == len(*curves) {
			*curves = append(*curves, Curve{Label: run.Label})
		}
		if cacheable > 0 && (s.oneIn == 1 || t.rules.Bytes/s.oneIn >= smallestSampled) {
			c := &(*curves)[t.base]
			c.Points = append(c.Points, Point{x, max(1-float64(t.unanswered)/float64(cacheable), 0)})
		}
	}
	return bySize, byLifetime
}
