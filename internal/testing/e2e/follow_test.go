//go:build linux

package e2e

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// These tests change the router under a taken link, or route by something that is easy to lose.

// The outside host answers at these addresses by either uplink.
const serviceIP, serviceIP6 = "198.19.0.2", "fd00:19::2"

// addSecondUplink adds wan2, and shares the default routes between the two uplinks.
func addSecondUplink(n kit.Network) {
	n.Gateway.Sh(`ip link add wan2 up type veth peer name eth1 netns ` + n.Outside.Path() + `
		ip addr add 198.18.1.1/24 dev wan2; ip addr add fd00:18:1::1/64 dev wan2 nodad
		for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $f; done`)
	n.Outside.Sh(`ip link set eth1 up; ip addr add 198.18.1.2/24 dev eth1; ip addr add fd00:18:1::2/64 dev eth1 nodad
		ip addr add ` + serviceIP + ` dev lo; ip addr add ` + serviceIP6 + ` dev lo
		for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $f; done`)
	n.Gateway.Sh(routeByBoth)
}

const routeByBoth = `ip route replace default nexthop via 198.18.0.2 nexthop via 198.18.1.2
	ip route replace ::/0 nexthop via fd00:18::2 nexthop via fd00:18:1::2`

func TestLinkKeepsItsUplinkWhateverTheRouterHashesOn(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ ip, setup string }{
		"IPv4 ports":              {serviceIP, "echo 1 > /proc/sys/net/ipv4/fib_multipath_hash_policy"},
		"IPv6 ports":              {serviceIP6, "echo 1 > /proc/sys/net/ipv6/fib_multipath_hash_policy"},
		"the IPv6 flow label":     {serviceIP6, "echo 0 > /proc/sys/net/ipv6/fib_multipath_hash_policy"},
		"ports, with no hash yet": {serviceIP, "echo 1 > /proc/sys/net/ipv4/fib_multipath_hash_policy"},
	} {
		t.Run(name, func(t *testing.T) {
			n := inlineNetwork(t)
			if name == "ports, with no hash yet" {
				replaceLAN(t, n, tunneled) // A veth carries the sender's hash along, and a tunnel does not.
			}
			// A host that retransmits picks a new hash, which would move its connection without us too.
			n.Inside.Sh("echo 0 > /proc/sys/net/core/txrehash")
			addSecondUplink(n)
			// With NAT, a connection that changes its uplink hangs.
			n.Gateway.Sh(c.setup + "; for c in iptables ip6tables; do $c -t nat -A POSTROUTING -o wan+ -j MASQUERADE; done")
			hijack(t, n)
			neighbor := listenOutside(t, n, c.ip)
			sources := map[string]int{}
			for range 24 {
				_, outside := expectCaching(t, n.Inside, neighbor)
				sources[outside.RemoteAddr().(*net.TCPAddr).IP.String()]++
			}
			if len(sources) != 2 {
				t.Errorf("the links did not use both uplinks: %v", sources)
			}
		})
	}
}

func TestDSCPThatChangesLaterIsFollowed(t *testing.T) {
	n := inlineNetwork(t)
	hijack(t, n)
	for program, ip := range map[string]string{"iptables": kit.OutsideIP, "ip6tables": kit.OutsideIP6} {
		inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, ip))
		n.Inside.Sh(program + " -t mangle -A OUTPUT -p tcp -j DSCP --set-dscp 8")
		n.Outside.Sh(program + " -t mangle -A OUTPUT -p tcp -j DSCP --set-dscp 10")
		inside.Tell(outside, kit.Ping(1))
		outside.Tell(inside, kit.Ping(2))
		n.Outside.Sh(program + " -A INPUT -p tcp -m dscp ! --dscp 8 -j DROP")
		n.Inside.Sh(program + " -A INPUT -p tcp -m dscp ! --dscp 10 -j DROP")
		expectBulk(inside, outside)
	}
}

// A roamingHost is the inside host with a cable to each of the ports lan and lan2 of the router's
// bridge. Only one of the cables is in use at a time.
type roamingHost struct {
	kit.Network
	mac      string
	onSecond bool
}

