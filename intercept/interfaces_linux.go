package intercept

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/inline"
)

// sides is the router's interfaces at one time.
type sides struct{ inside, all []netlink.Link }

func (s *sides) names() (names []string) {
	for _, l := range s.inside {
		names = append(names, l.Attrs().Name)
	}
	return names
}

func (s *sides) lacking(c Config) error {
	switch {
	case len(s.inside) > 0:
		return nil
	case len(c.Interfaces) > 0:
		return fmt.Errorf("no interface is named %s: bring one up, or correct --interface", strings.Join(c.Interfaces, " or "))
	}
	return fmt.Errorf("no interface has a route to %s: bring it up, correct --inside, or name it with --interface", joinNetworks(c.Inside))
}

func findSides(c Config) (*sides, error) {
	all, err := netlink.LinkList()
	var routed map[int]bool
	if err == nil && len(c.Interfaces) == 0 {
		routed, err = routesTo(c.Inside)
	}
	if err != nil {
		return nil, fmt.Errorf("listing the interfaces: %w", err)
	}
	s := &sides{all: all}
	for _, l := range all {
		attrs := l.Attrs()
		named := slices.ContainsFunc(c.Interfaces, func(pattern string) bool {
			prefix, open := strings.CutSuffix(pattern, "*")
			return attrs.Name == pattern || open && strings.HasPrefix(attrs.Name, prefix)
		})
		if (named || routed[attrs.Index]) && !inline.IsCable(attrs.Name) && attrs.Flags&net.FlagLoopback == 0 && master(l, all) == nil {
			s.inside = append(s.inside, l)
		}
	}
	return s, nil
}

// master returns the bridge or bond through which an interface's packets are routed, or nil.
func master(l netlink.Link, all []netlink.Link) netlink.Link {
	for _, m := range all {
		if m.Attrs().Index == l.Attrs().MasterIndex && m.Type() != "vrf" {
			return m
		}
	}
	return nil
}

// routesTo returns the interfaces by which any table reaches the networks: those of the
// routes within each, and of the narrowest around it.
func routesTo(networks []netip.Prefix) (indexes map[int]bool, err error) {
	// Wider routes are default ones in disguise, as VPNs add them.
	const widest = 8
	indexes = map[int]bool{}
	around, aroundBits := map[netip.Prefix][]int{}, map[netip.Prefix]int{}
	err = netlink.RouteListFilteredIter(netlink.FAMILY_ALL, &netlink.Route{}, netlink.RT_FILTER_TABLE, func(r netlink.Route) bool {
		to, err := netip.ParsePrefix(r.Dst.String())
		if err != nil || r.Type != unix.RTN_UNICAST || to.Bits() < widest {
			return true
		}
		by := []int{r.LinkIndex}
		for _, hop := range r.MultiPath {
			by = append(by, hop.LinkIndex)
		}
		for _, n := range networks {
			switch {
			case !to.Overlaps(n):
			case to.Bits() > n.Bits():
				for _, index := range by {
					indexes[index] = true
				}
			case to.Bits() > aroundBits[n]:
				around[n], aroundBits[n] = by, to.Bits()
			case to.Bits() == aroundBits[n]:
				around[n] = append(around[n], by...)
			}
		}
		return true
	})
	for _, by := range around {
		for _, index := range by {
			indexes[index] = true
		}
	}
	return indexes, err
}

// checkNamedInterfaces catches a wrong name, which would otherwise be awaited for ever.
func checkNamedInterfaces(c Config) error {
	if len(c.Interfaces) == 0 {
		return nil
	}
	all, _ := netlink.LinkList() // if that fails, Install says so
	for _, name := range c.Interfaces {
		i := slices.IndexFunc(all, func(l netlink.Link) bool { return l.Attrs().Name == name })
		switch {
		case strings.HasSuffix(name, "*"):
		case i < 0:
			return fmt.Errorf("there is no interface %q: correct --interface by 'ip link', or write '%s*' to wait for it", name, name)
		case master(all[i], all) != nil:
			return fmt.Errorf("%s is a port of %s: give --interface that name", name, master(all[i], all).Attrs().Name)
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
	s, _ := findSides(c) // then none are known
	return cmp.Or(s, &sides{}).entrances(c)
}

// currentSides looks again only after a change, since a router may have a million routes.
func (in *Interceptor) currentSides() (*sides, error) {
	if !in.watcher.stale.Swap(false) {
		return in.seen, nil
	}
	s, err := findSides(in.config)
	for tries := 0; errors.Is(err, netlink.ErrDumpInterrupted) && tries < 10; tries++ {
		s, err = findSides(in.config)
	}
	if err != nil {
		in.watcher.stale.Store(true)
		return nil, err
	}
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

// A watcher hears of changes to interfaces, routes and tc filters.
type watcher struct {
	events *os.File
	stale  atomic.Bool
}

func newWatcher() (*watcher, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("watching the interfaces: %w", err)
	}
	w := &watcher{events: os.NewFile(uintptr(fd), "interface events")}
	w.stale.Store(true)
	// What an event says is never read, so the smallest queue does: overflow is an event too.
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_TC
	if err := cmp.Or(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0), unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups})); err != nil {
		w.close()
		return nil, fmt.Errorf("watching the interfaces: %w", err)
	}
	return w, nil
}

// run calls changed after each burst of events, for at most a fifth of the time.
func (w *watcher) run(changed func()) {
	raw, err := w.events.SyscallConn()
	drain := func(fd uintptr) (heard bool) {
		for range 16 {
			if _, err := unix.Read(int(fd), make([]byte, 1)); errors.Is(err, unix.EAGAIN) {
				break
			}
			heard = true
		}
		return heard
	}
	for err == nil && raw.Read(drain) == nil {
		began := time.Now()
		w.stale.Store(true)
		changed()
		time.Sleep(min(4*time.Since(began), 10*time.Second))
	}
}

func (w *watcher) close() { w.events.Close() }
