//go:build linux

package e2e

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

const gatewayVPN = "198.18.1.1"

// addVPN gives the gateway a second uplink, which table 100 uses. Both are masqueraded,
// so the address that a neighbor sees tells which one a link left by.
func addVPN(n kit.Network) {
	n.Gateway.Sh(fmt.Sprintf(`ip link add vpn type veth peer name vpn netns %s; ip addr add %s/24 dev vpn; ip link set vpn up
		ip route add default via 198.18.1.2 table 100; ip route add 10.10.0.0/24 dev lan table 100
		for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $f; done
		iptables -t nat -A POSTROUTING -o vpn -j MASQUERADE; %s`, n.Outside.Path(), gatewayVPN, masquerade))
	n.Outside.Sh("ip addr add 198.18.1.2/24 dev vpn; ip link set vpn up")
}

func nftChain(hook, body string) string {
	return fmt.Sprintf("nft -f - <<END\ntable inet own {\nchain %s {\ntype filter hook %[1]s priority 0; %s\n}\n}\nEND", hook, body)
}

const nftInput = "policy drop; iif lo accept; ct state established,related accept; meta l4proto ipv6-icmp accept"

func expectTimeout(t *testing.T, from *kit.Host, to *net.TCPListener) {
	t.Helper()
	if conn, err := from.Connect(&net.Dialer{Timeout: 300 * time.Millisecond}, to.Addr().String()); !os.IsTimeout(err) {
		t.Fatalf("got %v, %v; want a timeout", conn, err)
	}
	kit.ExpectNoConnection(t, to)
}

// bulkyFrame does not compress, and needs many full packets.
func bulkyFrame(n int) gnutella.Frame {
	payload := make([]byte, 30_000)
	kit.Must(rand.NewChaCha8([32]byte{byte(n), byte(n >> 8)}).Read(payload))
	return gnutella.AppendFrame(nil, kit.MUID(n), gnutella.TypePong, 1, 0, payload)
}

// expectBulk sends large frames both ways, and many that compress, so that the two legs
// of a taken link drift far apart.
func expectBulk(a, b kit.Peer) {
	for i := range 10 {
		zeros := gnutella.AppendFrame(nil, kit.MUID(i), gnutella.TypePong, 1, 0, make([]byte, 30_000))
		a.Tell(b, bulkyFrame(i), zeros)
		b.Tell(a, bulkyFrame(i), zeros)
	}
}

