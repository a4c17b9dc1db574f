package score

import (
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
)

// The links that are compressed again share about this many compressors, of 74 KiB each.
const (
	compressors  = 256
	leastSampled = 2 // links
)

// NewMetered is like New, but the scorer also works out the bytes on the wire. Its links must
// be told of each write: Received, then its pieces, then Flush.
func NewMetered(setups []stats.Setup) *Scorer { return New(setups).metered(len(setups)) }

// metered samples the fewer links, the more runs there are in all scorers.
func (s *Scorer) metered(runs int) *Scorer {
	s.meter = wire.NewMeter(len(s.runs), max(compressors/(2*runs+1), leastSampled))
	s.repeats = new([2]repeats)
	return s
}

// Handshake counts what crossed before the link's frames.
func (l *Link) Handshake(c wire.Count) { l.scorer.meter.Add(c, c) }

// Received counts a segment or a read, as it was on the wire.
func (l *Link) Received(from engine.Side, bytes int) { l.streams[from].Crossed(bytes) }

// Piece scores the next piece of one side's stream.
func (l *Link) Piece(from engine.Side, p gnutella.Piece, now time.Time) {
	if f := p.Frame(); f != nil {
		l.Frame(from, f, now)
	} else if l.streams[from].Everywhere(p.Bytes) {
		l.Flush(from)
	}
}

// Flush ends one side's write, and those that it has caused on any link.
func (l *Link) Flush(from engine.Side) {
	l.streams[from].Flush()
	l.scorer.flushCaused()
}

// A direction is what one side of a link puts on the WAN.
type direction struct {
	link *Link
	from engine.Side
}

// cross puts frames on the WAN in one run.
func (l *Link) cross(run int, from engine.Side, frames []byte) {
	s := l.scorer
	if l.streams[from] == nil || len(frames) == 0 {
		return
	}
	if l.streams[from].Add(run, frames) {
		s.overfull.Store(true)
	}
	if !l.unflushed[from] {
		l.unflushed[from], s.unflushed = true, append(s.unflushed, direction{l, from})
	}
}

// flushCaused compresses outside the scorer's lock.
func (s *Scorer) flushCaused() {
	var room [8]direction
	s.mu.Lock()
	due := append(room[:0], s.unflushed...)
	for _, d := range due {
		d.link.unflushed[d.from] = false
	}
	clear(s.unflushed)
	s.unflushed = s.unflushed[:0]
	s.overfull.Store(false)
	s.mu.Unlock()
	for _, d := range due {
		d.link.streams[d.from].Flush()
	}
}

// Finish counts the last of a link's bytes. It is for a link that outlives its capture, and that
// the caches go on knowing.
func (l *Link) Finish() {
	l.streams[engine.Inside].Close()
	l.streams[engine.Outside].Close()
}

func (s *Scorer) reportWire(all []stats.Run) {
	totals := s.meter.Totals()
	for i := range all {
		all[i].Wire = stats.NewWire(totals.Alternatives[i], totals.Real, totals.Unsampled)
		all[i].Repeated = s.repeated(1 << i)
	}
}
