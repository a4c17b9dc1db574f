package replay

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
	"github.com/gwproxy/gwproxy/internal/replay/reassembly"
)

const (
	maxInferred    = 256 // networks
	lookaheadBytes = 8 << 20
	lookaheadSpan  = 2 * time.Minute
)

// inside knows, or works out, which end of a connection is inside.
type inside struct {
	networks  []netip.Prefix
	inferring bool
	private   map[bool]bool      // by IPv6: a private network has met a public one
	links     map[netip.Addr]int // of each host, in the capture's first part
}

// clientSide returns the side of the end that opened a connection, and whether
// the other end is on the other side.
func (in *inside) clientSide(client, server netip.Addr) (side engine.Side, crosses bool) {
	side = engine.SideOf(client, in.networks)
	if side != engine.SideOf(server, in.networks) {
		return side, true
	}
	// On one host, as with --upstream, whoever connects is inside.
	return engine.Inside, client == server && (in.inferring || side == engine.Inside)
}

// ignores reports whether a connection is known not to cross the gateway.
func (in *inside) ignores(client, server netip.Addr) bool {
	_, crosses := in.clientSide(client, server)
	return !crosses && (!in.inferring || engine.SideOf(client, in.networks) == engine.Inside)
}

// learn infers a network from a Gnutella connection between two unplaced hosts.
func (in *inside) learn(client, server netip.Addr) {
	if _, crosses := in.clientSide(client, server); crosses || in.ignores(client, server) || len(in.networks) == maxInferred {
		return
	}
	near, far := client, server
	switch {
	case isPrivate(client) != isPrivate(server):
		if isPrivate(server) {
			near, far = server, client
		}
		if in.private == nil {
			in.private = map[bool]bool{}
		}
		in.private[near.Is6()] = true
	case in.private[client.Is6()]:
		return // a link within the site, or a link's second sighting, past the NAT
	case in.links[server] > in.links[client]:
		near, far = server, client
	}
	network := networkOf(near)
	if network.Contains(far) {
		network = netip.PrefixFrom(near, near.BitLen())
	}
	in.networks = append(in.networks, network)
}

// networkOf returns the usual size of network around a host.
func networkOf(host netip.Addr) netip.Prefix {
	if host.Is6() {
		return netip.PrefixFrom(host, 64).Masked()
	}
	return netip.PrefixFrom(host, 24).Masked()
}

var carrierNAT = netip.MustParsePrefix("100.64.0.0/10")

func isPrivate(addr netip.Addr) bool { return addr.IsPrivate() || carrierNAT.Contains(addr) }

// A lookahead holds a capture's first part back, so that the inside is inferred
// from several links and not from whichever comes first.
type lookahead struct {
	inside *inside
	next   func(*capture.Segment)
	held   []capture.Segment
	bytes  int
	done   bool
}

func (l *lookahead) add(s *capture.Segment) {
	if l.done {
		l.next(s)
		return
	}
	const segmentSize = 160
	l.held = append(l.held, *s)
	l.held[len(l.held)-1].Payload = bytes.Clone(s.Payload)
	if l.bytes += segmentSize + len(s.Payload); l.bytes > lookaheadBytes || s.Time.Sub(l.held[0].Time) > lookaheadSpan {
		l.flush()
	}
}

// flush surveys what it holds, and passes that on.
func (l *lookahead) flush() {
	if len(l.held) == 0 {
		return
	}
	in := l.inside
	var greetings [][2]netip.Addr
	seen := map[[2]netip.Addr]bool{}
	survey := &Replay{inside: inside{inferring: true}, sightings: newSightings(), survey: func(client, server netip.Addr) {
		if pair := [2]netip.Addr{client, server}; !seen[pair] {
			if in.links == nil {
				in.links = map[netip.Addr]int{}
			}
			in.links[client]++
			in.links[server]++
			greetings, seen[pair] = append(greetings, pair), true
		}
	}}
	assembler := reassembly.New(survey.open)
	for i := range l.held {
		assembler.Add(&l.held[i])
	}
	assembler.Close()
	// Private against public is the surest sign, so it goes first.
	for _, surest := range []bool{true, false} {
		for _, pair := range greetings {
			if surest == (isPrivate(pair[0]) != isPrivate(pair[1])) {
				in.learn(pair[0], pair[1])
			}
		}
	}
	for i := range l.held {
		l.next(&l.held[i])
	}
	l.held, l.done = nil, true
}
