package proxy

import (
	"sync"
	"sync/atomic"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
)

const (
	// uncached is a caching gateway's one alternative.
	uncached = 0
	// sampledLinks is how many deflated links are compressed again to estimate it.
	sampledLinks = 12
)

// wan counts what a caching gateway sends and receives on the outside. Without the cache, there
// would have crossed:
//
//   - all that the inside sends, as it sent it;
//   - all that the outside sends, and in the same stream the hits that are served to the inside;
//   - the hits that are served to the outside, at the size at which we send them;
//   - the queries and hits that relaying those searches would have cost, at their price.
type wan struct {
	meter *wire.Meter

	// The deflated replies to the outside show how well repeated hits compress.
	replyFrames, replyWire atomic.Uint64

	mu            sync.Mutex
	closedPackets uint64 // by the kernel's count
	reported      stats.Wire
}

// price estimates what a query or a hit would take on the wire as a repeat.
func (w *wan) price(f gnutella.Frame, deflated bool) uint32 {
	// A query's MUID is new, and the rest is a match or two and a flush.
	const queryPrice = 28
	// Until there have been replies, hits are taken to shrink tenfold.
	const assumedFrames, assumedWire = 4000, 400
	switch {
	case !deflated:
		return uint32(len(f))
	case f.Type() == gnutella.TypeQuery:
		return queryPrice
	}
	return uint32(float64(len(f)) * float64(w.replyWire.Load()+assumedWire) / float64(w.replyFrames.Load()+assumedFrames))
}

// served notes hits that an asker gets in place of its neighbor's. It only copies them.
func (c *connection) served(to engine.Side, hits []byte) {
	if to == engine.Inside {
		c.inbound.Add(uncached, hits)
	} else {
		c.outlets[c.outsideEnd()].served.Add(int64(len(hits)))
	}
}

// countReplies follows the encoding of replies to the outside. Not all of them were served in
// place of a neighbor's: a recheck's are not, nor is a query that had waited.
func (o *outlet) countReplies(frames gnutella.Frame, encoded int) {
	if served := min(int(o.served.Load()), len(frames)); served > 0 {
		o.served.Add(int64(-served))
		o.wan.meter.Add(wire.Count{}, wire.Write(encoded*served/len(frames)))
	}
	if o.deflater != nil && frames.Type() == gnutella.TypeHit {
		o.wan.replyFrames.Add(uint64(len(frames)))
		o.wan.replyWire.Add(uint64(encoded))
	}
}

func (c *connection) outsideEnd() gnutella.End {
	if c.clientSide == engine.Outside {
		return gnutella.Client
	}
	return gnutella.Server
}

// closeAccount must come before the link's sockets are closed.
func (c *connection) closeAccount() {
	c.inbound.Close()
	w := &c.server.wan
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closedPackets += dataPackets(c.legs[c.outsideEnd()])
	c.accounted = true
}

// wire needs the engine's count of what relaying would have cost.
func (s *Server) wire(relays uint64) stats.Wire {
	w := &s.wan
	totals := w.meter.Totals()
	cached, without := totals.Real, totals.Alternatives[uncached]
	without = without.Plus(wire.Count{Bytes: relays, Packets: uint64(float64(relays) * float64(cached.Packets) / float64(cached.Bytes+1))})

	// Reads and writes only suggest packets, so the kernel's count replaces them where it has one.
	if counted := s.packets(); counted > 0 {
		without.Packets, cached.Packets = uint64(max(int64(without.Packets+counted)-int64(cached.Packets), 0)), counted
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	// These are counters to Prometheus, so an estimate that falls stays until it is passed again.
	without.Packets, cached.Packets = max(without.Packets, w.reported.UncachedPackets), max(cached.Packets, w.reported.Packets)
	w.reported = stats.NewWire(cached, without, totals.Unsampled)
	w.reported.Live = true
	return w.reported
}

func (s *Server) packets() uint64 {
	open := map[*connection]uint64{}
	for _, c := range s.census.listed() {
		open[c] = dataPackets(c.legs[c.outsideEnd()])
	}
	s.wan.mu.Lock()
	defer s.wan.mu.Unlock()
	total := s.wan.closedPackets
	for c, n := range open {
		if !c.accounted {
			total += n
		}
	}
	return total
}
