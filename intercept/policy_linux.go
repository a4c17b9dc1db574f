package intercept

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

func routingRules(p plan) []netlink.Rule {
	ours, _ := divertRoute(p.ipv6)
	rules, _ := netlink.RuleList(ours.Family) // a kernel without policy routing has none
	return rules
}

// bypassedRouting names the routing rules that can send a client's connection one way
// and the proxy's, dialed in its place, another.
func bypassedRouting(p plan) (found []Finding) {
	for _, r := range routingRules(p) {
		var by string
		switch {
		case r.Priority == rulePriority && r.Table == routeTable:
		case r.IifName != "" || r.OifName != "":
			by = "interface"
		case r.Mark != 0 || r.Mask != nil:
			by = "mark"
		case r.Tos != 0:
			by = "type of service"
		case r.Sport != nil:
			by = "source port"
		case r.UIDRange != nil:
			by = "user"
		case r.Src != nil && p.Method == Redirect:
			by = "source address"
		case r.Table == unix.RT_TABLE_UNSPEC && r.Priority == vrfPriority:
			by = "VRF"
		}
		if by != "" {
			found = append(found, Finding{Warning, fmt.Sprintf("%s routing rule %d chooses by %s, so under %s a link may leave by another route than its servent's other traffic",
				p.pick("IPv4", "IPv6"), r.Priority, by, p.Method), fmt.Sprintf("use --intercept inline, or route mark %#x/%#[1]x the same way", dialMark)})
		}
	}
	return found
}

// vrfPriority is where the kernel puts its rule for VRFs.
const vrfPriority = 1000

// refusalToBypass keeps [Auto] from choosing a method that could send a link past a VPN.
func refusalToBypass(c Config, method Method) error {
	if c.Method != Auto {
		return nil
	}
	c.Method = method
	for _, p := range plans(c, netip.AddrPort{}) {
		if found := bypassedRouting(p); len(found) > 0 {
			return fault.New(found[0].Problem, fmt.Sprintf("auto will not choose that, but --intercept %s does on purpose", method))
		}
	}
	return nil
}

// rulesAheadFindings names the routing rules that can take TPROXY's packets from us.
func rulesAheadFindings(p plan) (found []Finding) {
	for _, r := range routingRules(p) {
		ahead := r.Priority > 0 && r.Priority < rulePriority && (r.Mark == 0 || r.Invert)
		if ahead || r.Table == routeTable && r.Mark&divertBit == 0 {
			found = append(found, Finding{Warning, fmt.Sprintf("routing rule %d can take packets before our mark rule does, or uses our table %d", r.Priority, routeTable), fmt.Sprintf("give it a priority above %d and another table", rulePriority)})
		}
	}
	return found
}
