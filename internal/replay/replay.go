// Package replay drives the engine from a packet capture, on the capture's clock.
package replay

import (
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/score"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
	"github.com/gwproxy/gwproxy/internal/replay/reassembly"
)

// Options say what to make of a capture.
type Options struct {
	// Inside is inferred if empty.
	Inside []netip.Prefix
	Setups []stats.Setup
	// Insight, unless nil, also gathers the curves of the HTML report.
	Insight *Insight
	// Message, unless nil, is called with each frame.
	Message func(Message)
	// Live, unless nil, keeps no packet of a pipe or an interface waiting for later ones. It is
	// called at each of the source's pauses.
	Live func()
}

// Message is one decoded frame, valid only during the call that it is given to.
type Message struct {
	At       time.Time
	Src, Dst netip.AddrPort
	From     engine.Side
	Frame    gnutella.Frame
}

// Result is the statistics, and what else is to be known about the capture.
type Result struct {
	stats.Report
	Capture Summary `json:"capture"`
}

// Replay is one reading of a source.
type Replay struct {
	Options
	source    *capture.Source
	inside    inside
	sightings sightings
	scorer    *score.Crew
	traffic   stats.Traffic
	summary   Summary
	links     map[*link]struct{}
	ended     []*link // since the latest snapshot
	probing   int     // bytes that probes hold
	frames    uint64
	now       time.Time
	// survey, unless nil, is told the ends of each Gnutella connection, and nothing is scored.
	survey func(client, server netip.Addr)

	publishing sync.Mutex // a link is in the snapshot or the ledger, never in both
	latest     atomic.Pointer[Snapshot]
	ledger     stats.Ledger
}

// Snapshot is how a live replay stood at its latest pause.
type Snapshot struct {
	Now     time.Time
	Capture Summary
	Links   []stats.Link
}

// New prepares to score every setup on a source.
func New(source *capture.Source, o Options) *Replay {
	r := &Replay{Options: o, source: source, scorer: score.NewCrew(o.Setups), sightings: newSightings(), links: map[*link]struct{}{}}
	r.inside = inside{networks: o.Inside, inferring: len(o.Inside) == 0}
	r.publish()
	return r
}

// Run reads the source once, and scores every setup on it.
func Run(source *capture.Source, o Options) (Result, error) { return New(source, o).Run() }

// Run returns when the source ends.
func (r *Replay) Run() (result Result, err error) {
	r.scorer.Work(func() { result, err = r.play() })
	return result, err
}

func (r *Replay) play() (Result, error) {
	assembler := reassembly.New(r.open)
	ahead := lookahead{inside: &r.inside, done: !r.inside.inferring, next: func(s *capture.Segment) {
		r.advance(s.Time)
		assembler.Add(s)
	}}
	if r.Live != nil {
		r.source.Pause = func(now time.Time) {
			if ahead.flush(); !now.IsZero() {
				r.advance(now)
				assembler.Advance(now)
				at := r.now
				r.scorer.Each(func(s *score.Scorer) { s.Advance(at) })
			}
			r.scorer.Wait()
			r.publish()
			r.Live()
		}
	}
	err := r.source.Read(ahead.add)
	ahead.flush()
	assembler.Close()
	if err != nil {
		return Result{}, err
	}

	r.scorer.Each(func(s *score.Scorer) { s.Finish(r.now) })
	r.scorer.Wait()
	result := Result{Report: r.traffic.Report(r.scorer.Runs(r.now)...), Capture: r.summarize()}
	// Headers alone were cut, or a link's handshake was.
	if t := r.source.Tally(); t.Cut > 0 && r.frames == 0 && (r.summary.Snapped > 0 || result.Connections.Total() == result.Connections.Other) {
		return Result{}, fmt.Errorf("no frame could be read, as %s", snapAdvice(t))
	}
	if r.Insight != nil {
		r.Insight.finish(r)
	}
	return result, nil
}

func (r *Replay) advance(now time.Time) {
	if r.summary.Start.IsZero() {
		r.summary.Start = now
	}
	if now.After(r.now) {
		r.now = now
	}
}

func (r *Replay) publish() {
	s := &Snapshot{Now: r.now, Capture: r.summarize(), Links: make([]stats.Link, 0, len(r.links))}
	for l := range r.links {
		s.Links = append(s.Links, l.describe(r.now))
	}
	r.publishing.Lock()
	defer r.publishing.Unlock()
	for _, l := range r.ended {
		r.ledger.Add(l.describe(l.now), gnutella.Gnutella)
	}
	r.ended = nil
	r.latest.Store(s)
}

// Latest returns the latest snapshot, which must not be changed. It, Totals, Report and Engines may be
// called from any goroutine.
func (r *Replay) Latest() *Snapshot { return r.latest.Load() }

// Totals returns what each servent's links had carried at the latest snapshot.
func (r *Replay) Totals() stats.Totals {
	r.publishing.Lock()
	defer r.publishing.Unlock()
	return r.ledger.Totals(r.Latest().Links)
}

// Report returns the statistics so far.
func (r *Replay) Report() stats.Report { return r.traffic.Report(r.scorer.Runs(r.Latest().Now)...) }

// Engines returns each run's engine.
func (r *Replay) Engines() []*engine.Engine { return r.scorer.Engines() }
