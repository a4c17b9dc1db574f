package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
)

// Endpoint is one end of a new link.
type Endpoint struct {
	Addr    netip.AddrPort // as the packets have it
	Opened  bool           // this end opened the connection
	Servent gnutella.Servent
	// Announced is where it says that it listens.
	Announced netip.AddrPort
	Agent     string
}

// Endpoints returns the ends of a finished handshake, indexed by Side.
func Endpoints(h *gnutella.Handshake, client, server netip.AddrPort, clientSide Side) (ends [2]Endpoint) {
	ends[clientSide] = Endpoint{Addr: client, Opened: true, Servent: h.Servent(gnutella.Client), Announced: h.Announced(gnutella.Client), Agent: h.Agent(gnutella.Client)}
	ends[clientSide.Other()] = Endpoint{Addr: server, Servent: h.Servent(gnutella.Server), Announced: h.Announced(gnutella.Server), Agent: h.Agent(gnutella.Server)}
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

// Host is like Identity, but leaves out a source port, which would hide that a servent
// has several links.
func (p Endpoint) Host(side Side) cachetable.Neighbor {
	host := p.Identity(side)
	if p.Opened && p.Servent.ListenPort == 0 {
		host.Addr = netip.AddrPortFrom(host.Addr.Addr(), 0)
	}
	return host
}

// A peer is a servent with at least one link.
type peer struct {
	recall.Stability
	links []*Link
	// counted is how many of its results each recall controller has counted.
	counted [2]int

	// tableDigest is that of the last QRP table that it sent, and hasTable is set once it has
	// sent a whole one.
	tableDigest uint64
	hasTable    bool
	// table is the last of its tables that could be read, or nil.
	table gnutella.QRPTable
	// tableIsTooLarge is set if its table has more slots than can be read.
	tableIsTooLarge bool
}

// mayShare reports whether a servent's QRP table leaves it open that the servent, or one of its
// leaves, has a file that matches a text. A servent that has sent no table is taken to have none.
func (p *peer) mayShare(text []byte) bool {
	return p.tableIsTooLarge || p.table != nil && !p.table.RulesOut(text)
}

// A pair is a host and a neighbor of it, by their hashes.
type pair struct{ host, neighbor uint64 }

// A registry knows the open links and their servents.
type registry struct {
	byID     map[cachetable.Neighbor]*peer
	links    map[uint32]*Link // until both ends have closed
	lastLink uint32
	// linked counts the links of each pair that neither end has closed.
	linked map[pair]int
	// elsewhere has the QRP tables' digests of the servents with links in earlier processes.
	elsewhere map[cachetable.Neighbor]uint64
}

func newRegistry() registry {
	return registry{byID: map[cachetable.Neighbor]*peer{}, links: map[uint32]*Link{}, linked: map[pair]int{}}
}

func (l *Link) pairFrom(side Side) pair {
	return pair{l.ends[side].hostHash, l.ends[side.Other()].peerHash}
}

func (r *registry) register(l *Link) {
	r.lastLink++
	l.id = r.lastLink
	r.links[l.id] = l
	for side := range l.ends {
		n := &l.ends[side]
		if r.byID[n.ID] == nil {
			digest := r.elsewhere[n.ID]
			r.byID[n.ID] = &peer{tableDigest: digest, hasTable: digest != 0}
		}
		n.peer = r.byID[n.ID]
		n.peer.links = append(n.peer.links, l)
		r.linked[l.pairFrom(Side(side))]++
	}
}

// unregister is for an end that has closed. It reports whether that was the servent's last link.
func (r *registry) unregister(l *Link, side Side) (wasLast bool) {
	if l.ends[side.Other()].closed {
		delete(r.links, l.id)
	} else {
		for _, p := range []pair{l.pairFrom(Inside), l.pairFrom(Outside)} {
			r.linked[p]--
			if r.linked[p] == 0 {
				delete(r.linked, p)
			}
		}
	}
	n := &l.ends[side]
	n.peer.links = slices.DeleteFunc(n.peer.links, func(other *Link) bool { return other == l })
	if len(n.peer.links) > 0 {
		return false
	}
	delete(r.byID, n.ID)
	return true
}

// distrusted returns the linked servents whose answers are not cached, in order.
func (r *registry) distrusted(now time.Time) (all []netip.AddrPort) {
	for id, p := range r.byID {
		if p.Unstable(now) {
			all = append(all, id.Addr)
		}
	}
	slices.SortFunc(all, netip.AddrPort.Compare)
	return all
}
