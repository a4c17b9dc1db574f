package replay

import (
	"bytes"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
	"github.com/gwproxy/gwproxy/internal/replay/reassembly"
)

// maxEarly bounds the frames that one end may send before the other has finished
// the handshake.
const maxEarly = 16 << 10

var bothEnds = []gnutella.End{gnutella.Client, gnutella.Server}

// A stream is one captured connection. It is undecided until its handshake, or else its frames,
// show what it is. If that is a link across the gateway, the link gets the rest.
type stream struct {
	*reassembly.Conn
	replay   *Replay
	sighting *sighting
	ended    [2]bool

	opening  *opening // nil once it is decided and counted
	download bool
	link     *link
}

// An opening is what an undecided stream has shown.
type opening struct {
	handshake gnutella.Handshake
	crossed   wire.Count
	early     [2][]byte
	latest    gnutella.End // to add to those
	spoke     [2]bool
	greeted   bool   // an end has begun as Gnutella does
	probe     *probe // nil while the handshake is to be expected
}

func (r *Replay) open(c *reassembly.Conn) reassembly.Stream {
	s := &stream{Conn: c, replay: r, opening: new(opening), sighting: r.sightings.add(c)}
	if c.Midstream {
		s.opening.probe = newProbe(s)
	}
	return s
}

func (s *stream) Data(from gnutella.End, p []byte, at time.Time) bool {
	switch {
	case s.link != nil:
		s.link.data(from, p, at)
	case s.opening != nil:
		s.watch(from, p, at)
	case from == gnutella.Server: // of a download, only the reply's status matters
		if gnutella.FileGone(p) {
			s.replay.scorer.DownloadFailed(s.Server, at)
		}
		return false
	}
	return s.opening != nil || s.link != nil || s.download
}

func (s *stream) watch(from gnutella.End, p []byte, at time.Time) {
	o := s.opening
	if !o.spoke[from] {
		o.spoke[from] = true
		s.replay.sightings.spoke(s.sighting, from, p)
		o.greeted = o.greeted || bytes.HasPrefix(p, []byte("GNUTELLA"))
		if s.Midstream && from == gnutella.Client && bytes.HasPrefix(p, []byte("GNUTELLA CONNECT")) {
			o.probe = nil // no more than the SYN is missing
		}
	}
	n := o.handshake.Feed(from, p)
	if o.probe == nil {
		o.crossed, o.early[from], o.latest = o.crossed.Plus(wire.Write(n)), append(o.early[from], p[n:]...), from
	}
	switch protocol := o.handshake.Protocol(); {
	case o.probe == nil && protocol == gnutella.Undecided && len(o.early[from]) <= maxEarly:
	case o.probe == nil:
		s.settle(at)
	// The middle of a link can begin with any byte, but hardly with a request or a record.
	case s.Midstream && protocol == gnutella.HTTP:
		s.settleAs(protocol, at)
	case s.Midstream && o.probe.fed == 0 && isTLS(p):
		s.settleAs(gnutella.TLS, at)
	case o.probe.feed(from, p, at):
		s.settle(at)
	}
}

// isTLS knows a record's header: its type, and a version from 1.0 to 1.2, as which 1.3 passes.
func isTLS(p []byte) bool {
	return len(p) >= 5 && p[0] >= 20 && p[0] <= 23 && p[1] == 3 && p[2] >= 1 && p[2] <= 3
}

// settle decides with what there is.
func (s *stream) settle(at time.Time) {
	o := s.opening
	o.handshake.GiveUp()
	switch {
	case o.probe == nil:
		s.settleAs(o.handshake.Protocol(), at)
	case o.probe.isGnutella() && s.HeardBoth():
		s.settleAs(gnutella.Gnutella, at)
	default:
		s.settleAs(gnutella.Other, at)
	}
}

