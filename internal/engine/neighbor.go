package engine

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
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

// A pair is a host and a neighbor of it, by their names.
type pair struct{ host, neighbor uint64 }

// A peer is a servent with at least one link.
type peer struct {
	steadiness
	links      []*Link
	routeTable atomic.Uint64 // digest of the last QRP table that it sent
	hasTable   bool          // it has sent a whole one
}

func (e *Engine) register(l *Link) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.lastLink++
	l.id, e.links[e.lastLink] = e.lastLink, l
	for side := range l.ends {
		n := &l.ends[side]
		if e.peers[n.ID] == nil {
			table := e.elsewhere[n.ID]
			e.peers[n.ID] = &peer{hasTable: table != 0}
			e.peers[n.ID].routeTable.Store(table)
		}
		n.peer = e.peers[n.ID]
		n.peer.links = append(n.peer.links, l)
		e.linked[pair{l.ends[Side(side).Other()].host, n.name}]++
	}
}

// unregister reports whether that was the servent's last link.
func (e *Engine) unregister(l *Link, side Side) (last bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if l.ends[side.Other()].gone {
		delete(e.links, l.id)
	} else {
		for _, s := range []Side{Inside, Outside} {
			p := pair{l.ends[s].host, l.ends[s.Other()].name}
			if e.linked[p]--; e.linked[p] == 0 {
				delete(e.linked, p)
			}
		}
	}
	n := &l.ends[side]
	if n.peer.links = slices.DeleteFunc(n.peer.links, func(other *Link) bool { return other == l }); len(n.peer.links) == 0 {
		delete(e.peers, n.ID)
	}
	return len(n.peer.links) == 0
}
