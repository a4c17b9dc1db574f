package intercept

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/intercept/internal/inline"
	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// Check names what would break interception on this host. It tries what it needs where
// no packet goes, and leaves the host as it was.
func Check(c Config) (found []Finding) {
	if c.Method == None {
		return CheckSettings(c)
	}
	if err := needPrivilege(); err != nil {
		return append(CheckSettings(c), fatal(err))
	}
	s, err := findSides(c)
	if err == nil {
		err = cmp.Or(c.Validate(), checkNamedInterfaces(c))
	}
	if err != nil {
		return []Finding{fatal(err)}
	}
	found = slices.Concat(checkRoutes(c, s), checkLeftovers())
	if c.triesInline() {
		noInline := checkInline(c, s)
		if noInline == nil {
			c.Method = Inline
			return slices.Concat(found, inlineFindings(c, s), CheckSettings(c), filteredBridgeFindings(s))
		}
		noInline = fmt.Errorf("inline cannot be used: %w", noInline)
		if !c.mayFallBack(noInline) {
			return append(found, fatal(noInline))
		}
		found = append(found, findingOf(Warning, noInline))
	}
	return slices.Concat(found, CheckSettings(c), checkFirewall(c))
}

// Warnings is the part of [Check] that matters once a method is installed.
func (in *Interceptor) Warnings() []Finding {
	found := CheckSettings(in.config)
	if in.config.Method == Inline {
		return append(found, filteredBridgeFindings(in.sides.Load())...)
	}
	return append(found, checkSurroundings(in.config, in.firewalls)...)
}

func fatal(err error) Finding { return findingOf(Fatal, err) }

func checkFirewall(c Config) (found []Finding) {
	firewalls, err := openFirewalls(c)
	if err != nil {
		return []Finding{fatal(err)}
	}
	method := c.Method // as Install would choose it
	if c.Method == Auto {
		method = TProxy
	}
	for _, p := range plans(c, netip.AddrPort{}) {
		f := firewalls[p.ipv6]
		targets, tproxyWorks := f.checkTargets(p)
		found = append(found, Finding{Severity: Fine, Problem: fmt.Sprintf("%s uses the %s back end", f.program, f.backend)})
		found = slices.Concat(found, targets, f.checkOwnRules())
		if c.Method == Auto && (!tproxyWorks || !p.ipv6 && len(validMarkFindings()) > 0) {
			method = Redirect
		}
	}
	if refusal := refusalToBypass(c, method); refusal != nil {
		found = append(found, fatal(refusal))
	}
	// Not tried, since that would bring its tables into being.
	if c.Method = method; prefersLegacy(c) {
		found = append(found, Finding{Severity: Fine, Problem: "the firewall is native nftables, so run will put its rules in iptables-legacy if that works"})
		c.Backend = Legacy
	}
	return append(found, checkSurroundings(c, firewalls)...)
}

// checkSurroundings names the operator's rules that hijacked connections would escape,
// or be stopped by.
func checkSurroundings(c Config, firewalls map[bool]*firewall) (found []Finding) {
	if len(firewalls) == 0 {
		return nil
	}
	chains := hostChains(c.Backend)
	for _, p := range plans(c, netip.AddrPort{}) {
		if p.Backend != Legacy {
			p.Backend = firewalls[p.ipv6].backend
		}
		all := slices.Concat(unloadableFindings(p, chains), forwardFindings(p, chains), blockFindings(p, chains, input, output), bypassedRouting(p))
		if p.Method == TProxy {
			all = append(all, rulesAheadFindings(p)...)
		}
		for _, f := range all {
			if !slices.Contains(found, f) { // an inet chain serves both versions
				found = append(found, f)
			}
		}
	}
	return found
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

func (f *firewall) checkTargets(p plan) (found []Finding, tproxyWorks bool) {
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

	lease := Finding{Severity: Fine, Problem: "the lease works, so the gateway fails open"}
	if err := f.try("mangle", "-m owner --uid-owner 0 -m recent --rcheck --name gwproxy-check -j RETURN"); err != nil {
		lease = Finding{Warning, fmt.Sprintf("there can be no lease, so the gateway cannot fail open (%v)", err), leaseRemedy + ", or rely on the service's clean-up"}
	}
	return append(found, lease), tproxy == nil
}

// tproxySeverity is that of a fault which only TPROXY suffers from.
func tproxySeverity(m Method) Severity {
	if m == TProxy {
		return Fatal
	}
	return Warning
}

func checkRoutes(c Config, s *sides) (found []Finding) {
	if len(s.Inside) > 0 {
		found = append(found, Finding{Severity: Fine, Problem: "the inside interfaces are: " + strings.Join(s.names(), ", ")})
	}
	if len(c.Interfaces) > 0 {
		if err := s.lacking(c); err != nil {
			found = append(found, findingOf(Warning, err)) // It may come later.
		}
		return found
	}
	for _, inside := range c.Inside {
		if by, _ := routesTo([]netip.Prefix{inside}); len(by) == 0 && inside.Bits() > 0 {
			found = append(found, Finding{Warning, fmt.Sprintf("this host has no route of its own to %v", inside), "correct --inside, bring its interface up, or name that with --interface"})
		}
	}
	return found
}

// checkLeftovers looks for what a dead gateway has installed, under any method.
func checkLeftovers() (found []Finding) {
	if Running() || slot.Place.Held() != (slot.Set{}) {
		return nil
	}
	var places []string
	if filters, _ := inline.Installed(); len(filters) > 0 {
		places = append(places, "tc")
	}
	for _, f := range firewallsWithOurRules() {
		if rules, _ := f.list(admitHook.table); len(rules) > 0 {
			places = append(places, f.backend.program(f.ipv6))
		}
	}
	for _, place := range places {
		found = append(found, Finding{Warning, place + " holds the rules of a gateway that is not running", "gwproxy rules remove"})
	}
	return found
}

// checkOwnRules looks at what a running gateway has installed.
func (f *firewall) checkOwnRules() (found []Finding) {
	if mangle, _ := f.list("mangle"); !Running() || !slices.ContainsFunc(mangle, func(rule string) bool { return strings.HasPrefix(rule, "-N "+carryChain) }) {
		return nil
	}
	const remedy = "the gateway puts it back within seconds; find the program that removes it"
	hasRule, hasRoute := hasDivertRoute(f.ipv6)
	if !hasRule {
		found = append(found, Finding{Fatal, fmt.Sprintf("the routing rule for mark %#x is missing", divertMark), remedy})
	}
	if !hasRoute {
		found = append(found, Finding{Fatal, fmt.Sprintf("the local route in table %d is missing", routeTable), remedy})
	}
	return found
}
