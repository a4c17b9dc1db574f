package intercept

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
)

// Check names what would break interception on this host. It tries the rules that
// it needs in a chain that nothing jumps to, and leaves the host as it was.
func Check(c Config) []Finding {
	found := CheckSettings(c)
	if c.Method == None {
		return found
	}
	firewalls, err := openFirewalls(c)
	if err != nil {
		problem, remedy, _ := strings.Cut(err.Error(), ": ")
		return append(found, Finding{Fatal, problem, remedy})
	}
	for _, p := range plans(c, netip.AddrPort{}) {
		f := firewalls[p.ipv6]
		found = append(found, Finding{Severity: Fine, Problem: fmt.Sprintf("%s uses the %s back end", f.program, f.backend)})
		found = slices.Concat(found, f.checkTargets(p), f.checkPolicies(p), checkRoutes(p), f.checkOwnRules())
	}
	return append(found, checkOtherBackend(firewalls)...)
}

// try reports why a table does not take a rule, or nil.
func (f *firewall) try(table, rule string) error {
	const chain = "GWPROXY-CHECK"
	if err := f.ipt.ClearChain(table, chain); err != nil {
		return oneLine(err)
	}
	err := f.ipt.Append(table, chain, strings.Fields(rule)...)
	return oneLine(cmp.Or(err, f.ipt.ClearAndDeleteChain(table, chain)))
}

func (f *firewall) checkTargets(p plan) (found []Finding) {
	const common = "-p tcp -m multiport --dports 1,2 -m addrtype --dst-type LOCAL "
	tproxy := f.try("mangle", common+"-m socket --transparent -j TPROXY --on-port 1")
	switch {
	case p.Method == Redirect:
	case tproxy == nil:
		found = append(found, Finding{Severity: Fine, Problem: "TPROXY works in " + f.program})
	default:
		found = append(found, Finding{tproxySeverity(p.Method), fmt.Sprintf("TPROXY does not work, so source addresses cannot be kept (%v)", tproxy), "modprobe -a xt_TPROXY xt_socket"})
	}
	if p.Method == Redirect || p.Method == Auto && tproxy != nil {
		if err := f.try("nat", common+"-j REDIRECT --to-ports 1"); err != nil {
			found = append(found, Finding{Fatal, fmt.Sprintf("REDIRECT does not work (%v)", err), "modprobe -a nf_nat xt_REDIRECT"})
		}
	}

	existed := hasLease(p.ipv6)
	set, _ := leaseSet(p.ipv6)
	err := createLease(p.ipv6)
	if err == nil {
		err = f.try("mangle", "-m set --match-set "+set+" dst -j RETURN")
	}
	if !existed {
		err = cmp.Or(err, destroyLease(p.ipv6))
	}
	if err != nil {
		return append(found, Finding{Warning, fmt.Sprintf("the kernel lacks ipset, so the gateway cannot fail open (%v)", err), "modprobe -a ip_set_hash_net xt_set, or rely on the service's clean-up"})
	}
	return append(found, Finding{Severity: Fine, Problem: "ipset works, so the gateway fails open"})
}

// tproxySeverity is that of a fault which only TPROXY suffers from.
func tproxySeverity(m Method) Severity {
	if m == TProxy {
		return Fatal
	}
	return Warning
}

func (f *firewall) checkPolicies(p plan) (found []Finding) {
	blocks := func(chain string) bool {
		rules, _ := f.ipt.List("filter", chain)
		return slices.ContainsFunc(rules, func(r string) bool { return strings.HasSuffix(r, " DROP") || strings.Contains(r, "-j REJECT") })
	}
	if blocks("OUTPUT") {
		found = append(found, Finding{Warning, f.program + "'s OUTPUT chain drops packets, and the proxy's connections pass through it", "accept ports " + p.Ports.String() + " there, as source and as destination"})
	}
	if blocks("FORWARD") {
		found = append(found, Finding{Warning, f.program + "'s FORWARD chain drops packets, but hijacked connections do not pass through it", fmt.Sprintf("repeat in OUTPUT, for mark %#x/%#[1]x, any block that must cover ports %s", dialMark, p.Ports)})
	}
	return found
}

func checkRoutes(p plan) (found []Finding) {
	rule, _ := divertRoute(p.ipv6)
	routes, _ := netlink.RouteList(nil, rule.Family)
	for _, inside := range p.Inside {
		if inside.Bits() > 0 && !slices.ContainsFunc(routes, func(r netlink.Route) bool {
			to, err := netip.ParsePrefix(r.Dst.String())
			return err == nil && to.Bits() > 0 && to.Overlaps(inside)
		}) {
			found = append(found, Finding{Warning, fmt.Sprintf("this host has no route of its own to %v", inside), "correct --inside, or bring its interface up"})
		}
	}
	if p.Method == Redirect {
		return found
	}
	rules, _ := netlink.RuleList(rule.Family)
	for _, r := range rules {
		if r.Priority > 0 && r.Priority < rulePriority && r.Mark == 0 || r.Table == routeTable && r.Mark != divertMark {
			found = append(found, Finding{Warning, fmt.Sprintf("routing rule %d can take packets before our mark rule does, or uses our table %d", r.Priority, routeTable), fmt.Sprintf("give it a priority above %d and another table", rulePriority)})
		}
	}
	return found
}

// checkOwnRules looks at what a gateway, running or dead, has installed.
func (f *firewall) checkOwnRules() (found []Finding) {
	mangle, _ := f.list("mangle")
	nat, _ := f.list("nat")
	if !Running() {
		if len(mangle)+len(nat) > 0 {
			found = append(found, Finding{Warning, f.program + " holds the rules of a gateway that is not running", "gwproxy rules remove"})
		}
		return found
	}
	const remedy = "the gateway puts it back within seconds; find the program that removes it"
	hasRule, hasRoute := hasDivertRoute(f.ipv6)
	if len(mangle) > 0 && !hasRule {
		found = append(found, Finding{Fatal, fmt.Sprintf("the routing rule for mark %#x is missing", divertMark), remedy})
	}
	if len(mangle) > 0 && !hasRoute {
		found = append(found, Finding{Fatal, fmt.Sprintf("the local route in table %d is missing", routeTable), remedy})
	}
	return found
}

func checkOtherBackend(ours map[bool]*firewall) (found []Finding) {
	for _, f := range allFirewalls() {
		if chosen := ours[f.ipv6]; chosen == nil || chosen.backend == f.backend {
			continue
		}
		if rules, _ := f.list("filter"); len(rules) > 0 {
			found = append(found, Finding{Warning, "rules of ours are left in " + f.backend.program(f.ipv6), "gwproxy rules remove"})
		} else if f.inUse("filter") {
			if rules, _ := f.ipt.List("filter", "INPUT"); len(rules) > 1 || slices.Contains(rules, "-P INPUT DROP") {
				found = append(found, Finding{Warning, "the host's INPUT rules are in " + f.backend.program(f.ipv6) + ", where ours cannot admit hijacked packets", "use --iptables " + string(f.backend)})
			}
		}
	}
	return found
}
