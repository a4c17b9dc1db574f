package replay

import (
	"bytes"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

const (
	// maxProbed is how much a connection may carry without showing frames: a few of the largest.
	maxProbed = (sureFrames + 1) * gnutella.MaxPayload
	// maxProbing bounds what all probes hold. Beyond it, each decides with what it has.
	maxProbing = 16 << 20
	// A probe waits this many frames for one the other way, which tells two sightings of a link
	// from two links.
	patientFrames = 16
)

// A probe finds out whether a connection whose handshake was not seen is a plain link.
type probe struct {
	stream  *stream
	finders [2]*finder
	found   []foundFrame // in both directions, as they came
	now     time.Time
	fed     int
	held    int
	flushes int // segments that end as a deflated write does
}

type foundFrame struct {
	from  gnutella.End
	frame gnutella.Frame
	at    time.Time
}

func newProbe(s *stream) *probe {
	p := &probe{stream: s}
	for _, from := range bothEnds {
		p.finders[from] = &finder{
			visit: func(f gnutella.Frame) { p.found = append(p.found, foundFrame{from, bytes.Clone(f), p.now}) },
			lost:  func() { p.found = slices.DeleteFunc(p.found, func(f foundFrame) bool { return f.from == from }) },
		}
	}
	return p
}

// feed reports whether it is time to decide.
func (p *probe) feed(from gnutella.End, data []byte, at time.Time) (decided bool) {
	r, before := p.stream.replay, len(p.found)
	p.now, p.fed = at, p.fed+len(data)
	if p.finders[from].feed(data); bytes.HasSuffix(data, []byte("\x00\x00\xFF\xFF")) {
		p.flushes++
	}
	for _, f := range p.found[min(before, len(p.found)):] {
		r.sightings.sent(p.stream.sighting, from, f.frame)
	}
	held, sent := cap(p.finders[0].held)+cap(p.finders[1].held), [2]bool{}
	for _, f := range p.found {
		held, sent[f.from] = held+len(f.frame), true
	}
	r.probing, p.held = r.probing+held-p.held, held
	switch {
	case p.fed > maxProbed, r.probing > maxProbing && held > 1<<10, len(p.found) >= 4*patientFrames:
		return true
	case len(p.found) == 0:
		return p.flushes >= patientFrames
	default:
		return p.stream.HeardBoth() && (sent[gnutella.Client] && sent[gnutella.Server] || len(p.found) >= patientFrames) && p.isGnutella()
	}
}

func (p *probe) lost(from gnutella.End) { p.finders[from].restart() }

// isGnutella reports whether the frames so far are no accident, and not those of a deflated
// stream's stored blocks.
func (p *probe) isGnutella() bool {
	odd := func(f foundFrame) bool { return !plausibleHeader(f.frame) }
	telling := func(f foundFrame) bool { return f.frame.Type() != gnutella.TypePing && !odd(f) }
	return len(p.found) >= sureFrames && slices.ContainsFunc(p.found, telling) && !p.deflated()
}

func (p *probe) deflated() bool { return p.flushes >= 2 && p.flushes*4 > len(p.found) }

func (p *probe) release() { p.stream.replay.probing -= p.held }
