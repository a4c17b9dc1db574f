package proxy

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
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
