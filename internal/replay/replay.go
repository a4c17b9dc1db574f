// Package replay drives the engine from a packet capture, on the capture's clock.
package replay

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/capture"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/reassembly"
	"github.com/gwproxy/gwproxy/internal/score"
	"github.com/gwproxy/gwproxy/internal/stats"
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

// Summary describes a capture.
type Summary struct {
	Packets        uint64         `json:"packets"`
	Start          time.Time      `json:"start,omitzero"`
	Seconds        float64        `json:"seconds"`
	Inside         []netip.Prefix `json:"inside"`
	InsideInferred bool           `json:"inside_inferred"`
	// What the Gnutella links carried after their handshakes, as sent and inflated.
	WireBytes    uint64 `json:"wire_bytes"`
	DecodedBytes uint64 `json:"decoded_bytes"`
	// Connections that could not be followed, or did not cross the gateway.
	Midstream uint64 `json:"midstream"`
	SameSide  uint64 `json:"same_side"`
	// Directions of links that could be followed only part of the way.
	Gaps    uint64 `json:"gaps"`
	Snapped uint64 `json:"snapped"`
	Corrupt uint64 `json:"corrupt"`
	Crowded uint64 `json:"crowded"`

	Warnings []string `json:"warnings"`
}

// maxNamedFaults bounds the warnings that name a link. The rest are only counted.
const maxNamedFaults = 10

type replay struct {
	Options
	inside  inside
	scorer  *score.Scorer
	traffic stats.Traffic
	summary Summary
	frames  uint64
	now     time.Time
}

// Run reads the source once, and scores every setup on it.
func Run(source *capture.Source, o Options) (Result, error) {
	r := &replay{Options: o, scorer: score.NewMetered(o.Setups)}
	r.inside = inside{networks: o.Inside, inferring: len(o.Inside) == 0}
	assembler := reassembly.New(r.open)
	ahead := lookahead{inside: &r.inside, done: !r.inside.inferring, next: func(s *capture.Segment) {
		if r.summary.Start.IsZero() {
			r.summary.Start = s.Time
		}
		if s.Time.After(r.now) {
			r.now = s.Time
		}
		assembler.Add(s)
	}}
	err := source.Read(ahead.add)
	ahead.flush()
	assembler.Close()
	if err != nil {
		return Result{}, err
	}

	r.scorer.Advance(r.now)
	s := r.summary
	s.Packets, s.Seconds = source.Packets, r.now.Sub(s.Start).Seconds()
	s.Inside, s.InsideInferred = append([]netip.Prefix{}, r.inside.networks...), r.inside.inferring
	s.Warnings = append(append([]string{}, source.Warnings...), s.Warnings...)
	result := Result{Report: r.traffic.Report(r.scorer.Runs(r.now)...), Capture: s}
	if source.Snapped > 0 {
		message := fmt.Sprintf("the snap length of %d bytes cut %s packets short: capture again with 'tcpdump -s 0'", source.SnapLength, stats.Count(source.Snapped))
		if r.frames == 0 && (s.Snapped > 0 || result.Connections == stats.Connections{}) {
			return Result{}, fmt.Errorf("no frame could be read, as %s", message)
		}
		result.Capture.Warnings = append(result.Capture.Warnings, message)
	}
	if o.Insight != nil {
		o.Insight.finish(r)
	}
	return result, nil
}

func (r *replay) warn(format string, args ...any) {
	if len(r.summary.Warnings) < maxNamedFaults {
		r.summary.Warnings = append(r.summary.Warnings, fmt.Sprintf(format, args...))
	}
}
