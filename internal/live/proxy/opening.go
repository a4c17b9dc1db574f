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

// socketBuffer caps each kernel buffer of a link. Servents sense congestion
// through TCP and shed queries; megabytes of slack would hide it from them.
const socketBuffer = 128 << 10

// opening is the time before a connection's protocol is known.
type opening struct {
	mu        sync.Mutex
	handshake gnutella.Handshake
	decided   chan struct{}
	timer     *time.Timer
	crossed   wire.Count // of the handshake
	verbatim  int        // bytes of Route.Verbatim that the handshake has yet to cover
}

// relayOpening forwards one end's bytes as they come, until the protocol is
// known. It returns those that were read but belong to what follows.
func (c *connection) relayOpening(from gnutella.End) (early []byte, err error) {
	buf := make([]byte, 2<<10)
	for done := false; !done; {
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
	if o.crossed = o.crossed.Plus(wire.Write(n)); from == gnutella.Client {
		// The server's reply acknowledges those bytes, and is not heard until we send them.
		if o.verbatim -= n; o.verbatim > 0 && o.handshake.Done(from) {
			o.handshake.GiveUp()
		}
	}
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
	readable := h.Protocol() == gnutella.Gnutella && c.opening.verbatim <= 0
	if upgraded := h.Protocol() == gnutella.TLS && h.Done(gnutella.Server); !readable && !upgraded {
		return
	}
	ends := engine.Endpoints(h, client, server, c.clientSide)
	if c.begin(ends); !readable {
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
		_ = c.legs[end].SetReadBuffer(socketBuffer)
		_ = c.legs[end].SetWriteBuffer(socketBuffer)
		c.outlets[end] = newOutlet(c, end, c.servents[end.Other()].Deflate)
	}
	c.link = s.engine.Open(ends, c.post)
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
