package intercept

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

const (
	// divertMark sends a packet to this host. All 32 bits are compared, so that no other
	// program's mark can. Operators' own rules know it by divertBit.
	divertMark = divertBit | 0x6346
	divertBit  = 0x20000000
	// dialMark is set on the proxy's own connections, so that an operator's
	// OUTPUT rules can let them by.
	dialMark = 0x10000000

	routeTable   = 6346
	rulePriority = 634

	// hijackChain takes new connections. Emptied, it leaves the running ones be.
	hijackChain = "GWPROXY-HIJACK"
	// carryChain brings the packets of running connections to the proxy.
	carryChain = "GWPROXY-CARRY"
	// leaseChain sees what the process sends: its renewals, and its listener's answers.
	leaseChain = "GWPROXY-LEASE"

	// A datagram to one of these unassigned ports on loopback renews or ends the lease.
	renewPort, releasePort = 4, 6
)

// chainName is a chain's name in a slot.
func chainName(chain string, s slot.Slot) string {
	if s == 0 {
		return chain
	}
	return fmt.Sprint(chain, "-", s)
}

// ourChains are the names in every slot.
var ourChains = func() (names []string) {
	for s := range slot.Slot(slot.Count) {
		names = append(names, chainName(carryChain, s), chainName(leaseChain, s), chainName(hijackChain, s))
	}
	return names
}()

// A hook is a chain of ours and the built-in chain that jumps to it.
type hook struct{ table, builtin, chain string }

func (h hook) in(s slot.Slot) hook { return hook{h.table, h.builtin, chainName(h.chain, s)} }

// The hooks of the first slot, in the order that they are added.
var (
	admitHook    = hook{"filter", "INPUT", carryChain}
	divertHook   = hook{"mangle", "PREROUTING", carryChain}
	leaseHook    = hook{"mangle", "POSTROUTING", leaseChain}
	tproxyHook   = hook{"mangle", "PREROUTING", hijackChain}
	redirectHook = hook{"nat", "PREROUTING", hijackChain}

	allHooks = []hook{admitHook, divertHook, leaseHook, tproxyHook, redirectHook}
)

// hooksIn returns all the hooks of some slots.
func hooksIn(slots slot.Set) (hooks []hook) {
	for _, h := range allHooks {
		for s := range slot.Slot(slot.Count) {
			if slots[s] {
				hooks = append(hooks, h.in(s))
			}
		}
	}
	return hooks
}

func (p plan) hijackHook() hook {
	if p.Method == Redirect {
		return redirectHook.in(p.slot)
	}
	return tproxyHook.in(p.slot)
}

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
	slot   slot.Slot
	ipv6   bool
	listen netip.AddrPort
	// carried is every port that has been hijacked: links outlive a change of ports.
	carried Ports
	// entrances are the interfaces, as iptables names them, by which inside hosts send.
	entrances []string
}

func plans(c Config, listen netip.AddrPort) (all []plan) {
	for _, ipv6 := range []bool{false, true} {
		p := plan{Config: c, ipv6: ipv6, listen: listen, carried: c.Ports}
		if p.Inside, p.Exempt = ofVersion(c.Inside, ipv6), ofVersion(c.Exempt, ipv6); len(p.Inside) > 0 {
			all = append(all, p)
		}
	}
	return all
}

func ofVersion(networks []netip.Prefix, ipv6 bool) []netip.Prefix {
	return slices.DeleteFunc(slices.Clone(networks), func(n netip.Prefix) bool { return n.Addr().Is6() != ipv6 })
}

func joinNetworks(networks []netip.Prefix) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(networks), "[]"), " ", ",")
}

