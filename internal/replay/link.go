package replay

import (
	"errors"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/score"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
	"github.com/gwproxy/gwproxy/internal/replay/reassembly"
)

// A link is a Gnutella connection that crosses the gateway.
type link struct {
	conn       *reassembly.Conn
	replay     *Replay
	scored     *score.CrewLink
	swept      *score.Link // nil unless there is a report's sweep
	clientSide engine.Side
	directions [2]direction
	info       stats.Link
	since, now time.Time
	conflict   bool // it has been reported
}

// A direction is read by a decoder from its handshake on, and by a finder once it has lost a
// byte. With neither, it has stopped.
type direction struct {
	decoder  *decoder
	finder   *finder
	deflated bool
	blind    bool // frames may be going unseen
	faults   [reassembly.Over]bool
}

func (d *direction) stopped() bool { return d.decoder == nil && d.finder == nil }

func (r *Replay) newLink(c *reassembly.Conn, ends [2]engine.Endpoint, clientSide, openedFrom engine.Side, at time.Time) *link {
	l := &link{conn: c, replay: r, clientSide: clientSide, scored: r.scorer.Open(ends), since: at, now: at}
	if r.Insight != nil {
		l.swept = r.Insight.sweep.scorer.Open(ends)
	}
	l.info = stats.NewLink(ends, openedFrom)
	r.links[l] = struct{}{}
	return l
}

func (l *link) begin(h *gnutella.Handshake, crossed wire.Count) {
	l.scored.Handshake(crossed)
	l.info.Bytes += crossed.Bytes
	for _, from := range bothEnds {
		servent := h.Servent(from)
		l.directions[from] = direction{deflated: servent.Deflate, decoder: newDecoder(servent, func(p gnutella.Piece) { l.piece(from, p, l.now) })}
	}
}

// takeOver plays what a probe has found, and goes on from there.
func (l *link) takeOver(p *probe) {
	for _, from := range bothEnds {
		l.find(from, p.finders[from])
	}
	for _, f := range p.found {
		l.receive(f.from, len(f.frame))
		l.piece(f.from, whole(f.frame), f.at)
		l.scored.Flush(l.side(f.from))
	}
	for _, from := range bothEnds {
		l.receive(from, len(p.finders[from].held))
	}
}

func whole(f gnutella.Frame) gnutella.Piece { return gnutella.Piece{Bytes: f, First: true, Last: true} }

func (l *link) find(from gnutella.End, f *finder) {
	f.visit = func(frame gnutella.Frame) { l.piece(from, whole(frame), l.now) }
	f.lost = func() { l.blind(from, l.now) }
	l.directions[from].finder = f
}

func (l *link) receive(from gnutella.End, bytes int) {
	l.replay.summary.WireBytes += uint64(bytes)
	l.info.Bytes += uint64(bytes)
	l.scored.Received(l.side(from), bytes)
}

func (l *link) data(from gnutella.End, p []byte, at time.Time) {
	d := &l.directions[from]
	if l.now = at; d.stopped() || len(p) == 0 {
		return
	}
	l.receive(from, len(p))
	defer l.scored.Flush(l.side(from))
	if d.finder != nil {
		if d.finder.feed(p); !d.finder.inStep {
			l.blind(from, at)
		}
	} else if err := d.decoder.feed(p); err != nil {
		if errors.Is(err, gnutella.ErrCorrupt) {
			l.replay.summary.Corrupt++
			l.warn("a corrupt deflate stream stops", from, "")
		}
		l.stop(from)
	}
	l.reportConflict()
}

// piece scores at the link's own time, which is later than seen for what a probe has held.
func (l *link) piece(from gnutella.End, piece gnutella.Piece, seen time.Time) {
	r, side, f := l.replay, l.side(from), piece.Frame()
	r.summary.DecodedBytes += uint64(len(piece.Bytes))
	if l.directions[from].blind {
		l.setBlind(from, false, l.now)
	}
	if f != nil && r.Insight != nil {
		r.Insight.observe(r, l.swept, side, f, l.now)
	}
	if l.scored.Piece(side, piece, l.now); f == nil {
		return
	}
	r.frames++
	if r.traffic.Frame(side, f.Type()); f.Type() == gnutella.TypeQuery {
		l.info.Queries++
	}
	if r.Message != nil {
		r.Message(Message{At: seen, Src: l.conn.Address(from), Dst: l.conn.Address(from.Other()), From: side, Frame: f})
	}
}

