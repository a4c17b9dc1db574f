//go:build linux

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// openTun makes an interface with no Ethernet header, whose packets are the file's.
func openTun(t *testing.T, h *kit.Host, name string) (tun *os.File) {
	h.Do(func() {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		if err != nil {
			kit.Lacking(t, "needs /dev/net/tun: %v", err)
		}
		request := kit.Must(unix.NewIfreq(name))
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		kit.Check(t, unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
		tun = os.NewFile(uintptr(fd), name)
	})
	t.Cleanup(func() { tun.Close() })
	return tun
}

// A lanKind replaces the plain lan, and returns the names of the new link's ends.
type lanKind func(t *testing.T, n kit.Network) (near, far string)

const unaddress = "ip addr flush dev %[1]s scope global; ip route flush dev %[1]s; ip -6 route flush default"

func bridged(_ *testing.T, n kit.Network) (string, string) {
	// With br_netfilter, as Docker loads it.
	n.Gateway.Sh(`ip link add br0 type bridge; ip link set lan master br0
		for f in /proc/sys/net/bridge/bridge-nf-call-ip*; do [ ! -e $f ] || echo 1 > $f; done`)
	return "br0", "eth0"
}

func tagged(t *testing.T, n kit.Network, parent string) (string, string) {
	n.Gateway.Supports(t, "VLANs", fmt.Sprintf("ip link set %s up; ip link add link %[1]s name lan.7 type vlan id 7", parent))
	n.Inside.Sh("ip link add link eth0 name eth0.7 type vlan id 7")
	// The parent is inside too, and so sees each tagged frame first.
	n.Gateway.Sh("ip addr add 10.10.9.1/24 dev " + parent)
	return "lan.7", "eth0.7"
}

func tunneled(t *testing.T, n kit.Network) (string, string) {
	near, far := openTun(t, n.Gateway, "tun0"), openTun(t, n.Inside, "tun0")
	pass := func(from io.Reader, to io.Writer) {
		packet := make([]byte, 1<<16)
		for size, err := from.Read(packet); err == nil; size, err = from.Read(packet) {
			_, _ = to.Write(packet[:size]) // it fails while that end is down
		}
	}
	go pass(near, far)
	go pass(far, near)
	return "tun0", "tun0"
}

var lanKinds = map[string]lanKind{
	"bridge":             bridged,
	"no Ethernet header": tunneled,
	"VLAN":               func(t *testing.T, n kit.Network) (string, string) { return tagged(t, n, "lan") },
	"VLAN on a bridge": func(t *testing.T, n kit.Network) (string, string) {
		bridge, _ := bridged(t, n)
		return tagged(t, n, bridge)
	},
	"VLAN-filtering bridge": func(t *testing.T, n kit.Network) (string, string) {
		n.Gateway.Supports(t, "VLAN filtering", `ip link add br0 type bridge vlan_filtering 1; ip link set lan master br0; ip link set br0 up
			bridge vlan add dev lan vid 7 pvid untagged; bridge vlan add dev br0 vid 7 self; ip link add link br0 name br0.7 type vlan id 7
			for f in /proc/sys/net/bridge/bridge-nf-call-ip*; do [ ! -e $f ] || echo 0 > $f; done`)
		return "br0.7", "eth0"
	},
	"macvlan": func(t *testing.T, n kit.Network) (string, string) {
		n.Gateway.Supports(t, "macvlan", `ip link add link lan name mv0 type macvlan mode bridge; ip addr add 10.10.9.1/24 dev lan
			echo 1 > /proc/sys/net/ipv4/conf/lan/arp_ignore`)
		return "mv0", "eth0"
	},
}

func replaceLAN(t *testing.T, n kit.Network, kind lanKind) (near string) {
	n.Gateway.Sh(fmt.Sprintf(unaddress, "lan"))
	n.Inside.Sh(fmt.Sprintf(unaddress, "eth0"))
	near, far := kind(t, n)
	n.Gateway.Address(near, n.Inside, far, "10.10.0", "fd00:10")
	return near
}

func (g *gateway) awaitHealth() {
	g.t.Helper()
	kit.Eventually(g.t, "it is healthy, and watches an interface", func() bool { s := g.status(); return s.Healthy && len(s.Interfaces) > 0 })
}

func TestKindsOfInterface(t *testing.T) {
	t.Parallel()
	for name, kind := range lanKinds {
		t.Run(name, func(t *testing.T) {
			n := inlineNetwork(t)
			replaceLAN(t, n, kind)
			n.Gateway.Sh(masquerade + ";" + statefulForward + "; ip6tables -A FORWARD -p tcp --syn -j ACCEPT")
			before := n.Gateway.Rules()
			g := hijack(t, n, "--inside", "10.10.9.0/24", "--hijack", "both", "--mode", "both")
			for _, ip := range []string{kit.OutsideIP, kit.OutsideIP6} {
				expectBulk(expectCaching(t, n.Inside, listenOutside(t, n, ip)))
			}
			expectBulk(expectCaching(t, n.Outside, n.Inside.Listen(t, "["+kit.InsideIP6+"]:6346")))
			expectContains(t, n.Gateway.Sh("iptables -vS FORWARD"), "INVALID -c 0 0")
			g.stop()
			expectRules(t, n.Gateway, before)
		})
	}
}

func TestInterfaceThatAppearsLater(t *testing.T) {
	for _, flags := range [][]string{{}, {"--interface", "la*"}} {
		t.Run(fmt.Sprint(flags), func(t *testing.T) {
			eachOf(t, func(t *testing.T, n kit.Network, method string) {
				n.Gateway.Sh("ip link del lan")
				g, neighbor := hijack(t, n, append(flags, "--intercept", method)...), listenOutside(t, n, kit.OutsideIP)
				for range 2 {
					kit.Eventually(t, "it says that it has no interface", func() bool {
						why, status := g.get("/healthz")
						return status == http.StatusServiceUnavailable && strings.Contains(why, "--interface")
					})
					n.Gateway.Join("lan", n.Inside, "10.10.0", "fd00:10")
					g.awaitHealth()
					expectCaching(t, n.Inside, neighbor)
					n.Gateway.Sh("ip link del lan")
				}
				expectContains(t, g.metrics(), "gwproxy_rule_repairs_total 0")
			}, "inline", "tproxy")
		})
	}
}

func TestLinkOutlivesItsInterface(t *testing.T) {
	n := inlineNetwork(t)
	g := hijack(t, n, "--interface", "lan")
	inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	expectBulk(inside, outside)
	n.Gateway.Sh("ip link del lan")
	kit.Eventually(t, "it is gone", func() bool { return len(g.status().Interfaces) == 0 })
	n.Gateway.Join("lan", n.Inside, "10.10.0", "fd00:10")
	g.awaitHealth()
	expectBulk(outside, inside)
	expectServed(inside, outside)
}

func TestPortAddedToABridgeLater(t *testing.T) {
	n := inlineNetwork(t)
	replaceLAN(t, n, bridged)
	expectOneLine(t, n.Gateway, 2, []string{binary, "run", "--inside", kit.InsideNetworks, "--interface", "lan"}, "a port of br0")
	g, late := hijack(t, n), kit.NewHost(t)
	n.Gateway.Sh("ip link add late master br0 up type veth peer name eth0 netns " + late.Path())
	late.Sh("ip addr add 10.10.0.3/24 dev eth0; ip link set eth0 up; ip route add default via " + kit.GatewayLAN)
	kit.Eventually(t, "the port is watched", func() bool {
		return regexp.MustCompile(`tcx on late ingress|hooks on late\nfilter`).MatchString(n.Gateway.Rules())
	})
	expectCaching(t, late, listenOutside(t, n, kit.OutsideIP))
	expectRouted(t, late, n.Inside.Listen(t, kit.InsideIP+":6346"))
	g.expectHandshakes("taken=1")
}

func TestWhatInlineCannotLiveWith(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		setup string
		words []string
	}{
		"an ingress qdisc": {"tc qdisc add dev lan ingress", []string{"lan has an ingress qdisc", "clsact"}},
		"flow offload":     {flowtable, []string{"flow offload", `"fast"`, "delete the flowtable"}},
	} {
		t.Run(name, func(t *testing.T) {
			a := withClsact(t) // An ingress qdisc does no harm under tcx.
			n := a.Network
			n.Gateway.Supports(t, name, c.setup)
			before, flags := n.Gateway.Rules(), []string{"--inside", kit.InsideNetworks, "--intercept", "inline"}
			expectOneLine(t, n.Gateway, 1, a.line(append([]string{"run"}, flags...)...), c.words...)
			found, status := a.check("--intercept", "inline")
			if expectContains(t, found, c.words...); status != 1 {
				t.Errorf("check gave status %d", status)
			}
			expectRules(t, n.Gateway, before)
			expectContains(t, start(t, n.Gateway, command(a.line("run", "--inside", kit.InsideNetworks, "--settle", "0s"))).log(), c.words[0], "intercept=tproxy")
			expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
		})
	}
}