// Commands returns shell commands that do what [Interceptor.Install] does. No command
// can do what [Inline] does, so that is told in comments. For [Auto], the commands are
// those of [TProxy].
func Commands(c Config) (commands []string, err error) {
	add := func(format string, args ...any) { commands = append(commands, fmt.Sprintf(format, args...)) }
	if c.triesInline() {
		if commands = describeInline(c); c.onlyInline() {
			return commands, nil
		}
		add("# Only where that cannot be done, tproxy:")
	}
	listen, err := net.ResolveTCPAddr("tcp", c.Listen)
	if err != nil || c.Method == None {
		return nil, err
	}
	if c.Method == Auto {
		c.Method = TProxy
	}
	entrances := findEntrances(c)
	if len(entrances) == 0 {
		add("# No interface of this host routes to --inside. On the gateway, run adds -i for those that do.")
		entrances = []string{"+"}
	}
	if c.Lease {
		add("# These rules hijack only while a running gateway renews its lease.")
	}
	for _, p := range plans(c, addrPort(listen)) {
		if p.entrances = entrances; c.Method == TProxy {
			add("ip %s route add local default dev lo table %d", p.pick("-4", "-6"), routeTable)
			add("ip %s rule add priority %d fwmark %#x lookup %d", p.pick("-4", "-6"), rulePriority, divertMark, routeTable)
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
	admit := chain{hook: admitHook.in(p.slot)}
	if p.Method == Redirect {
		admit.add("-p tcp --dport %d -m conntrack --ctstate DNAT -j ACCEPT", p.listen.Port())
		target := fmt.Sprint("REDIRECT --to-ports ", p.listen.Port())
		if !p.listen.Addr().IsUnspecified() {
			target = fmt.Sprint("DNAT --to-destination ", p.listen)
		}
		return slices.Concat([]chain{admit}, p.lease(fmt.Sprint(p.listen.Port())), []chain{p.hijack(target)})
	}

	mark := fmt.Sprintf("%#x", divertMark)
	admit.add("-m mark --mark %s -j ACCEPT", mark)
	// Only packets of the proxy's own sockets are diverted, so connections that
	// are older than the rules go on untouched. ICMP carries the path's MTU.
	divert := chain{hook: divertHook.in(p.slot)}
	for _, ports := range p.carried.multiports() {
		divert.add("-p tcp ! --syn -m multiport --ports %s -m socket --transparent -j MARK --set-xmark %s", ports, mark)
	}
	divert.add("-p %s -m socket --transparent -j MARK --set-xmark %s", p.pick("icmp", "ipv6-icmp"), mark)
	divert.add("-m mark --mark %s -j ACCEPT", mark)

	target := fmt.Sprintf("TPROXY --on-port %d --tproxy-mark %s", p.listen.Port(), mark)
	if !p.listen.Addr().IsUnspecified() {
		target += fmt.Sprint(" --on-ip ", p.listen.Addr())
	}
	return slices.Concat([]chain{admit, divert}, p.lease(p.carried.multiports()...), []chain{p.hijack(target)})
}

// The lease is one entry, masked to stand for every address, in a list of the recent
// match. Such a list comes with its rules, so a saved rule set needs nothing else to
// load, and it starts empty, so that set hijacks nothing.
func leaseList(ipv6 bool) string {
	if ipv6 {
		return "gwproxy-lease6"
	}
	return "gwproxy-lease"
}

func (p plan) leaseMatch() string {
	return fmt.Sprintf("--name %s --mask %s", leaseList(p.ipv6), p.pick("0.0.0.0", "::"))
}

// lease returns the chain that keeps the lease, if there is to be one. It also counts
// the SYNs that the listener answers from these ports.
func (p plan) lease(listenerPorts ...string) []chain {
	if !p.Lease {
		return nil
	}
	// Only root can write to the list's file, but any user can send a datagram.
	const byDatagram = "-o lo -p udp --dport %d -m owner --uid-owner %d -m recent %s %s -j DROP"
	c := chain{hook: leaseHook.in(p.slot)}
	c.add(byDatagram, renewPort, os.Geteuid(), "--set", p.leaseMatch())
	c.add(byDatagram, releasePort, os.Geteuid(), "--remove", p.leaseMatch())
	for _, ports := range listenerPorts {
		c.add("! -o lo -p tcp --tcp-flags SYN,ACK SYN,ACK -m multiport --sports %s -m owner --socket-exists -j RETURN", ports)
	}
	return []chain{c}
}

// firstSYNRule is where, counting from 1, only SYNs are left in the hijack chain.
const firstSYNRule = 3

func (p plan) hijack(target string) chain {
	c := chain{hook: p.hijackHook()}
	c.add("! -p tcp -j RETURN")
	c.add("-p tcp ! --syn -j RETURN")
	c.add("-i lo -j RETURN")
	c.add("-m addrtype --dst-type LOCAL -j RETURN")
	if p.Lease {
		c.add("-m recent ! --rcheck --seconds %.0f %s -j RETURN", LeaseTime.Seconds(), p.leaseMatch())
	}
	if len(p.Exempt) > 0 {
		c.add("-s %s -j RETURN", joinNetworks(p.Exempt))
		c.add("-d %s -j RETURN", joinNetworks(p.Exempt))
	}
	for _, from := range p.Inside {
		c.add("-s %s -d %s -j RETURN", from, joinNetworks(p.Inside))
	}
	// What is left has at most one end inside.
	var ends []string
	if p.Hijack != In {
		for _, entrance := range p.entrances {
			ends = append(ends, "-i "+entrance+" -s")
		}
	}
	if p.Hijack == In || p.Hijack == BothWays {
		ends = append(ends, "-d")
	}
	for _, end := range ends {
		for _, ports := range p.Ports.multiports() {
			c.add("%s %s -p tcp -m multiport --dports %s -j %s", end, joinNetworks(p.Inside), ports, target)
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
