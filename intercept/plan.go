package intercept

import (
	"fmt"
	"net"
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
	Config // with TProxy or Redirect, and only this version's networks
	ipv6   bool
	listen netip.AddrPort
	// carried is every port that has been hijacked: links outlive a change of ports.
	carried Ports
}

func plans(c Config, listen netip.AddrPort) (all []plan) {
	for _, ipv6 := range []bool{false, true} {
		p := plan{Config: c, ipv6: ipv6, listen: listen, carried: c.Ports}
		p.Inside = slices.DeleteFunc(slices.Clone(c.Inside), func(n netip.Prefix) bool { return n.Addr().Is6() != ipv6 })
		if len(p.Inside) > 0 {
			all = append(all, p)
		}
	}
	return all
}

// The lease is an ipset that holds every address, in entries that time out.
func leaseSet(ipv6 bool) (name string, halves [2]netip.Prefix) {
	if ipv6 {
		return "gwproxy-lease6", [2]netip.Prefix{netip.MustParsePrefix("::/1"), netip.MustParsePrefix("8000::/1")}
	}
	return "gwproxy-lease", [2]netip.Prefix{netip.MustParsePrefix("0.0.0.0/1"), netip.MustParsePrefix("128.0.0.0/1")}
}

// Commands returns shell commands that do what [Interceptor.Install] does. For
// [Auto] they are those of [TProxy].
func Commands(c Config) (commands []string, err error) {
	listen, err := net.ResolveTCPAddr("tcp", c.Listen)
	if err != nil || c.Method == None {
		return nil, err
	}
	if c.Method == Auto {
		c.Method = TProxy
	}
	add := func(format string, args ...any) { commands = append(commands, fmt.Sprintf(format, args...)) }
	for _, p := range plans(c, addrPort(listen)) {
		if set, halves := leaseSet(p.ipv6); c.Lease {
			add("ipset create %s hash:net family %s timeout %.0f", set, p.pick("inet", "inet6"), LeaseTime.Seconds())
			add("ipset -exist add %s %s; ipset -exist add %[1]s %[3]s  # again twice a second", set, halves[0], halves[1])
		}
		if c.Method == TProxy {
			add("ip %s route add local default dev lo table %d", p.pick("-4", "-6"), routeTable)
			add("ip %s rule add priority %d fwmark %#x/%#[3]x lookup %d", p.pick("-4", "-6"), rulePriority, divertMark, routeTable)
		}
		for _, chain := range p.chains() {
			iptables := c.Backend.program(p.ipv6) + " -t " + chain.table
			add("%s -N %s", iptables, chain.chain)
			for _, rule := range chain.rules {
				add("%s -A %s %s", iptables, chain.chain, strings.Join(rule, " "))
			}
			add("%s -I %s 1 -j %s", iptables, chain.builtin, chain.chain)
		}
	}
	return commands, nil
}

func addrPort(addr net.Addr) netip.AddrPort {
	ap := addr.(*net.TCPAddr).AddrPort()
	if !ap.Addr().IsValid() {
		return netip.AddrPortFrom(netip.IPv6Unspecified(), ap.Port())
	}
	return netip.AddrPortFrom(ap.Addr().Unmap().WithZone(""), ap.Port())
}

func (p plan) chains() []chain {
	// Hijacked packets meet INPUT instead of FORWARD, and a gateway's INPUT often
	// drops what it does not know.
	admit := chain{hook: admitHook}
	if p.Method == Redirect {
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
	for _, ports := range p.carried.multiports() {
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
	if set, _ := leaseSet(p.ipv6); p.Lease {
		c.add("-m set ! --match-set %s dst -j RETURN", set)
	}
	var networks []string
	for _, inside := range p.Inside {
		networks = append(networks, inside.String())
	}
	for _, from := range networks {
		c.add("-s %s -d %s -j RETURN", from, strings.Join(networks, ","))
	}
	// What is left has at most one end inside.
	ends := map[Hijack][]string{"": {"-s"}, Out: {"-s"}, In: {"-d"}, BothWays: {"-s", "-d"}}[p.Hijack]
	for _, end := range ends {
		for _, inside := range p.Inside {
			for _, ports := range p.Ports.multiports() {
				c.add("%s %s -p tcp -m multiport --dports %s -j %s", end, inside, ports, target)
			}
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
