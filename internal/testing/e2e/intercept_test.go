//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

const (
	masquerade = "iptables -t nat -A POSTROUTING -s 10.10.0.0/16 -o wan -j MASQUERADE"
	// statefulForward stops whatever does not look like one ordinary connection from inside.
	statefulForward = `for c in iptables ip6tables; do $c -P FORWARD DROP; $c -A FORWARD -m conntrack --ctstate INVALID -j DROP
		$c -A FORWARD -m conntrack --ctstate ESTABLISHED,RELATED -j ACCEPT; $c -A FORWARD ! -i wan -p tcp --syn -j ACCEPT; done`
)

func hijack(t testing.TB, n kit.Network, args ...string) *gateway {
	t.Helper()
	return hijackWithEnv(t, n, nil, args...)
}

func hijackWithPeriods(t testing.TB, n kit.Network, list string, args ...string) *gateway {
	t.Helper()
	return hijackWithEnv(t, n, []string{periods(list)}, args...)
}

func hijackWithEnv(t testing.TB, n kit.Network, env []string, args ...string) *gateway {
	t.Helper()
	cmd := runCommand(append([]string{"--inside", kit.InsideNetworks, "--settle", "0s"}, args...)...)
	cmd.Env = append(os.Environ(), env...)
	g := start(t, n.Gateway, cmd)
	t.Cleanup(func() {
		if t.Failed() && !g.hasExited() {
			g.signal(syscall.SIGCONT)
			t.Logf("handshakes: %+v", g.status().Inline)
		}
	})
	// Falling back would hide from a test of inline that it does not work.
	if strings.Contains(g.log(), "cannot intercept inline") && kit.BPF() == nil {
		t.Fatal("auto did not choose inline")
	}
	return g
}

// inlineNetwork is for a test that auto must serve inline.
func inlineNetwork(t *testing.T) kit.Network {
	t.Helper()
	t.Parallel()
	kit.NeedBPF(t)
	return kit.NewNetwork(t)
}

// withoutBPF is a command line on which inline lacks its privilege.
func withoutBPF(t *testing.T, command ...string) []string {
	return append([]string{kit.Program(t, "setpriv"), "--bounding-set=-sys_admin,-bpf", "--inh-caps=-sys_admin,-bpf"}, command...)
}

func command(line []string) *exec.Cmd { return exec.Command(line[0], line[1:]...) }

// across connects from one host to a listener on another.
func across(t testing.TB, from *kit.Host, to *net.TCPListener) (client, server *net.TCPConn) {
	t.Helper()
	return from.Dial(t, to.Addr().String()), kit.Accept(t, to)
}

func listenOutside(t testing.TB, n kit.Network, ip string) *net.TCPListener {
	return n.Outside.Listen(t, net.JoinHostPort(ip, "6346"))
}

// expectCaching proves that a new connection is hijacked, and returns it.
func expectCaching(t *testing.T, from *kit.Host, to *net.TCPListener) (opener, acceptor kit.Peer) {
	t.Helper()
	client, server := across(t, from, to)
	opener, acceptor = kit.Link(t, client, server, true)
	expectServed(opener, acceptor)
	return opener, acceptor
}

var searches atomic.Int32

// teach uses a MUID and text of its own, as a neighbor outlives a link.
func teach(asker, neighbor kit.Peer) (muid int, text string) {
	muid = 1000 + int(searches.Add(1))
	text = fmt.Sprint("song ", muid)
	asker.Tell(neighbor, kit.Query(muid, text))
	neighbor.Tell(asker, kit.Hit(muid, "a.ogg"))
	return muid, text
}

// expectServed proves that a repeated search is answered without crossing.
func expectServed(asker, neighbor kit.Peer) {
	muid, text := teach(asker, neighbor)
	asker.ExpectCached(neighbor, -muid, text, "a.ogg")
}

// expectUnserved proves that one crosses.
func expectUnserved(asker, neighbor kit.Peer) {
	muid, text := teach(asker, neighbor)
	asker.Tell(neighbor, kit.Query(-muid, text))
}

