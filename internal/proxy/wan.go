package proxy

import (
	"sync"
	"sync/atomic"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/stats"
	"github.com/gwproxy/gwproxy/internal/wire"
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
//   - the hits that are served to the outside, and the queries and hits that relaying their
//     searches would have cost. Their links are not known, so they count at the usual rates.
type wan struct {
	meter *wire.Meter

	served           atomic.Uint64 // to the outside, uncompressed
	replies, inbound rate

	mu            sync.Mutex
	closedPackets uint64 // by the kernel's count
	reported      stats.Wire
}

// A rate is what some frames have taken on the wire.
type rate struct{ frames, wire atomic.Uint64 }

func (r *rate) add(frames, wire int) {
	r.frames.Add(uint64(frames))
	r.wire.Add(uint64(wire))
}

func (r *rate) of(frames uint64) uint64 {
	return uint64(float64(frames) * float64(r.wire.Load()+1) / float64(r.frames.Load()+1))
}

// served notes hits that an asker gets in place of its neighbor's. It only copies them.
func (c *connection) served(to engine.Side, hits []byte) {
	if to == engine.Outside {
		c.server.wan.served.Add(uint64(len(hits)))
	} else {
		c.inbound.Add(uncached, hits)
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
	totals, served := w.meter.Totals(), w.served.Load()
	cached, without := totals.Real, totals.Alternatives[uncached]
	// As far as the relays go, each hit that is served would have come in once.
	relayedHits := min(relays, served)
	spared := w.replies.of(served+relayedHits) + w.inbound.of(relays-relayedHits)
	without = without.Plus(wire.Count{Bytes: spared, Packets: uint64(float64(spared) * float64(cached.Packets) / float64(cached.Bytes+1))})

	// Reads and writes only suggest packets, so the kernel's count replaces them where it has one.
	if counted := s.packets(); counted > 0 {
		without.Packets, cached.Packets = uint64(max(int64(without.Packets+counted)-int64(cached.Packets), 0)), counted
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	// These are counters to Prometheus, so an estimate that falls stays until it is passed again.
	without = wire.Count{Bytes: max(without.Bytes, w.reported.UncachedBytes), Packets: max(without.Packets, w.reported.UncachedPackets)}
	cached.Packets = max(cached.Packets, w.reported.Packets)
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