// settleAs counts the connection, and opens the link if it is one.
func (s *stream) settleAs(protocol gnutella.Protocol, at time.Time) {
	r, o := s.replay, s.opening
	s.opening = nil
	if o.probe != nil {
		defer o.probe.release()
	}
	if !r.sightings.claim(s.sighting, &r.inside) {
		r.summary.SeenTwice++
		return
	}
	opener := s.opener()
	client, server := s.Address(opener).Addr(), s.Address(opener.Other()).Addr()
	servents := o.greeted || o.probe != nil && o.probe.isGnutella()
	if r.survey != nil {
		if servents {
			r.survey(client, server)
		}
		return
	}
	if servents && s.Heard[gnutella.Server] {
		r.inside.learn(client, server)
	}
	side, crosses := r.inside.clientSide(client, server)
	if r.inside.ignores(client, server) || protocol == gnutella.Gnutella && !crosses {
		r.summary.SameSide++
		return
	}
	r.traffic.Connection(protocol)
	switch s.download = protocol == gnutella.HTTP; {
	case protocol == gnutella.Gnutella:
		s.openLink(o, side.Of(opener), at)
	case protocol != gnutella.Other:
	case servents && !s.HeardBoth():
		r.summary.OneWay++
		unheard := s.Client
		if s.Heard[gnutella.Client] {
			unheard = s.Server
		}
		r.warn("one direction is missing: there is no packet from %v on its link. Capture with a filter that takes both, such as 'tcp', and name both files of a tap", unheard)
	case o.probe != nil && o.probe.deflated():
		r.summary.DeflatedMidstream++
		fallthrough
	case s.Midstream:
		r.summary.Midstream++
	}
}

// opener is the client or, with no sign of that, the end whose port looks less like a listener's.
func (s *stream) opener() gnutella.End {
	const firstEphemeral = 32768
	client, server := s.Client.Port(), s.Server.Port()
	if s.Midstream && s.sighting.framed && server != usualPort && (client == usualPort || client < firstEphemeral && server >= firstEphemeral) {
		return gnutella.Server
	}
	return gnutella.Client
}

func (s *stream) openLink(o *opening, clientSide engine.Side, at time.Time) {
	r := s.replay
	ends := engine.Endpoints(&o.handshake, s.Client, s.Server, clientSide)
	if o.probe != nil {
		ends[clientSide], ends[clientSide.Other()] = engine.Endpoint{Addr: s.Client}, engine.Endpoint{Addr: s.Server}
	}
	opener := s.opener()
	r.summary.notePort(s.Address(opener.Other()).Port(), clientSide.Of(opener))
	s.Link, s.link = true, r.newLink(s.Conn, ends, clientSide, clientSide.Of(opener), at)
	if o.probe == nil {
		s.link.begin(&o.handshake, o.crossed)
		s.link.data(o.latest.Other(), o.early[o.latest.Other()], at)
		s.link.data(o.latest, o.early[o.latest], at)
	} else {
		r.summary.WithoutHandshake++
		s.link.takeOver(o.probe)
	}
	for _, end := range bothEnds {
		if s.ended[end] {
			s.link.stop(end)
		}
	}
}

func (s *stream) Lost(from gnutella.End, why reassembly.Ending, since time.Time) bool {
	o, r := s.opening, s.replay
	switch {
	case s.link != nil:
		return s.link.lost(from, why, since)
	case o == nil:
		return false
	case why == reassembly.Snapped && (o.probe == nil || !o.probe.isGnutella()):
		// Few frames are shorter than a handshake, and they would be no fair sample.
		if o.greeted {
			r.summary.Snapped++
		}
		return false
	case o.probe == nil:
		o.probe = newProbe(s)
	}
	o.probe.lost(from)
	return true
}

func (s *stream) Late(from gnutella.End, since time.Time) {
	if s.link != nil {
		s.link.blind(from, since)
	}
}

func (s *stream) End(from gnutella.End, why reassembly.Ending, at time.Time) {
	if o := s.opening; o != nil && why == reassembly.Crowded && o.greeted {
		s.replay.summary.Crowded++
	}
	if s.opening != nil && s.ended[from.Other()] {
		s.ended[from.Other()] = false
		if s.settle(at); s.link != nil {
			s.link.end(from.Other(), why, at)
		}
	}
	if s.ended[from] = true; s.link != nil {
		s.link.end(from, why, at)
	}
}