// Each of these is an ordinary router, on which a link must fare as it would with no
// gateway, and be cached if it is let through.
func TestRouters(t *testing.T) {
	t.Parallel()
	byVPN := func(t *testing.T, n kit.Network, _ *gateway) {
		inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
		expectSeenAs(t, outside, gatewayVPN)
		expectBulk(inside, outside)
	}
	cached := func(ip string) func(*testing.T, kit.Network, *gateway) {
		return func(t *testing.T, n kit.Network, _ *gateway) {
			expectBulk(expectCaching(t, n.Inside, listenOutside(t, n, ip)))
		}
	}
	blocked := func(t *testing.T, n kit.Network, _ *gateway) {
		expectTimeout(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
		expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP6))
	}
	for _, r := range []struct {
		name, setup string
		flags       []string
		expect      func(*testing.T, kit.Network, *gateway)
	}{
		{"routing by interface", "ip rule add iif lan lookup 100", nil, byVPN},
		{"routing by interface, shadowed", "ip rule add iif lan lookup 100", []string{"--shadow"}, func(t *testing.T, n kit.Network, g *gateway) {
			client, server := across(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
			expectSeenAs(t, server, gatewayVPN)
			expectUnserved(kit.Link(t, client, server, true))
			kit.Eventually(t, "the repeat is scored", func() bool { return g.stats().Runs[0].Cache.Hit == 1 })
		}},
		{"routing by mark, with a kill switch", `iptables -t mangle -A PREROUTING -i lan -j MARK --set-mark 7; ip rule add fwmark 7 lookup 100
			iptables -A FORWARD -o wan -j REJECT`, nil, byVPN},
		{"routing by DSCP", "iptables -t mangle -A PREROUTING -m dscp --dscp 8 -j MARK --set-mark 7; ip rule add fwmark 7 lookup 100", nil, func(t *testing.T, n kit.Network, g *gateway) {
			n.Inside.Sh("iptables -t mangle -A OUTPUT -j DSCP --set-dscp 8")
			byVPN(t, n, g)
		}},
		{"wg-quick after the start", ":", nil, func(t *testing.T, n kit.Network, g *gateway) {
			n.Gateway.Sh("echo 1 > /proc/sys/net/ipv4/conf/all/src_valid_mark; ip rule add not fwmark 51820 lookup 100")
			byVPN(t, n, g)
		}},
		{"FORWARD jumps to a drop", "iptables -N banned; iptables -A banned -d " + kit.OutsideIP + " -j DROP; iptables -A FORWARD -j banned", nil, blocked},
		{"nftables forward policy", nftChain("forward", "policy drop; meta nfproto ipv6 accept"), nil, blocked},
		{"IPv6 admits nothing from outside", statefulForward, []string{"--hijack", "both"}, func(t *testing.T, n kit.Network, g *gateway) {
			expectTimeout(t, n.Outside, n.Inside.Listen(t, "["+kit.InsideIP6+"]:6346"))
			cached(kit.OutsideIP6)(t, n, g)
		}},
		{"nftables input policy", nftChain("input", nftInput), nil, cached(kit.OutsideIP)},
		{"firewalld's reverse-path filter", nftChain("prerouting", "meta l4proto ipv6-icmp accept; meta nfproto ipv6 fib saddr . mark . iif oif missing drop"), nil, cached(kit.OutsideIP6)},
		{"a forwarded port", "iptables -t nat -A PREROUTING -i wan -p tcp --dport 6346 -j DNAT --to " + kit.InsideIP + ";" + statefulForward + "; iptables -A FORWARD -m conntrack --ctstate DNAT -j ACCEPT",
			[]string{"--hijack", "both"}, func(t *testing.T, n kit.Network, _ *gateway) {
				servent := n.Inside.Listen(t, kit.InsideIP+":6346")
				outside, inside := kit.Link(t, n.Outside.Dial(t, kit.GatewayWAN+":6346"), kit.Accept(t, servent), true)
				expectSeenAs(t, inside, kit.OutsideIP)
				expectServed(inside, outside)
				expectBulk(inside, outside)
			}},
		{"another program's mark", "iptables -t mangle -A PREROUTING -j MARK --set-mark 0x2abc0f00", nil, func(t *testing.T, n kit.Network, g *gateway) {
			client, server := across(t, n.Inside, n.Outside.Listen(t, kit.OutsideIP+":443"))
			kit.Cross(t, client, server, "\x16\x03\x01")
			cached(kit.OutsideIP)(t, n, g)
		}},
		{"IPv6 NAT and a narrow path", "ip6tables -t nat -A POSTROUTING -o wan -j MASQUERADE;" + statefulForward, nil, func(t *testing.T, n kit.Network, _ *gateway) {
			far := farHost(t, n)
			n.Outside.Sh("ip route replace fd00:19::/64 dev far metric 1 mtu lock 1300; ip route replace 198.19.0.0/24 dev far mtu lock 1300")
			for _, address := range []string{"[fd00:19::2]:6346", "198.19.0.2:6346"} {
				expectBulk(expectCaching(t, n.Inside, far.Listen(t, address)))
			}
		}},
		{"a clamp covers a path that drops ICMP", "iptables -t mangle -A FORWARD -p tcp --tcp-flags SYN,RST SYN -j TCPMSS --set-mss 1200", nil, func(t *testing.T, n kit.Network, _ *gateway) {
			far := farHost(t, n)
			n.Outside.Sh(`ip route replace 198.19.0.0/24 dev far mtu lock 1240; ip route replace 198.18.0.0/24 dev eth0 mtu lock 1240
				iptables -A OUTPUT -p icmp -j DROP`)
			expectBulk(expectCaching(t, n.Inside, far.Listen(t, "198.19.0.2:6346")))
			expectContains(t, n.Outside.Sh("iptables -vS OUTPUT"), "-p icmp -c 0 0") // no packet was too large
		}},
		{"a saved rule set", statefulForward, nil, func(t *testing.T, n kit.Network, g *gateway) {
			cached(kit.OutsideIP)(t, n, g)
			booted := kit.NewHost(t)
			booted.Sh("iptables-restore " + writeFile(t, filepath.Join(t.TempDir(), "rules.v4"), n.Gateway.Sh("iptables-save")))
			expectContains(t, booted.Rules(), ":FORWARD DROP", "MASQUERADE")
		}},
	} {
		t.Run(r.name, func(t *testing.T) {
			n := inlineNetwork(t)
			kit.Program(t, "nft")
			addVPN(n)
			n.Gateway.Sh(r.setup)
			const firewall = "nft -s list ruleset 2>/dev/null; ip rule; ip -6 rule"
			before := n.Gateway.Sh(firewall)
			g := hijack(t, n, r.flags...)
			if after := n.Gateway.Sh(firewall); after != before {
				t.Errorf("the firewall is now:\n%s\nand was:\n%s", after, before)
			}
			r.expect(t, n, g)
			expectContains(t, g.metrics(), "gwproxy_healthy 1", `gwproxy_intercept_info{method="inline"} 1`)
		})
	}
}

func TestShapingSeesTheRoutersOwnMarks(t *testing.T) {
	n := inlineNetwork(t)
	n.Gateway.Sh(`tc qdisc add dev lan root handle 1: htb; tc class add dev lan parent 1: classid 1:7 htb rate 1gbit quantum 1514
		iptables -t mangle -A FORWARD -o lan -j CLASSIFY --set-class 1:7`)
	hijack(t, n)
	expectBulk(expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP)))
	if shaped := numberAfter(n.Gateway.Sh("tc -s class show dev lan classid 1:7"), "Sent"); shaped < 600_000 {
		t.Errorf("only %v bytes went by the class", shaped)
	}
}

func TestTwoGatewaysInARow(t *testing.T) {
	n := inlineNetwork(t)
	far := farHost(t, n)
	first, second := hijack(t, n), run(t, n.Outside, "--inside", "10.10.0.0/24", "--interface", "eth0")
	expectBulk(expectCaching(t, n.Inside, far.Listen(t, "198.19.0.2:6346")))
	if first.stats().Connections.Gnutella != 1 || second.stats().Connections.Gnutella != 1 {
		t.Error("one of them missed the link")
	}
}