// routed reports whether both ends hold the same connection, port and all.
func routed(client, server net.Conn) bool {
	return client.LocalAddr().(*net.TCPAddr).Port == server.RemoteAddr().(*net.TCPAddr).Port
}

func expectRouted(t *testing.T, from *kit.Host, to *net.TCPListener) (client, server *net.TCPConn) {
	t.Helper()
	client, server = across(t, from, to)
	if expectUnserved(kit.Link(t, client, server, false)); !routed(client, server) {
		t.Fatalf("%v was hijacked", to.Addr())
	}
	return client, server
}

func expectSeenAs(t *testing.T, conn net.Conn, ip string) {
	t.Helper()
	if got := conn.RemoteAddr().(*net.TCPAddr).IP.String(); got != ip {
		t.Errorf("the neighbor sees %s, want %s", got, ip)
	}
}

func expectRules(t *testing.T, h *kit.Host, want string) {
	t.Helper()
	if got := h.Rules(); got != want {
		t.Errorf("the rules are now:\n%s\nand were:\n%s", got, want)
	}
}

func TestHijackAndCache(t *testing.T) {
	const strict = "for c in iptables ip6tables; do $c -P INPUT DROP; $c -A INPUT -i lo -j ACCEPT; $c -A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT; done;" +
		"ip6tables -A INPUT -p ipv6-icmp -j ACCEPT; echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter"
	for _, c := range []struct{ name, method, setup, seen4, seen6 string }{
		{"tproxy", "tproxy", ":", kit.InsideIP, kit.InsideIP6},
		{"inline", "inline", ":", kit.InsideIP, kit.InsideIP6},
		{"auto", "auto", ":", kit.InsideIP, kit.InsideIP6},
		{"inline with masquerade", "inline", masquerade + ";" + strict, kit.GatewayWAN, kit.InsideIP6},
		{"redirect", "redirect", ":", kit.GatewayWAN, kit.GatewayWAN6},
		{"tproxy with masquerade", "tproxy", masquerade + ";" + strict, kit.GatewayWAN, kit.InsideIP6},
		{"redirect with masquerade", "redirect", masquerade + ";" + strict, kit.GatewayWAN, kit.GatewayWAN6},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			n := networkFor(t, c.method)
			n.Gateway.Sh(c.setup)
			before := n.Gateway.Rules()
			neighbor4, neighbor6 := listenOutside(t, n, kit.OutsideIP), listenOutside(t, n, kit.OutsideIP6)
			oldClient, oldServer := expectRouted(t, n.Inside, neighbor4)

			g := hijack(t, n, "--intercept", c.method)
			_, outside := expectCaching(t, n.Inside, neighbor4)
			expectSeenAs(t, outside, c.seen4)
			_, outside = expectCaching(t, n.Inside, neighbor6)
			expectSeenAs(t, outside, c.seen6)
			expectRouted(t, n.Inside, n.Outside.Listen(t, kit.OutsideIP+":6347"))
			expectRouted(t, n.Outside, n.Inside.Listen(t, kit.InsideIP+":6346"))
			kit.Cross(t, oldServer, oldClient, "older than the rules")
			if got := g.stats().Connections; got.Gnutella != 2 || got.Other != 0 {
				t.Errorf("counted %+v", got)
			}

			g.stop()
			expectRules(t, n.Gateway, before)
			expectRouted(t, n.Inside, neighbor4)
			kit.Cross(t, oldClient, oldServer, "and outlives them")
		})
	}
}

func networkFor(t testing.TB, method string) kit.Network {
	if method == "inline" {
		kit.NeedBPF(t)
	}
	return kit.NewNetwork(t)
}

type methodTest func(t *testing.T, n kit.Network, method string)

func eachOf(t *testing.T, test methodTest, methods ...string) {
	t.Parallel()
	for _, method := range methods {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			test(t, networkFor(t, method), method)
		})
	}
}

