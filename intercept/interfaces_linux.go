package intercept

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/inline"
	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// sides is the router's interfaces at one time.
type sides struct{ *inline.Router }

func (s *sides) names() (names []string) {
	for _, l := range s.Inside {
		names = append(names, l.Attrs().Name)
	}
	return names
}

func (s *sides) lacking(c Config) error {
	switch {
	case len(s.Inside) > 0:
		return nil
	case len(c.Interfaces) > 0:
		return fault.New("no interface is named "+strings.Join(c.Interfaces, " or "), "bring one up, or correct --interface")
	}
	return fault.New("no inside interface has a route to "+joinNetworks(c.Inside), "bring it up, correct --inside, or name it with --interface")
}

func findSides(c Config) (*sides, error) {
	const attempts = 10
	s, err := listSides(c)
	for tries := 1; errors.Is(err, netlink.ErrDumpInterrupted) && tries < attempts; tries++ {
		s, err = listSides(c)
	}
	return s, err
}

func listSides(c Config) (*sides, error) {
	all, err := netlink.LinkList()
	var routed map[int]bool
	if err == nil && len(c.Interfaces) == 0 {
		routed, err = routesTo(c.Inside)
	}
	if err != nil {
		return nil, fmt.Errorf("listing the interfaces: %w", err)
	}
	return &sides{inline.NewRouter(all, func(l netlink.Link) bool {
		return routed[l.Attrs().Index] || slices.ContainsFunc(c.Interfaces, func(pattern string) bool {
			prefix, open := strings.CutSuffix(pattern, "*")
			return l.Attrs().Name == pattern || open && strings.HasPrefix(l.Attrs().Name, prefix)
		})
	})}, nil
}

// routesTo returns the interfaces by which any table reaches the networks: those of the routes
// within each, and of the narrowest around it. An uplink does not count for a route around a
// network, since that is only where the network's packets go astray while its own route is missing.
func routesTo(networks []netip.Prefix) (indexes map[int]bool, err error) {
	type cover struct {
		bits       int
		interfaces []int
	}
	indexes = map[int]bool{}
	uplinks := map[int]bool{}
	narrowest := map[netip.Prefix]cover{}
	err = netlink.RouteListFilteredIter(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
		to, err := netip.ParsePrefix(r.Dst.String())
		if err != nil || r.Type != unix.RTN_UNICAST {
			return true
		}
		by := routeInterfaces(r)
		if to.Bits() < inline.WidestRoute {
			for _, index := range by {
				uplinks[index] = uplinks[index] || r.Table == unix.RT_TABLE_MAIN
			}
			return true
		}
		for _, n := range networks {
			switch best := narrowest[n]; {
			case !to.Overlaps(n):
			case to.Bits() > n.Bits():
				for _, index := range by {
					indexes[index] = true
				}
			case to.Bits() > best.bits:
				narrowest[n] = cover{to.Bits(), by}
			case to.Bits() == best.bits:
				narrowest[n] = cover{best.bits, slices.Concat(best.interfaces, by)}
			}
		}
		return true
	})
	for n, best := range narrowest {
		for _, index := range best.interfaces {
			if best.bits == n.Bits() || !uplinks[index] {
				indexes[index] = true
			}
		}
	}
	return indexes, err
}

func routeInterfaces(r netlink.Route) []int {
	indexes := []int{r.LinkIndex}
	for _, hop := range r.MultiPath {
		indexes = append(indexes, hop.LinkIndex)
	}
	return indexes
}

// checkNamedInterfaces catches a wrong name, which would otherwise be awaited for ever.
func checkNamedInterfaces(c Config) error {
	if len(c.Interfaces) == 0 {
		return nil
	}
	s, err := findSides(c)
	if err != nil {
		return err
	}
	for _, name := range c.Interfaces {
		if strings.HasSuffix(name, "*") {
			continue
		}
		i := slices.IndexFunc(s.All, func(l netlink.Link) bool { return l.Attrs().Name == name })
		if i < 0 {
			return fault.Config(fmt.Sprintf("there is no interface %q", name), fmt.Sprintf("correct --interface by 'ip link', or write '%s*' to wait for it", name))
		}
		if master := s.Master(s.All[i]); master != nil {
			return fault.Config(name+" is a port of "+master.Attrs().Name, "give --interface that name")
		}
	}
	return nil
}

// entrances names the inside interfaces for iptables, which can wait for one by itself.
func (s *sides) entrances(c Config) (names []string) {
	for _, pattern := range c.Interfaces {
		names = append(names, strings.Replace(pattern, "*", "+", 1))
	}
	if len(names) == 0 {
		return s.names()
	}
	return names
}

func findEntrances(c Config) []string {
	s, err := findSides(c)
	if err != nil {
		s = &sides{inline.NewRouter(nil, nil)} // Then none are known.
	}
	return s.entrances(c)
}

// currentSides looks again only after a change, since a router may have a million routes.
func (in *Interceptor) currentSides() (*sides, error) {
	if !in.watcher.stale.Swap(false) {
		return in.seen, nil
	}
	s, err := findSides(in.config)
	if err != nil {
		in.watcher.stale.Store(true)
		return nil, err
	}
	inline.LearnPrograms(s.All)
	in.seen = s
	return s, nil
}

func (in *Interceptor) followInterfaces() {
	_ = in.change(func(d diverter) error { // Repair meets the same error, and tells it
		s, err := in.currentSides()
		if err != nil {
			return err
		}
		repaired, err := d.follow(s)
		in.sides.Store(s)
		in.repaired = in.repaired || repaired
		return err
	})
}