func newRoamingHost(t *testing.T, n kit.Network) *roamingHost {
	const mac = "02:00:00:00:00:02"
	replaceLAN(t, n, func(*testing.T, kit.Network) (string, string) {
		n.Gateway.Sh(`ip link add br0 address 02:00:00:00:00:01 type bridge; ip link set lan master br0
			ip link add lan2 master br0 up type veth peer name eth1 netns ` + n.Inside.Path())
		n.Inside.Sh("ip link add home address " + mac + " type bridge; ip link set eth0 master home; ip link set eth1 up")
		return "br0", "home"
	})
	return &roamingHost{Network: n, mac: mac}
}

// roam moves to the other port, and announces that with one datagram, as a Wi-Fi client would.
func (h *roamingHost) roam(t testing.TB) (port string) {
	h.onSecond = !h.onSecond
	from, to, port := "eth1", "eth0", "lan"
	if h.onSecond {
		from, to, port = "eth0", "eth1", "lan2"
	}
	h.Inside.Sh(fmt.Sprintf("ip link set %s master home; ip link set %s nomaster", to, from))
	h.Inside.Do(func() {
		conn := kit.Must(net.Dial("udp", kit.GatewayLAN+":9"))
		defer conn.Close()
		kit.Eventually(t, "the bridge has learned the new port", func() bool {
			_, _ = conn.Write(nil) // The router refuses it, which does not matter.
			return h.port() == port
		})
	})
	return port
}

// changeMAC also tells the router, as a host's gratuitous ARP would.
func (h *roamingHost) changeMAC(mac string) {
	h.mac = mac
	h.Inside.Sh("ip link set home address " + mac)
	h.Gateway.Sh(fmt.Sprintf("for ip in %s %s; do ip neigh replace $ip lladdr %s dev br0 nud reachable; done", kit.InsideIP, kit.InsideIP6, mac))
}

// port is where the router's bridge believes the host to be.
func (h *roamingHost) port() string {
	_, entry, _ := strings.Cut(h.Gateway.Sh("bridge fdb show br br0"), h.mac+" dev ")
	port, _, _ := strings.Cut(entry, " ")
	return port
}

func TestHostThatMovesToAnotherBridgePortStaysReachable(t *testing.T) {
	n := inlineNetwork(t)
	host := newRoamingHost(t, n)
	hijack(t, n)
	inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	// The host stays silent after its move, so nothing can correct what the bridge learns from us.
	n.Inside.Sh("iptables -A OUTPUT -p tcp -j DROP")
	port := host.roam(t)

	frame := gnutella.AppendFrame(nil, kit.MUID(1), gnutella.TypePong, 1, 0, bulkyFrame(1)[:4000])
	outside.Say(frame)
	kit.Eventually(t, "the gateway has acknowledged it in the host's name", func() bool { return tcpInfo(t, outside.Conn).Unacked == 0 })
	if got := host.port(); got != port {
		t.Errorf("the bridge has the host on %s, but it is on %s", got, port)
	}
	inside.Hear(frame)
	n.Inside.Sh("iptables -F OUTPUT")
	expectServed(inside, outside)
}

func TestRuleThatGoesByBridgePortIsNamed(t *testing.T) {
	n := inlineNetwork(t)
	replaceLAN(t, n, bridged)
	g, neighbor := hijackWithPeriods(t, n, "repair=200ms"), listenOutside(t, n, kit.OutsideIP)
	inside, _ := expectCaching(t, n.Inside, neighbor)
	n.Gateway.Supports(t, "nftables for bridges", `nft 'add table bridge own; add chain bridge own ports { type filter hook input priority 0; }
		add rule bridge own ports iifname lan meta mark set 7'`)
	g.awaitProblem(`chain "ports" of table "own" goes by a bridge's port`)
	expectResetWithNoFrame(t, inside)
	expectRouted(t, n.Inside, neighbor)
	n.Gateway.Sh("nft delete table bridge own")
	g.awaitHealth()
	expectCaching(t, n.Inside, neighbor)
}

func TestCachedAnswerFollowsANewMACAddress(t *testing.T) {
	n := inlineNetwork(t)
	hijack(t, n)
	for i, ip := range [][2]string{{kit.InsideIP, kit.OutsideIP}, {kit.InsideIP6, kit.OutsideIP6}} {
		inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, ip[1]))
		muid, text := teach(inside, outside)
		// No packet from outside may show the gateway the new address.
		n.Outside.Sh(fmt.Sprintf("%s -A OUTPUT -p tcp -j DROP", []string{"iptables", "ip6tables"}[i]))
		mac := fmt.Sprint("02:00:00:00:01:0", i)
		n.Inside.Sh("ip link set eth0 address " + mac)
		n.Gateway.Sh(fmt.Sprintf("ip neigh replace %s lladdr %s dev lan nud reachable", ip[0], mac))
		inside.Say(kit.Query(-muid, text))
		inside.Hear(kit.Hit(-muid, "a.ogg"))
	}
}