func eachMethod(t *testing.T, test methodTest) { eachOf(t, test, "inline", "tproxy", "redirect") }

func eachFirewallMethod(t *testing.T, test methodTest) { eachOf(t, test, "tproxy", "redirect") }

func TestConnectionToTheProxyItselfIsRefused(t *testing.T) {
	eachFirewallMethod(t, func(t *testing.T, n kit.Network, method string) {
		g := hijack(t, n, "--intercept", method, "--listen", ":6346")
		for from, ips := range map[*kit.Host][]string{
			n.Gateway: {"127.0.0.1", "127.0.0.9", "::1", kit.GatewayLAN},
			n.Inside:  {kit.GatewayLAN, kit.GatewayWAN, kit.GatewayLAN6},
			n.Outside: {kit.GatewayWAN},
		} {
			for _, ip := range ips {
				from.Do(func() { kit.ExpectRefusal(t, net.JoinHostPort(ip, "6346")) })
			}
		}
		expectContains(t, g.metrics(), `failures_total{cause="loop"} 8`, `failures_total{cause="dial"} 0`)
		expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	})
}

func TestUpstreamAtTheProxyItselfIsRefused(t *testing.T) {
	t.Parallel()
	expectOneLine(t, kit.NewHost(t), 2, []string{binary, "run", "--listen", ":6346", "--upstream", "localhost:6346"}, "own address")
}

func TestDrainCarriesOldConnectionsAndRoutesNewOnes(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		before, neighbor := n.Gateway.Rules(), listenOutside(t, n, kit.OutsideIP)
		g := hijack(t, n, "--intercept", method, "--drain", "1h", "--log-level", "debug")
		inside, outside := expectCaching(t, n.Inside, neighbor)
		g.signal(syscall.SIGTERM)
		kit.Eventually(t, "hijacking stops", func() bool { return strings.Contains(g.log(), "msg=draining") })
		expectRouted(t, n.Inside, neighbor)
		inside.Tell(outside, kit.Ping(1))
		g.stop() // The second signal cuts the drain short.
		kit.ExpectReset(t, inside.Conn)
		kit.ExpectReset(t, outside.Conn)
		expectRules(t, n.Gateway, before)

		// Without a second signal, the drain ends when its time is up.
		g = hijack(t, n, "--intercept", method, "--drain", "100ms")
		inside, outside = expectCaching(t, n.Inside, neighbor)
		g.stop()
		kit.ExpectReset(t, inside.Conn)
		kit.ExpectReset(t, outside.Conn)
		expectRules(t, n.Gateway, before)
	})
}

// farHost adds a host beyond the outside one, at 198.19.0.2 and fd00:19::2, by a link
// named far.
func farHost(t *testing.T, n kit.Network) *kit.Host {
	far := kit.NewHost(t)
	n.Outside.Join("far", far, "198.19.0", "fd00:19")
	n.Gateway.Sh("ip route add default via " + kit.OutsideIP + "; ip route add default via " + kit.OutsideIP6)
	return far
}

func TestDownloadCrossesANarrowPath(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	hijack(t, n, "--intercept", "tproxy")
	// Only an ICMP error, sent to the client's address, can tell the proxy of
	// the narrow hop beyond the outside host.
	far := farHost(t, n)
	n.Outside.Sh("ip route replace 198.19.0.0/24 dev far mtu lock 1000")
	client, server := across(t, n.Inside, far.Listen(t, "198.19.0.2:6346"))
	kit.Cross(t, client, server, bytes.Repeat([]byte("upload "), 50_000))
}

