package proxy

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/stats"
)

// A census knows the connections that are being carried.
type census struct {
	mu       sync.Mutex
	active   int
	bySource map[netip.Addr]int
	links    map[*connection]struct{}
}

func (c *census) admit(source netip.Addr, limits *Limits) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.active >= limits.Connections:
		return fmt.Errorf("already carrying %d connections: raise --max-connections, or the descriptor limit", c.active)
	case c.bySource[source] >= limits.PerSource:
		return fmt.Errorf("already carrying %d from this address: raise --max-per-source", c.bySource[source])
	case c.bySource == nil:
		c.bySource, c.links = map[netip.Addr]int{}, map[*connection]struct{}{}
	}
	c.active++
	c.bySource[source]++
	return nil
}

func (c *census) leave(source netip.Addr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.active--
	if c.bySource[source]--; c.bySource[source] == 0 {
		delete(c.bySource, source)
	}
}

func (c *census) list(link *connection) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.links[link] = struct{}{}
}

func (c *census) unlist(link *connection) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.links, link)
}

func (c *census) listed() []*connection {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Collect(maps.Keys(c.links))
}

// Active returns how many connections are being carried.
func (s *Server) Active() int {
	s.census.mu.Lock()
	defer s.census.mu.Unlock()
	return s.census.active
}

// Links returns the Gnutella links, the busiest first.
func (s *Server) Links() []stats.Link {
	listed := s.census.listed()
	links, now := make([]stats.Link, 0, len(listed)), s.Now()
	for _, c := range listed {
		var addrs [2]netip.AddrPort
		addrs[c.clientSide], addrs[c.clientSide.Other()] = remote(c.legs[gnutella.Client]), remote(c.legs[gnutella.Server])
		links = append(links, stats.Link{
			Inside: addrs[engine.Inside], Outside: addrs[engine.Outside], Inbound: c.clientSide == engine.Outside,
			Deflate: c.servents[0].Deflate || c.servents[1].Deflate, Seconds: int64(now.Sub(c.since).Seconds()),
			Queries: c.queries.Load(), CacheHits: c.cacheHits.Load(),
		})
	}
	stats.SortLinks(links)
	return links
}