func TestMTUOfTheRouteToTheInsideIsFollowed(t *testing.T) {
	t.Parallel()
	for version, c := range map[string]struct{ outside, route, program string }{
		"IPv4": {kit.OutsideIP, kit.InsideIP, "iptables"},
		"IPv6": {kit.OutsideIP6, kit.InsideIP6, "ip6tables"},
	} {
		for _, when := range []string{"before", "after"} {
			t.Run(version+" "+when+" the takeover", func(t *testing.T) {
				n := inlineNetwork(t)
				g, neighbor := hijackWithPeriods(t, n, "repair=100ms"), listenOutside(t, n, c.outside)
				narrow := func() {
					n.Gateway.Sh("ip link set lan gso_max_segs 1; ip route add " + c.route + " dev lan mtu lock 1300")
					n.Inside.Sh(c.program + " -A INPUT -m length --length 1301:65535 -j DROP")
					g.awaitRuleCheck()
				}
				if when == "before" {
					narrow()
				}
				inside, outside := expectCaching(t, n.Inside, neighbor)
				if when == "after" {
					narrow()
				}
				expectBulk(inside, outside)
				expectContains(t, n.Inside.Sh(c.program+" -vS INPUT"), "-c 0 0 -j DROP")
			})
		}
	}
}

// awaitRuleCheck returns once a whole check of the rules has begun and ended.
func (g *gateway) awaitRuleCheck() {
	g.t.Helper()
	before := g.status().RuleChecks
	kit.Eventually(g.t, "the rules have been checked", func() bool { return g.status().RuleChecks >= before+2 })
}

// addSecondPath adds lan2, another way to the inside host, which no route uses yet.
func addSecondPath(n kit.Network) {
	n.Gateway.Sh("ip link add lan2 up type veth peer name eth1 netns " + n.Inside.Path() + "; ip addr add 10.20.0.1/24 dev lan2; ip addr add fd00:20::1/64 dev lan2 nodad")
	n.Inside.Sh("ip link set eth1 up; ip addr add 10.20.0.2/24 dev eth1; ip addr add fd00:20::2/64 dev eth1 nodad")
}

const (
	routeByLAN2 = "ip route add " + kit.InsideIP + " via 10.20.0.2; ip route add " + kit.InsideIP6 + " via fd00:20::2"
	routeOnLAN2 = "ip route replace default via 10.20.0.1; ip route replace ::/0 via fd00:20::1"
)

func TestLinkFollowsItsRouteToAnotherInterface(t *testing.T) {
	n := inlineNetwork(t)
	addSecondPath(n)
	hijack(t, n)
	inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	inside6, outside6 := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP6))
	n.Gateway.Sh(routeByLAN2)
	n.Inside.Sh(routeOnLAN2)
	n.Gateway.Sh("ip link set lan down")
	expectBulk(inside, outside)
	expectServed(inside, outside)
	expectBulk(outside6, inside6)
	expectServed(inside6, outside6)
}

func TestLinkIsResetWhenItsRouteLeavesTheWatchedInterfaces(t *testing.T) {
	n := inlineNetwork(t)
	addSecondPath(n)
	hijack(t, n, "--interface", "lan")
	inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	n.Gateway.Sh(routeByLAN2)
	kit.ExpectReset(t, inside.Conn)
	kit.ExpectReset(t, outside.Conn)
}

func TestRouteThatCannotBeLookedUpIsDeclinedAndNamed(t *testing.T) {
	n := inlineNetwork(t)
	addSecondPath(n)
	// Only the links' own packets are routed by lan. A lookup without their ports gives lan2.
	n.Gateway.Sh(routeByLAN2 + "; ip route add 10.10.0.0/24 dev lan table 9; ip rule add ipproto tcp sport 6346 lookup 9")
	g, neighbor := hijackWithPeriods(t, n, "repair=100ms"), listenOutside(t, n, kit.OutsideIP)
	for range 5 {
		expectRouted(t, n.Inside, neighbor)
	}
	g.expectHandshakes("unroutable=5")
	g.awaitProblem("the route to their inside end could not be followed")
	expectContains(t, g.log(), "its packets leave by lan, but a lookup by address, interface and mark gives lan2")

	expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP6))
	g.awaitHealth()
}

