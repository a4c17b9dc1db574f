package engine

import (
	"hash/maphash"
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// Endpoint is one end of a new link.
type Endpoint struct {
	Addr    netip.AddrPort // as the packets have it
	Opened  bool           // this end opened the connection
	Servent gnutella.Servent
}

// Endpoints returns the ends of a finished handshake, indexed by Side.
func Endpoints(h *gnutella.Handshake, client, server netip.AddrPort, clientSide Side) (ends [2]Endpoint) {
	ends[clientSide] = Endpoint{Addr: client, Opened: true, Servent: h.Servent(gnutella.Client)}
	ends[clientSide.Other()] = Endpoint{Addr: server, Servent: h.Servent(gnutella.Server)}
	return ends
}

// Identity names the servent across its links. An announced port is believed,
// an announced address never: it would let one host answer in another's name.
func (p Endpoint) Identity(side Side) cachetable.Neighbor {
	port := p.Addr.Port()
	if p.Opened && p.Servent.ListenPort != 0 {
		port = p.Servent.ListenPort
	}
	return cachetable.Neighbor{Addr: netip.AddrPortFrom(p.Addr.Addr().Unmap(), port), Inside: side == Inside}
}

// A peer is a servent with at least one link.
type peer struct {
	links      int
	routeTable uint64 // digest of the last QRP table that it sent
}

// An end is a peer on one link.
type end struct {
	policy.Peer
	peer      *peer
	name      uint64 // the peer's name in the miss table
	gone      bool   // it has said Bye or closed
	unheard   bool   // its frames are waiting, unread
	routes    routeTable
	unsettled []cachetable.Ref // entries that this end may still be answering
	scratch   []byte           // for the key, or the rewrite, of its latest query
}

func (n *end) missKey(muid gnutella.MUID) cmt.Key { return cmt.Key{Neighbor: n.name, MUID: muid} }

// Link is one Gnutella connection across the gateway. Its two sides may be
// handled at once, each by one goroutine.
type Link struct {
	engine *Engine
	id     uint32
	ends   [2]end
}

// Open tells the engine of a link whose handshake is done.
func (e *Engine) Open(ends [2]Endpoint) *Link {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.lastLink++
	l := &Link{engine: e, id: e.lastLink}
	e.links[l.id] = l
	for side, p := range ends {
		id := p.Identity(Side(side))
		if e.peers[id] == nil {
			e.peers[id] = &peer{}
		}
		e.peers[id].links++
		l.ends[side] = end{Peer: policy.Peer{ID: id, Servent: p.Servent}, peer: e.peers[id], name: maphash.Comparable(e.seed, id)}
	}
	if e.watcher != nil {
		e.watcher.Linked(&l.ends[Inside].Peer, &l.ends[Outside].Peer)
	}
	return l
}

// Arrival is a frame that has reached the gateway.
type Arrival struct {
	From  Side
	Frame gnutella.Frame
	At    time.Time
	// SenderBusy says that no reply can be sent to the frame's sender now.
	SenderBusy bool
	// Partial says that the hits to come for this query are not its whole answer.
	// Only a driver that replays the past can know that.
	Partial bool
}

// Verdict is what to do about an arrival.
type Verdict struct {
	// Forward is what goes on to the other side: the frame itself, a rewritten
	// copy valid until that side's next arrival, or nil.
	Forward gnutella.Frame
	// Reply is the caller's buffer, with frames for the sender appended.
	Reply   []byte
	Outcome Outcome
}

// Handle decides about one frame. It neither changes nor keeps it. A frame that
// is not [gnutella.Frame.Whole] is always forwarded as it is.
func (l *Link) Handle(in Arrival, reply []byte) Verdict {
	v := Verdict{Forward: in.Frame, Reply: reply}
	switch in.Frame.Type() {
	case gnutella.TypeQuery:
		l.handleQuery(in, &v)
	case gnutella.TypeHit:
		l.handleHit(in, &v)
	case gnutella.TypeQRP:
		l.handleQRP(in)
	case gnutella.TypeBye:
		l.Hangup(in.From, in.At)
	default:
		if in.Frame.StopsSearch() {
			l.handleStop(in)
		}
	}
	return v
}

// Hangup tells the engine that one side will send no more. Calling it again
// does nothing.
func (l *Link) Hangup(side Side, now time.Time) {
	e, n := l.engine, &l.ends[side]
	e.mu.Lock()
	defer e.mu.Unlock()
	if n.gone {
		return
	}
	n.gone = true
	l.abandonAll(n, now)
	if n.peer.links--; n.peer.links == 0 {
		delete(e.peers, n.ID)
		e.purge(n)
	}
	if l.ends[side.Other()].gone {
		delete(e.links, l.id)
	} else if e.watcher != nil {
		e.watcher.Unlinked(&l.ends[Inside].Peer, &l.ends[Outside].Peer)
	}
}

// Stall tells the engine that back-pressure has stopped the reading of one side,
// or has eased. A neighbor that is not being read only seems to have finished.
func (l *Link) Stall(side Side, stalled bool, now time.Time) {
	l.engine.mu.Lock()
	defer l.engine.mu.Unlock()
	l.ends[side].unheard = stalled
	l.abandonAll(&l.ends[side], now)
}

// Close hangs up both sides.
func (l *Link) Close(now time.Time) {
	l.Hangup(Inside, now)
	l.Hangup(Outside, now)
}

func (e *Engine) purge(neighbor *end) {
	if e.rules.Purge {
		e.table.RemoveNeighbor(neighbor.ID)
	}
}
