package proxy

import (
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// Servents sense congestion through TCP, and shed queries when their writes block. The kernel's
// default buffers would hide a full uplink from them behind megabytes of queue.
const (
	// unsentLimit bounds the bytes that wait in a socket for their first transmission. Bytes in
	// flight are not limited, so a long path is still filled.
	unsentLimit = 4 << 10
	// insideReadBuffer is small because the inside has short round trips.
	insideReadBuffer = 8 << 10
	// outsideReadBuffer must hold a round trip's worth of the WAN.
	outsideReadBuffer = 128 << 10
	// tunnelBuffer is how much of an unreadable link the proxy holds in each direction.
	tunnelBuffer = 8 << 10
)

// boundQueues limits what the kernel holds for a connection that is or may be a link. Downloads
// keep their large buffers.
func (c *connection) boundQueues() {
	h := &c.opening.handshake
	link := isLink(h, h.Protocol())
	c.bounded = link || h.Protocol() == gnutella.TLS
	if !c.bounded {
		return
	}
	for end, leg := range c.legs {
		limitUnsent(leg, unsentLimit)
		switch {
		case c.side(gnutella.End(end)) == engine.Inside:
			// A window below two segments stalls its sender, and loopback's segments are large.
			_ = leg.SetReadBuffer(max(insideReadBuffer, 2*segmentSize(leg)))
		case link: // TLS from the first byte may be a download.
			_ = leg.SetReadBuffer(outsideReadBuffer)
		}
	}
}
