package replay

import (
	"errors"
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/reassembly"
	"github.com/gwproxy/gwproxy/internal/score"
	"github.com/gwproxy/gwproxy/internal/wire"
)

// maxEarly bounds the frames that one end may send before the other has finished
// the handshake.
const maxEarly = 16 << 10

// A stream is one captured connection.
type stream struct {
	reassembly.Conn
	replay    *replay
	handshake gnutella.Handshake
	opening   wire.Count
	early     [2][]byte
	settled   bool // the protocol is decided and counted
	ended     [2]bool

	// Set for a Gnutella link that crosses the gateway.
	link, swept *score.Link
	clientSide  engine.Side
	decoders    [2]*decoder
	now         time.Time
}

func (r *replay) open(c reassembly.Conn) reassembly.Stream { return &stream{Conn: c, replay: r} }

func (s *stream) Data(from gnutella.End, p []byte, at time.Time) bool {
	if s.now = at; s.link != nil {
		s.decode(from, p)
		return true
	}
	if s.settled { // a download, of which only the reply's status matters
		if from == gnutella.Server && gnutella.FileGone(p) {
			for _, e := range s.replay.scorer.Engines() {
				e.DownloadFailed(s.Server, at)
			}
		}
		return from == gnutella.Client
	}
	n := s.handshake.Feed(from, p)
	s.opening, p = s.opening.Plus(wire.Write(n)), p[n:]
	if s.handshake.Protocol() == gnutella.Undecided {
		if len(s.early[from])+len(p) <= maxEarly {
			s.early[from] = append(s.early[from], p...)
			return true
		}
		s.handshake.GiveUp()
	}
	if s.settle(); s.link == nil {
		return s.handshake.Protocol() == gnutella.HTTP
	}
	s.decode(from.Other(), s.early[from.Other()])
	s.decode(from, p)
	s.early, s.handshake = [2][]byte{}, gnutella.Handshake{}
	for _, end := range []gnutella.End{gnutella.Client, gnutella.Server} {
		if s.ended[end] {
			s.stop(end)
		}
	}
	return true
}

// settle counts the connection, and opens the link if it is one.
func (s *stream) settle() {
	r, protocol := s.replay, s.handshake.Protocol()
	client, server := s.Client.Addr(), s.Server.Addr()
	s.settled = true
	if protocol == gnutella.Gnutella || s.handshake.Done(gnutella.Server) {
		r.inside.learn(client, server)
	}
	side, crosses := r.inside.clientSide(client, server)
	if r.inside.ignores(client, server) || protocol == gnutella.Gnutella && !crosses {
		r.summary.SameSide++
		return
	}
	r.traffic.Connection(protocol)
	if protocol == gnutella.Other && s.Midstream {
		r.summary.Midstream++
	}
	if protocol != gnutella.Gnutella {
		return
	}
	ends := engine.Endpoints(&s.handshake, s.Client, s.Server, side)
	s.link, s.clientSide = r.scorer.Open(ends), side
	s.link.Handshake(s.opening)
	if r.Insight != nil {
		s.swept = r.Insight.sweep.scorer.Open(ends)
	}
	for _, end := range []gnutella.End{gnutella.Client, gnutella.Server} {
		s.decoders[end] = newDecoder(s.handshake.Servent(end), func(piece gnutella.Piece) { s.piece(end, piece) })
	}
}

func (s *stream) decode(from gnutella.End, p []byte) {
	d := s.decoders[from]
	if d == nil {
		return
	}
	s.replay.summary.WireBytes += uint64(len(p))
	s.link.Received(s.side(from), len(p))
	defer s.link.Flush(s.side(from))
	if err := d.feed(p); err != nil {
		if errors.Is(err, gnutella.ErrCorrupt) {
			s.replay.summary.Corrupt++
			s.warn(from, "a corrupt deflate stream")
		}
		s.stop(from)
	}
}

func (s *stream) piece(from gnutella.End, piece gnutella.Piece) {
	r, side, f := s.replay, s.side(from), piece.Frame()
	r.summary.DecodedBytes += uint64(len(piece.Bytes))
	if f == nil {
		s.link.Piece(side, piece, s.now)
		return
	}
	r.frames++
	r.traffic.Frame(side, f.Type())
	if r.Insight != nil {
		r.Insight.observe(r, s.swept, side, f, s.now)
	}
	s.link.Frame(side, f, s.now)
	if r.Message != nil {
		src, dst := s.addresses(from)
		r.Message(Message{At: s.now, Src: src, Dst: dst, From: side, Frame: f})
	}
}

func (s *stream) End(from gnutella.End, why reassembly.Ending, at time.Time) {
	s.now, s.ended[from] = at, true
	if summary := &s.replay.summary; !s.settled || s.decoders[from] != nil {
		switch why {
		case reassembly.Gap:
			summary.Gaps++
			s.warn(from, "a gap in the capture")
		case reassembly.Snapped:
			summary.Snapped++
		case reassembly.Crowded:
			summary.Crowded++
		}
	}
	if !s.settled && s.ended[from.Other()] {
		s.handshake.GiveUp()
		s.settle()
	}
	// The link outlives the capture, and the report shows the cache as it stood.
	if d := s.decoders[from]; d != nil && why == reassembly.Over {
		d.close()
		s.link.Finish()
		return
	}
	s.stop(from)
}

// stop ends one direction. The engines hear of it as a hangup, so that they do
// not take hits that cannot be seen for silence.
func (s *stream) stop(from gnutella.End) {
	d := s.decoders[from]
	if d == nil {
		return
	}
	s.decoders[from] = nil
	d.close()
	s.link.Hangup(s.side(from), s.now)
	if s.swept != nil {
		s.swept.Hangup(s.side(from), s.now)
	}
}

func (s *stream) warn(from gnutella.End, cause string) {
	src, dst := s.addresses(from)
	s.replay.warn("%s stops %v > %v after %.0f s", cause, src, dst, s.now.Sub(s.replay.summary.Start).Seconds())
}

func (s *stream) side(end gnutella.End) engine.Side { return s.clientSide.Of(end) }

func (s *stream) addresses(from gnutella.End) (src, dst netip.AddrPort) {
	if from == gnutella.Client {
		return s.Client, s.Server
	}
	return s.Server, s.Client
}
