package proxy

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
)

// opening is the time before a connection's protocol is known.
type opening struct {
	mu        sync.Mutex
	handshake gnutella.Handshake
	decided   chan struct{}
	timer     *time.Timer
	crossed   wire.Count // of the handshake
}

// replayOpening reads the part of the handshake that crossed before the takeover.
func (c *connection) replayOpening(crossed [2][]byte) {
	for from, p := range crossed {
		if len(p) > 0 {
			c.watchOpening(gnutella.End(from), p)
			c.crossed(int64(len(p)))
		}
	}
}

// hasFinishedOpening reports whether an end has sent all of its part of the handshake.
func (c *connection) hasFinishedOpening(from gnutella.End) bool {
	c.opening.mu.Lock()
	defer c.opening.mu.Unlock()
	return c.opening.handshake.Done(from)
}

// relayOpening forwards one end's bytes as they come, until the protocol is
// known. It returns those that were read but belong to what follows.
func (c *connection) relayOpening(from gnutella.End) (early []byte, err error) {
	buf := make([]byte, 2<<10)
	for done := c.hasFinishedOpening(from); !done; {
		n, err := c.legs[from].Read(buf)
		if errors.Is(err, io.EOF) {
			c.giveUpOpening()
			break
		}
		if err != nil {
			return nil, err
		}
		var handshake int
		handshake, done = c.watchOpening(from, buf[:n])
		if handshake > 0 {
			if _, err := c.legs[from.Other()].Write(buf[:handshake]); err != nil {
				return nil, err
			}
			c.crossed(int64(handshake))
		}
		early = buf[handshake:n]
	}
	// Whether a server's body is frames depends on the client's last block.
	<-c.opening.decided
	return early, nil
}

// watchOpening returns how many bytes of p to forward at once, and whether this
// end's part in the opening is over.
func (c *connection) watchOpening(from gnutella.End, p []byte) (n int, done bool) {
	o := &c.opening
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.handshake.Protocol() != gnutella.Undecided {
		return 0, true
	}
	n = o.handshake.Feed(from, p)
	o.crossed = o.crossed.Plus(wire.Write(n))
	if o.handshake.Protocol() == gnutella.Undecided {
		return n, o.handshake.Done(from)
	}
	if c.decide(); o.handshake.Protocol() != gnutella.Gnutella {
		n = len(p)
	}
	return n, true
}

// giveUpOpening makes a tunnel of a connection that is still undecided.
func (c *connection) giveUpOpening() {
	o := &c.opening
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.handshake.Protocol() == gnutella.Undecided {
		o.handshake.GiveUp()
		c.decide()
	}
}

func (c *connection) decide() {
	defer close(c.opening.decided)
	s, h := c.server, &c.opening.handshake
	client, server := remote(c.legs[gnutella.Client]), remote(c.legs[gnutella.Server])
	s.traffic.Connection(h.Protocol())
	s.Log.Debug("connection", "client", client, "server", server, "protocol", h.Protocol().String())
	c.boundQueues()
	if !isLink(h, h.Protocol()) {
		return
	}
	ends := engine.Endpoints(h, client, server, c.clientSide)
	c.begin(ends)
	if h.Protocol() != gnutella.Gnutella {
		return
	}
	defer s.census.list(c)
	c.servents = [2]gnutella.Servent{h.Servent(gnutella.Client), h.Servent(gnutella.Server)}
	for end := range c.deliveries {
		c.deliveries[end].conn, c.deliveries[end].to = c, gnutella.End(end)
	}
	if s.Shadow {
		c.scored = s.scorer.Open(ends)
		c.scored.Handshake(c.opening.crossed)
		return
	}
	s.wan.meter.Add(c.opening.crossed, c.opening.crossed)
	c.inbound = s.wan.meter.Stream(wire.Servent, ends[engine.Outside].Servent.Deflate)
	for _, end := range []gnutella.End{gnutella.Client, gnutella.Server} {
		c.outlets[end] = newOutlet(c, end, c.servents[end.Other()].Deflate)
	}
	c.link = s.engine.Open(ends, c.post)
}

// isLink reports whether two servents have shaken hands, whether or not the proxy can read
// what follows.
func isLink(h *gnutella.Handshake, protocol gnutella.Protocol) bool {
	switch protocol {
	case gnutella.Gnutella, gnutella.G2:
		return true
	case gnutella.TLS:
		return h.Done(gnutella.Server) // Otherwise it was TLS from the first byte.
	}
	return false
}

// post is the link's courier.
func (c *connection) post(to engine.Side, f gnutella.Frame) (taken bool) {
	end := c.outsideEnd()
	if to == engine.Inside {
		end = end.Other()
	}
	if taken = c.outlets[end].post(f); taken && f.Type() == gnutella.TypeHit {
		c.served(to, f)
	}
	return taken
}

func remote(conn *net.TCPConn) netip.AddrPort {
	tcp, _ := conn.RemoteAddr().(*net.TCPAddr) // nil if the peer left as it connected
	addr := tcp.AddrPort()
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port())
}
