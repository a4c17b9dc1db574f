package intercept

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

const (
	// divertMark is the one bit of a packet's mark that sends it to this host.
	divertMark = 0x20000000
	// dialMark is set on the proxy's own connections, so that an operator's
	// OUTPUT rules can let them by.
	dialMark = 0x10000000

	routeTable   = 6346
	rulePriority = 634

	// hijackChain takes new connections. Emptied, it leaves the running ones be.
	hijackChain = "GWPROXY-HIJACK"
	// carryChain brings the packets of running connections to the proxy.
	carryChain = "GWPROXY-CARRY"
)

// A hook is a chain of ours and the built-in chain that jumps to it.
type hook struct{ table, builtin, chain string }

// The hooks, in the order that they are added.
var (
	admitHook    = hook{"filter", "INPUT", carryChain}
	divertHook   = hook{"mangle", "PREROUTING", carryChain}
	tproxyHook   = hook{"mangle", "PREROUTING", hijackChain}
	redirectHook = hook{"nat", "PREROUTING", hijackChain}

	allHooks = []hook{admitHook, divertHook, tproxyHook, redirectHook}
)

type chain struct {
	hook
	rules [][]string
}

func (c *chain) add(format string, args ...any) {
	c.rules = append(c.rules, strings.Fields(fmt.Sprintf(format, args...)))
}

// A plan is everything that one IP version needs.
type plan struct {
	ipv6   bool
	method Method // TProxy or Redirect
	inside []netip.Prefix
	ports  Ports
	listen netip.AddrPort
}

func plans(c Config, method Method, listen netip.AddrPort) (all []plan) {
	for _, ipv6 := range []bool{false, true} {
		inside := slices.DeleteFunc(slices.Clone(c.Inside), func(p netip.Prefix) bool { return p.Addr().Is6() != ipv6 })
		if len(inside) > 0 {
			all = append(all, plan{ipv6: ipv6, method: method, inside: inside, ports: c.Ports, listen: listen})
		}
	}
	return all
}

func (p plan) chains() []chain {
	// Hijacked packets meet INPUT instead of FORWARD, and a gateway's INPUT often
	// drops what it does not know.
	admit := chain{hook: admitHook}
	if p.method == Redirect {
		admit.add("-p tcp --dport %d -m conntrack --ctstate DNAT -j ACCEPT", p.listen.Port())
		target := fmt.Sprint("REDIRECT --to-ports ", p.listen.Port())
		if !p.listen.Addr().IsUnspecified() {
			target = fmt.Sprint("DNAT --to-destination ", p.listen)
		}
		return []chain{admit, p.hijack(redirectHook, target)}
	}

	mark := fmt.Sprintf("%#x/%#[1]x", divertMark)
	admit.add("-m mark --mark %s -j ACCEPT", mark)
	// Only packets of the proxy's own sockets are diverted, so connections that
	// are older than the rules go on untouched. ICMP carries the path's MTU.
	divert := chain{hook: divertHook}
	for _, ports := range p.ports.multiports() {
		divert.add("-p tcp ! --syn -m multiport --ports %s -m socket --transparent -j MARK --set-xmark %s", ports, mark)
	}
	divert.add("-p %s -m socket --transparent -j MARK --set-xmark %s", p.pick("icmp", "ipv6-icmp"), mark)
	divert.add("-m mark --mark %s -j ACCEPT", mark)

	target := fmt.Sprintf("TPROXY --on-port %d --tproxy-mark %s", p.listen.Port(), mark)
	if !p.listen.Addr().IsUnspecified() {
		target += fmt.Sprint(" --on-ip ", p.listen.Addr())
	}
	return []chain{admit, divert, p.hijack(tproxyHook, target)}
}

func (p plan) hijack(h hook, target string) chain {
	c := chain{hook: h}
	c.add("-p tcp ! --syn -j RETURN")
	c.add("-i lo -j RETURN")
	c.add("-m addrtype --dst-type LOCAL -j RETURN")
	for _, inside := range p.inside {
		c.add("-d %s -j RETURN", inside)
	}
	for _, inside := range p.inside {
		for _, ports := range p.ports.multiports() {
			c.add("-s %s -p tcp -m multiport --dports %s -j %s", inside, ports, target)
		}
	}
	return c
}

func (p plan) pick(v4, v6 string) string {
	if p.ipv6 {
		return v6
	}
	return v4
}
