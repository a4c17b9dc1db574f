package proxy

import (
	"net/netip"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
)

// Links returns the Gnutella links, the busiest first.
func (s *Server) Links() []stats.Link {
	listed := s.census.listed()
	links := make([]stats.Link, 0, len(listed))
	for _, c := range listed {
		links = append(links, c.describe())
	}
	stats.SortLinks(links)
	return links
}

// Totals returns what each servent's links have carried since the start.
func (s *Server) Totals() stats.Totals {
	s.finishing.Lock()
	defer s.finishing.Unlock()
	return s.ledger.Totals(s.Links())
}

func (c *connection) describe() stats.Link {
	l := *c.info
	l.Seconds = int64(c.server.Now().Sub(c.since).Seconds())
	l.Use = stats.Use{Bytes: c.wanBytes.Load(), Queries: c.queries.Load(), CacheHits: c.cacheHits.Load()}
	if c.scored != nil {
		l.CacheHits = c.scored.CacheHits()
	}
	return l
}

// crossed counts bytes that went unchanged from one end to the other, or were sent or received
// on the outside.
func (c *connection) crossed(bytes int64) { c.wanBytes.Add(uint64(bytes)) }

// finish moves a link from the listing to the totals, and logs it.
func (c *connection) finish() {
	if c.info == nil {
		return
	}
	s, l, protocol := c.server, c.describe(), c.opening.handshake.Protocol()
	s.finishing.Lock()
	s.census.unlist(c)
	s.ledger.Add(l, protocol)
	s.finishing.Unlock()
	s.logLink(l, protocol, c.ending())
}

// Routed counts a connection that began as Gnutella, and that the kernel routes because the proxy
// could not read it. bytes is the size of its handshake.
func (s *Server) Routed(h *gnutella.Handshake, protocol gnutella.Protocol, client, server netip.AddrPort, clientSide engine.Side, bytes int) {
	s.traffic.Connection(protocol)
	if !isLink(h, protocol) {
		return
	}
	l := stats.NewLink(engine.Endpoints(h, client, server, clientSide), clientSide)
	l.Bytes = uint64(bytes)
	s.ledger.Add(l, protocol)
	s.logLink(l, protocol, "routed")
}

func (s *Server) logLink(l stats.Link, protocol gnutella.Protocol, end string) {
	if !s.LogLinks {
		return
	}
	encoding := l.Encoding()
	if protocol != gnutella.Gnutella {
		encoding = protocol.String()
	}
	s.Log.Info("link", "inside", l.Inside.String(), "outside", l.Outside.String(), "opened", l.Opener(), "encoding", encoding,
		"seconds", l.Seconds, "bytes", l.Bytes, "queries", l.Queries, "cache_hits", l.CacheHits, "end", end,
		"inside_agent", l.InsideAgent, "outside_agent", l.OutsideAgent)
}

// ending says in a word how the connection has ended.
func (c *connection) ending() string {
	switch cause := c.cause.Load(); {
	case cause != nil:
		return failureText[*cause].name
	case !c.broken.Load():
		return "closed"
	case c.server.ending.Err() != nil:
		return "stopped"
	}
	return "reset"
}

// begin makes a link of a connection that has shaken hands as Gnutella.
func (c *connection) begin(ends [2]engine.Endpoint) {
	c.info, c.since = new(stats.NewLink(ends, c.clientSide)), c.server.Now()
}