func TestOperatorsOwnRules(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	const redirect = " -p tcp --dport 6346 -j REDIRECT --to-ports 9347"
	n.Gateway.Sh("iptables -t nat -A PREROUTING -i lan" + redirect + "; iptables -t nat -A OUTPUT" + redirect)
	before, neighbor := n.Gateway.Rules(), listenOutside(t, n, kit.OutsideIP)
	g := hijack(t, n, "--intercept", "none")
	expectRules(t, n.Gateway, before)

	// The OUTPUT rule catches the proxy's own dial, which is refused, not repeated.
	n.Inside.Do(func() { kit.ExpectRefusal(t, neighbor.Addr().String()) })
	expectContains(t, g.metrics(), `failures_total{cause="loop"} 1`)
	expectContains(t, g.log(), "exempt mark 0x10000000")

	n.Gateway.Sh("iptables -t nat -I OUTPUT -m mark --mark 0x10000000/0x10000000 -j RETURN")
	expectCaching(t, n.Inside, neighbor)
	client, server := across(t, n.Gateway, neighbor)
	kit.Cross(t, client, server, "from the gateway itself")
	kit.ExpectNoConnection(t, neighbor)
}

// withIptables returns a PATH on which iptables first runs a script.
func withIptables(t *testing.T, script string) string {
	dir := t.TempDir()
	for _, name := range []string{"iptables", "ip6tables"} {
		wrapper := fmt.Sprintf("#!/bin/sh\n%s\nexec %s \"$@\"\n", script, kit.Program(t, name+"-legacy")) // the quicker one
		kit.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(wrapper), 0o755))
	}
	return "PATH=" + dir + ":" + os.Getenv("PATH")
}

func TestAutoFallsBackToRedirect(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	path := withIptables(t, `case "$*" in *"-j TPROXY"*) echo "no such target" >&2; exit 1; esac`)
	g := start(t, n.Gateway, command(withoutBPF(t, "env", path, binary, "run", "--inside", kit.InsideNetworks, "--settle", "0s")))
	expectContains(t, g.log(), "level=WARN", "CAP_SYS_ADMIN", "no such target", "intercept=redirect")
	if rules := n.Gateway.Rules(); strings.Contains(rules, "-m socket") || strings.Contains(rules, "fwmark") {
		t.Errorf("TPROXY left rules behind:\n%s", rules)
	}
	expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
}

func TestWhatIsMissingIsNamed(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	before := n.Gateway.Rules()
	command := []string{binary, "run", "--inside", kit.InsideNetworks}
	expectOneLine(t, n.Gateway, 1, withoutBPF(t, append([]string{"env", "PATH=" + t.TempDir()}, command...)...), "iptables is not in PATH", "install", "CAP_SYS_ADMIN")
	expectOneLine(t, n.Gateway, 1, withoutBPF(t, append(command, "--intercept", "inline")...), "not permitted", "CAP_SYS_ADMIN")
	expectOneLine(t, n.Gateway, 1, withoutBPF(t, append(command, "--ports", "any")...), "not permitted", "CAP_SYS_ADMIN")
	expectOneLine(t, n.Gateway, 2, append(command, "--interface", "lna"), `no interface "lna"`, "ip link", "lna*")
	expectOneLine(t, n.Gateway, 1, append([]string{kit.Program(t, "setpriv"), "--bounding-set=-all", "--inh-caps=-all"}, command...), "CAP_NET_ADMIN", "sudo")
	busy := n.Gateway.Listen(t, "127.0.0.1:9346")
	expectOneLine(t, n.Gateway, 1, command, "in use", "--admin")
	busy.Close()
	expectRules(t, n.Gateway, before)

	hijack(t, n)
	expectOneLine(t, n.Gateway, 1, append(command, "--listen", ":9999"), "another gwproxy")
	expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
}

func TestLab(t *testing.T) {
	t.Parallel()
	kit.NeedBPF(t)
	kit.Program(t, "curl")
	stdout, stderr, status := call(t, nil, kit.Path("scripts/lab"))
	if status != 0 {
		t.Fatalf("status %d\n%s%s", status, stdout, stderr)
	}
	expectContains(t, stdout, " on lan ingress: program", "The firewall is as it was.", "connection refused", "link from 198.18.0.1:",
		"searches that reached me: 1\n", `search 3 for "river song" found ["outside: river song 01.ogg" "outside: river song 02.ogg"]`,
		"searches that reached me: 3\n", "most on 23456 (1)", "afterwards\n# no rules")
}