// blind tells the engines that frames may go unseen, so that they do not take that for silence.
func (l *link) blind(from gnutella.End, since time.Time) {
	if !l.directions[from].blind {
		l.setBlind(from, true, since)
	}
}

func (l *link) setBlind(from gnutella.End, blind bool, since time.Time) {
	l.directions[from].blind = blind
	if l.scored.Stall(l.side(from), blind, since); l.swept != nil {
		l.swept.Stall(l.side(from), blind, since)
	}
}

// lost reports whether the direction can go on. A deflated one refers back to what is missing.
func (l *link) lost(from gnutella.End, why reassembly.Ending, since time.Time) bool {
	d := &l.directions[from]
	if d.stopped() {
		return false
	}
	l.blind(from, since)
	first := l.noteFault(d, why)
	if d.deflated {
		if l.replay.summary.Stopped++; why == reassembly.Gap {
			l.warn("a gap in the capture stops", from, ", as it is deflated")
		}
		return false
	}
	if first && why == reassembly.Gap {
		l.warn("a gap in the capture takes frames from", from, "; it is read on from the next whole one")
	}
	if d.decoder != nil {
		d.decoder.close()
		d.decoder = nil
		l.find(from, new(finder))
	}
	d.finder.restart()
	return true
}

// noteFault counts each kind once for a direction.
func (l *link) noteFault(d *direction, why reassembly.Ending) (first bool) {
	if d.faults[why] {
		return false
	}
	switch d.faults[why] = true; why {
	case reassembly.Gap:
		l.replay.summary.Gaps++
	case reassembly.Snapped:
		l.replay.summary.Snapped++
	case reassembly.Crowded:
		l.replay.summary.Crowded++
	}
	return true
}

func (l *link) end(from gnutella.End, why reassembly.Ending, at time.Time) {
	d := &l.directions[from]
	l.reportConflict()
	if l.now = at; d.stopped() {
		return
	}
	if why == reassembly.Crowded {
		l.noteFault(d, why)
	}
	if d.blind && d.faults == [reassembly.Over]bool{} && l.noteFault(d, reassembly.Gap) {
		l.warn("the capture does not show the last frames of", from, "")
	}
	if why != reassembly.Over {
		l.stop(from)
		return
	}
	// The link outlives the capture, and the report shows the cache as it stood.
	if d.decoder != nil {
		d.decoder.close()
	}
	l.scored.Finish()
}

// stop ends one direction. The engines hear of it as a hangup.
func (l *link) stop(from gnutella.End) {
	d, other := &l.directions[from], &l.directions[from.Other()]
	if d.decoder != nil {
		d.decoder.close()
	}
	d.decoder, d.finder = nil, nil
	if l.scored.Hangup(l.side(from), l.now); l.swept != nil {
		l.swept.Hangup(l.side(from), l.now)
	}
	if other.stopped() {
		delete(l.replay.links, l)
		if l.replay.Live != nil {
			l.replay.ended = append(l.replay.ended, l)
		}
	}
}

func (l *link) describe(now time.Time) stats.Link {
	l.info.Seconds, l.info.CacheHits = int64(now.Sub(l.since).Seconds()), l.scored.CacheHits()
	return l.info
}

func (l *link) reportConflict() {
	if l.conn.Conflict && !l.conflict {
		l.conflict = true
		l.replay.summary.Conflicts++
		l.warn("two streams have the same sequence numbers on", gnutella.Client, ", as on the inside interface of a running gwproxy: capture there with 'tcpdump -i any'")
	}
}

func (l *link) warn(what string, from gnutella.End, more string) {
	r := l.replay
	r.warn("%s %v > %v after %.0f s%s", what, l.conn.Address(from), l.conn.Address(from.Other()), l.now.Sub(r.summary.Start).Seconds(), more)
}

func (l *link) side(end gnutella.End) engine.Side { return l.clientSide.Of(end) }