const flowtable = "nft 'add table inet own; add flowtable inet own fast { hook ingress priority 0; devices = { lan, wan }; }'"

func TestFlowOffloadAfterTheStart(t *testing.T) {
	n := inlineNetwork(t)
	g, neighbor := hijack(t, n), listenOutside(t, n, kit.OutsideIP)
	inside, _ := expectCaching(t, n.Inside, neighbor)
	n.Gateway.Supports(t, "flow offload", flowtable)
	kit.ExpectReset(t, inside.Conn)
	kit.Eventually(t, "it names the cause", func() bool { return strings.Contains(g.status().Problem, "flow offload") })
	expectRouted(t, n.Inside, neighbor)
	n.Gateway.Sh("nft delete table inet own")
	g.awaitHealth()
	expectCaching(t, n.Inside, neighbor)
}

func TestCheckAndRulesKnowInline(t *testing.T) {
	n := inlineNetwork(t)
	n.Gateway.Sh(statefulForward + "; ip rule add iif lan lookup 100")
	before := n.Gateway.Rules()
	ask := func(args ...string) string {
		stdout, stderr, status := call(t, n.Gateway, binary, args...)
		if status != 0 {
			t.Errorf("%q: status %d: %s%s", args, status, stdout, stderr)
		}
		return stdout + stderr
	}
	n.Gateway.Listen(t, ":9347")
	check := []string{"check", "--inside", kit.InsideNetworks, "--max-connections", "100"}
	if found := ask(check...); strings.Contains(found, "to mend") || !strings.Contains(found, "inline works") || !strings.Contains(found, "interfaces are: lan\n") {
		t.Errorf("on a sound host:\n%s", found)
	}
	plan := ask("rules", "show", "--inside", kit.InsideNetworks, "--intercept", "inline")
	kind := "# tc filter"
	if usesTCX(n) {
		kind = "# tcx program"
	}
	expectContains(t, plan, kind+" on lan ingress", kind+" on lan egress", "# veth gwproxy0")
	n.Gateway.Sh(plan)
	expectRules(t, n.Gateway, before)

	// It needs no other program.
	g := start(t, n.Gateway, command([]string{"env", "PATH=" + t.TempDir(), binary, "run", "--inside", kit.InsideNetworks, "--settle", "0s"}))
	inside, outside := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	expectContains(t, ask("rules", "show"), kind+" on lan ingress", kind+" on gwproxy0 ingress")
	expectContains(t, ask("rules", "remove"), "its filters stay")
	expectBulk(inside, outside)
	g.kill()
	expectContains(t, ask(check...), "tc holds the rules of a gateway that is not running")
}