func TestUplinkIsNotTakenForInsideWhileTheLANIsDown(t *testing.T) {
	n := inlineNetwork(t)
	n.Gateway.Sh("ip route add default via " + kit.OutsideIP + "; ip route add 10.0.0.0/8 via " + kit.OutsideIP)
	g := hijack(t, n)
	inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	installed := n.Gateway.Rules()
	n.Gateway.Sh("ip link set lan down")
	g.awaitProblem("no inside interface")
	expectRules(t, n.Gateway, installed)
	n.Gateway.Sh("ip link set lan up")
	g.awaitHealth()
	expectServed(inside, outside)
}

func TestInterfaceThatIsNoLongerInsideIsLetGo(t *testing.T) {
	eachAttachment(t, func(t *testing.T, a attachment) {
		addSecondPath(a.Network)
		a.hijack()
		installed := a.Gateway.Rules()
		a.Gateway.Sh(routeByLAN2)
		kit.Eventually(t, "lan2 is watched", func() bool { return strings.Contains(a.Gateway.Rules(), "lan2") })
		a.Gateway.Sh(strings.ReplaceAll(routeByLAN2, " add ", " del "))
		kit.Eventually(t, "lan2 is let go", func() bool { return a.Gateway.Rules() == installed })
	})
}

func TestPathThatMarksEveryPacketAsCongested(t *testing.T) {
	t.Parallel()
	for _, ecn := range []string{"ecn=0", "ecn=1"} {
		t.Run(ecn, func(t *testing.T) {
			n, servent := deepNetwork(t)
			setTCP(servent, ecn)
			hijack(t, n, "--inside", "10.10.1.0/24")
			inside, outside := expectCaching(t, servent, listenOutside(t, n, kit.OutsideIP))
			n.Inside.Sh("nft 'add table ip aqm; add chain ip aqm f { type filter hook forward priority 0; }; add rule ip aqm f ip saddr 10.10.1.2 ip ecn set ce'")
			for i := range 3 {
				inside.Tell(outside, bulkyFrame(i))
			}
			expectServed(inside, outside)
		})
	}
}

func TestGatewayInATimeNamespace(t *testing.T) {
	t.Parallel()
	for _, offset := range []string{"-10", "100000"} {
		t.Run(offset, func(t *testing.T) {
			n := inlineNetwork(t)
			shifted := []string{"unshare", "--time", "--monotonic=" + offset, "--fork", "--kill-child"}
			if command(append(shifted, "true")).Run() != nil {
				kit.Lacking(t, "needs time namespaces")
			}
			start(t, n.Gateway, command(append(shifted, binary, "run", "--inside", kit.InsideNetworks, "--settle", "0s", "--intercept", "inline")))
			expectBulk(expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP)))
		})
	}
}

func TestLinkBetweenInsideHostsByHairpinNATIsNotTaken(t *testing.T) {
	t.Parallel()
	// The second address is not the router's own, as with one-to-one NAT further out.
	for _, public := range []string{kit.GatewayWAN, "198.18.0.99"} {
		t.Run(public, func(t *testing.T) {
			n, second := inlineNetwork(t), kit.NewHost(t)
			n.Gateway.Join("lan2", second, "10.10.1", "fd00:11")
			n.Gateway.Sh("iptables -t nat -A PREROUTING -p tcp -d " + public + " -j DNAT --to 10.10.1.2; iptables -t nat -A POSTROUTING -o lan2 -j SNAT --to " + public)
			g := hijack(t, n, "--inside", "10.10.1.0/24", "--hijack", "both", "--mode", "both")
			servent := second.Listen(t, "10.10.1.2:6346")
			expectUnserved(kit.Link(t, n.Inside.Dial(t, public+":6346"), kit.Accept(t, servent), true))
			g.expectHandshakes("local=2")
			if wire := g.stats().Runs[0].Wire; wire.Bytes != 0 {
				t.Errorf("counted %+v", wire)
			}
		})
	}
}
