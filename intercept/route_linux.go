package intercept

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// divertRoute makes marked packets local, whatever their destination.
func divertRoute(ipv6 bool) (*netlink.Rule, *netlink.Route) {
	const loopbackIndex = 1
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.Table = unix.AF_INET, rulePriority, routeTable
	rule.Mark, rule.Mask = divertMark, new(uint32(math.MaxUint32))
	everywhere := &net.IPNet{IP: net.IPv4zero, Mask: net.CIDRMask(0, 32)}
	if ipv6 {
		rule.Family, everywhere = unix.AF_INET6, &net.IPNet{IP: net.IPv6zero, Mask: net.CIDRMask(0, 128)}
	}
	return rule, &netlink.Route{
		Table: routeTable, Type: unix.RTN_LOCAL, Scope: netlink.SCOPE_HOST, LinkIndex: loopbackIndex, Dst: everywhere,
	}
}

func addDivertRoute(ipv6 bool) error {
	rule, route := divertRoute(ipv6)
	if err := netlink.RouteReplace(route); err != nil {
		return fmt.Errorf("adding a local route to table %d: %w", routeTable, err)
	}
	if err := netlink.RuleAdd(rule); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("adding a routing rule for mark %#x: %w", divertMark, err)
	}
	return nil
}

func removeDivertRoute(ipv6 bool) error {
	rule, route := divertRoute(ipv6)
	byBit := *rule // as earlier versions add it
	byBit.Mark, byBit.Mask = divertBit, new(uint32(divertBit))
	for _, err := range []error{netlink.RuleDel(rule), netlink.RuleDel(&byBit), netlink.RouteDel(route)} {
		absent := errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESRCH) ||
			errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EAFNOSUPPORT)
		if err != nil && !absent {
			return fmt.Errorf("removing the route for mark %#x: %w", divertMark, err)
		}
	}
	return nil
}

// isLocal reports whether packets to addr end at this host. If the kernel cannot
// be asked it says yes, since the cost of a wrong no is a loop.
func isLocal(addr netip.Addr) bool {
	routes, err := netlink.RouteGet(addr.AsSlice())
	if err != nil {
		return !errors.Is(err, unix.ENETUNREACH) && !errors.Is(err, unix.EHOSTUNREACH)
	}
	return len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL
}

// hasDivertRoute says which of the rule and the route are in place.
func hasDivertRoute(ipv6 bool) (hasRule, hasRoute bool) {
	rule, route := divertRoute(ipv6)
	rules, _ := netlink.RuleListFiltered(rule.Family, rule, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_MARK)
	routes, _ := netlink.RouteListFiltered(rule.Family, route, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_TYPE)
	return len(rules) > 0, len(routes) > 0
}
