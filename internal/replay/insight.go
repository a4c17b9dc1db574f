package replay

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/score"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
)

const (
	maxMoments = 64
	maxTexts   = 50_000
	maxText    = 80 // bytes
)

// Insight is what the HTML report shows beyond the statistics. Its fields are
// complete when Run returns.
type Insight struct {
	// Timeline holds every run's counters at up to 64 evenly spaced times.
	Timeline []Moment
	// Popular lists the searches by how many queries carried them. Once there are
	// more than 50,000 the rarest are forgotten, and Forgot is set.
	Popular []Search
	Forgot  bool
	// BySize and ByLifetime are hit ratios with one limit varied.
	BySize, ByLifetime []Curve
	// Sampled is n where the curves come from one search text in n.
	Sampled int

	sweep  *sweep
	step   time.Duration
	next   time.Time
	texts  map[string]*Search
	folded []byte
}

// Moment is each run's counters so far.
type Moment struct {
	At    time.Time
	Cache []stats.Cache
}

// Search is a folded text and its number of queries.
type Search struct {
	Text    string
	Queries uint64
}

// NewInsight prepares to vary the limits of the given setups, each of which must
// come anew from a call of setups, with a policy of its own.
func NewInsight(setups func() []stats.Setup) *Insight {
	return &Insight{sweep: newSweep(setups), step: 2 * time.Second, texts: map[string]*Search{}}
}

func (in *Insight) observe(r *Replay, swept *score.Link, from engine.Side, f gnutella.Frame, now time.Time) {
	if !now.Before(in.next) {
		in.mark(r, now)
	}
	if f.Type() != gnutella.TypeQuery {
		swept.Frame(from, f, now)
		return
	}
	query, _ := gnutella.ParseQuery(f.Payload())
	in.folded = gnutella.AppendFolded(in.folded[:0], query.Text)
	if in.sweep.admit(in.folded, now) {
		swept.Frame(from, f, now)
	}
	in.count(in.folded[:min(len(in.folded), maxText)])
}

func (in *Insight) mark(r *Replay, now time.Time) {
	if len(in.Timeline) == maxMoments {
		for i := range maxMoments / 2 {
			in.Timeline[i] = in.Timeline[2*i]
		}
		in.Timeline, in.step = in.Timeline[:maxMoments/2], 2*in.step
	}
	moment := Moment{At: now}
	r.scorer.Wait()
	for _, run := range r.scorer.Runs(now) {
		moment.Cache = append(moment.Cache, run.Cache)
	}
	in.Timeline, in.next = append(in.Timeline, moment), now.Add(in.step)
}

func (in *Insight) count(text []byte) {
	if s := in.texts[string(text)]; s != nil {
		s.Queries++
		return
	}
	if len(in.texts) == maxTexts {
		for _, rare := range in.ranked()[maxTexts/2:] {
			delete(in.texts, rare.Text)
		}
		in.Forgot = true
	}
	s := &Search{Text: string(text), Queries: 1}
	in.texts[s.Text] = s
}

func (in *Insight) ranked() []*Search {
	return slices.SortedFunc(maps.Values(in.texts), func(a, b *Search) int {
		return cmp.Or(cmp.Compare(b.Queries, a.Queries), cmp.Compare(a.Text, b.Text))
	})
}

func (in *Insight) finish(r *Replay) {
	in.mark(r, r.now)
	for _, s := range in.ranked() {
		in.Popular = append(in.Popular, *s)
	}
	in.BySize, in.ByLifetime = in.sweep.curves(r.scorer.Runs(r.now), r.now)
	in.Sampled = in.sweep.oneIn
}
