//go:build linux

package e2e

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// triesRouting makes one connection, and reports whether it reached the listener with no proxy.
// It gives up quickly, so a slow machine can make it report false.
func triesRouting(t *testing.T, from *kit.Host, to *net.TCPListener) bool {
	t.Helper()
	const attemptTime = 100 * time.Millisecond
	defer time.Sleep(attemptTime) // This limits the rate of attempts.
	client, err := from.Connect(&net.Dialer{Timeout: attemptTime}, to.Addr().String())
	if err != nil {
		return false
	}
	defer client.Close()
	for { // Earlier attempts may have left connections in the listener's queue.
		kit.Check(t, to.SetDeadline(time.Now().Add(attemptTime)))
		server, err := to.Accept()
		if err != nil {
			return false
		}
		server.Close()
		if routed(client, server) {
			return true
		}
	}
}

// awaitRouting waits until a new connection reaches the listener with no proxy.
func awaitRouting(t *testing.T, from *kit.Host, to *net.TCPListener) {
	t.Helper()
	kit.Eventually(t, "new connections are routed", func() bool { return triesRouting(t, from, to) })
}

// failOpenTime is how soon the manual promises that connections are routed after the process has
// died or frozen, plus a few ticks of the kernel's clock.
const failOpenTime = 3*time.Second + 50*time.Millisecond

// expectFailOpen waits until that promise is due, and expects the first SYN of a new connection
// to be routed. A slow machine can only delay the attempt, which never fails a correct gateway.
func expectFailOpen(t *testing.T, stopped time.Time, from *kit.Host, to *net.TCPListener) (client, server *net.TCPConn) {
	t.Helper()
	time.Sleep(time.Until(stopped.Add(failOpenTime)))
	client, server = across(t, from, to)
	if repeats := tcpInfo(t, client).Total_retrans; repeats > 0 || !routed(client, server) {
		t.Fatalf("%v after the gateway stopped, a connection was hijacked or needed %d more SYNs", failOpenTime, repeats)
	}
	expectUnserved(kit.Link(t, client, server, false))
	return client, server
}

func TestKilledGatewayFailsOpenAndItsSuccessorTakesOver(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		n.Gateway.Sh(masquerade + "; iptables -t mangle -A PREROUTING -p udp -j ACCEPT")
		before := n.Gateway.Rules()
		g := hijack(t, n, "--intercept", method)
		installed := n.Gateway.Rules()
		g.kill()
		killed := time.Now()
		neighbor := listenOutside(t, n, kit.OutsideIP)
		client, server := expectFailOpen(t, killed, n.Inside, neighbor)
		expectFailOpen(t, killed, n.Inside, listenOutside(t, n, kit.OutsideIP6))

		g = hijack(t, n, "--intercept", method)
		expectRules(t, n.Gateway, installed)
		expectCaching(t, n.Inside, neighbor)
		kit.Cross(t, client, server, "routed meanwhile, and still is")

		g.kill()
		place := map[bool]string{true: "tc on lan", false: "iptables"}[method == "inline"]
		for _, want := range []string{"Removed the rules left in " + place, "No rules"} {
			stdout, stderr, status := call(t, n.Gateway, binary, "rules", "remove")
			if !strings.Contains(stdout, want) || status != 0 {
				t.Errorf("status %d: %s%s", status, stdout, stderr)
			}
			expectRules(t, n.Gateway, before)
		}
	})
}

// hasLease is for the firewall methods.
func hasLease(n kit.Network) bool {
	return strings.Contains(n.Gateway.Sh("cat /proc/net/xt_recent/gwproxy-lease || true"), "last_seen")
}

func TestFrozenGatewayFailsOpenAndResumes(t *testing.T) {
	eachFirewallMethod(t, func(t *testing.T, n kit.Network, method string) {
		g := hijack(t, n, "--intercept", method, "--ports", "6346-6347")
		neighbor := listenOutside(t, n, kit.OutsideIP)
		inside, outside := expectCaching(t, n.Inside, neighbor)
		g.freeze()
		expectFailOpen(t, time.Now(), n.Inside, n.Outside.Listen(t, kit.OutsideIP+":6347"))
		n.Gateway.Sh("echo / > /proc/net/xt_recent/gwproxy-lease") // the entry that has lapsed
		g.signal(syscall.SIGCONT)
		inside.Tell(outside, kit.Ping(1))
		kit.Eventually(t, "the lease is back", func() bool { return hasLease(n) })
		expectCaching(t, n.Inside, neighbor)
	})
}

func TestWithoutALeaseItSaysSoAndWorks(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	path := withIptables(t, `case "$*" in *"-m recent"*) echo "no such match" >&2; exit 2; esac`)
	g := start(t, n.Gateway, exec.Command("env", path, binary, "run", "--inside", kit.InsideNetworks, "--settle", "0s", "--intercept", "tproxy"))
	expectContains(t, g.log(), "no lease", "xt_recent", "rules remove", "intercept=tproxy", "fails_open=false")
	expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
}

func TestFirewallIsRepaired(t *testing.T) {
	eachFirewallMethod(t, func(t *testing.T, n kit.Network, method string) {
		g := hijackWithPeriods(t, n, "repair=1s", "--intercept", method)
		installed, neighbor := n.Gateway.Rules(), listenOutside(t, n, kit.OutsideIP)
		table := map[string]string{"tproxy": "mangle", "redirect": "nat"}[method]
		for _, harm := range []string{
			"for t in filter mangle nat; do iptables -t $t -F; iptables -t $t -X; done; ip rule del priority 634 || true",
			"iptables -t " + table + " -D PREROUTING -j GWPROXY-HIJACK; ip6tables -t " + table + " -D GWPROXY-HIJACK 2",
		} {
			n.Gateway.Sh(harm)
			kit.Eventually(t, "the rules are back", func() bool {
				return sortedLines(n.Gateway.Rules()) == sortedLines(installed) && hasLease(n)
			})
			expectCaching(t, n.Inside, neighbor)
		}
		kit.Eventually(t, "the repairs are counted", func() bool { return g.metric("gwproxy_rule_repairs_total") >= 2 })
	})
}

func TestInstallThatFailsHalfWayLeavesNothing(t *testing.T) { failInstall(t, 9, 2) }

func TestSlowInstallThatFailsAtAnyStepLeavesNothing(t *testing.T) { failInstall(t, 1, 10) }

// failInstall starts and stops a gateway many times, and makes one call of iptables fail each
// time: the first, and then every stride calls. At least minRefused of the starts must fail.
func failInstall(t *testing.T, stride, minRefused int) {
	t.Parallel()
	n := kit.NewNetwork(t)
	before, counter := n.Gateway.Rules(), filepath.Join(t.TempDir(), "calls")
	path := withIptables(t, fmt.Sprintf(`read -r n < %[1]s; echo $((n+1)) > %[1]s; [ $((n+1)) != "$FAIL" ] || { echo "it broke" >&2; exit 1; }`, counter))
	refused := 0
	for step := 1; ; step += stride {
		kit.Check(t, os.WriteFile(counter, []byte("0\n"), 0o600))
		g := launch(t, n.Gateway, exec.Command("env", path, "FAIL="+strconv.Itoa(step), binary, "run", "--inside", "10.10.0.0/24", "--intercept", "tproxy"))
		if g.hasExited() {
			refused++
		} else {
			g.stop()
		}
		if got := n.Gateway.Sh("iptables-legacy-save; ip rule; ip route show table all; ipset list -n"); strings.Contains(strings.ToLower(got), "gwproxy") || strings.Contains(got, " 6346") {
			t.Fatalf("call %d failed, and left:\n%s\n%s", step, got, g.log())
		}
		if numberAfter("n "+string(kit.Must(os.ReadFile(counter))), "n") < float64(step) {
			break
		}
	}
	expectRules(t, n.Gateway, before)
	if refused < minRefused {
		t.Errorf("only %d starts failed", refused)
	}
}

func TestBothBackends(t *testing.T) {
	t.Parallel()
	for backend, other := range map[string]string{"nft": "legacy", "legacy": "nft"} {
		for _, method := range []string{"tproxy", "redirect"} {
			t.Run(backend+"/"+method, func(t *testing.T) {
				t.Parallel()
				n := kit.NewNetwork(t)
				n.Gateway.Sh("iptables-" + backend + " -A FORWARD -p udp -j ACCEPT")
				before, neighbor := n.Gateway.Rules(), listenOutside(t, n, kit.OutsideIP)
				hijack(t, n, "--iptables", other, "--intercept", "tproxy").kill()

				g := hijack(t, n, "--iptables", backend, "--intercept", method)
				expectContains(t, g.log(), `earlier run left" from=iptables-`+other, "fails_open=true")
				if n.Gateway.Sh("iptables-"+other+"-save 2>/dev/null | grep -c GWPROXY || true") != "0\n" {
					t.Error("the other back end still has rules")
				}
				expectCaching(t, n.Inside, neighbor)
				g.stop()
				expectRules(t, n.Gateway, before)
			})
		}
	}
}

func TestRulesShowPrintsWhatRunInstalls(t *testing.T) {
	eachFirewallMethod(t, func(t *testing.T, n kit.Network, method string) {
		flags := []string{"--inside", kit.InsideNetworks + ",10.20.0.0/16", "--intercept", method, "--hijack", "both", "--ports", "6346,7000-7010", "--exempt", "192.0.2.0/24,10.10.0.9"}
		byHand := kit.NewHost(t)
		commands, _, _ := call(t, n.Gateway, binary, append([]string{"rules", "show"}, flags...)...)
		byHand.Sh(commands)
		run(t, n.Gateway, flags...)
		expectRules(t, n.Gateway, byHand.Rules())
		installed, _, _ := call(t, n.Gateway, binary, "rules", "show")
		expectContains(t, installed, "-I PREROUTING 1 -j GWPROXY-HIJACK", "--dports 6346,7000:7010")
	})
}

func TestInboundHijackKeepsTheSource(t *testing.T) {
	eachOf(t, func(t *testing.T, n kit.Network, method string) {
		neighbor, unwatched := listenOutside(t, n, kit.OutsideIP), n.Inside.Listen(t, kit.InsideIP+":7011")
		for way, outToo := range map[string]bool{"in": false, "both": true} {
			g := hijack(t, n, "--intercept", method, "--hijack", way, "--mode", "both", "--ports", "6346,7000-7010")
			for inside, outside := range map[string]string{kit.InsideIP: kit.OutsideIP, kit.InsideIP6: kit.OutsideIP6} {
				listener := n.Inside.Listen(t, net.JoinHostPort(inside, "7005"))
				_, servent := expectCaching(t, n.Outside, listener)
				expectSeenAs(t, servent, outside)
				listener.Close()
			}
			if expectRouted(t, n.Outside, unwatched); outToo {
				expectCaching(t, n.Inside, neighbor)
			} else {
				expectRouted(t, n.Inside, neighbor)
			}
			g.stop()
		}
	}, "inline", "tproxy")
}

func TestConntrackNeitherForgetsNorConfusesLinks(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		hijackWithPeriods(t, n, "keep-alive=1s", "--intercept", method, "--ports", "6346-6347")
		const timeout = 3 // seconds: just above the keep-alive
		n.Gateway.Sh(fmt.Sprintf("%s; echo %d > /proc/sys/net/netfilter/nf_conntrack_tcp_timeout_established", masquerade, timeout))
		onePort := net.Dialer{LocalAddr: &net.TCPAddr{Port: 40000}, KeepAlive: -1, Timeout: kit.Patience, Control: func(_, _ string, raw syscall.RawConn) error {
			return raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1) })
		}}
		var links [][2]kit.Peer
		for _, port := range []string{":6346", ":6347"} {
			neighbor := n.Outside.Listen(t, kit.OutsideIP+port)
			var client net.Conn
			n.Inside.Do(func() { client = kit.Must(onePort.Dial("tcp", neighbor.Addr().String())) })
			defer client.Close()
			server := kit.Accept(t, neighbor)
			kit.Check(t, cmp.Or(server.SetKeepAlive(false), server.SetDeadline(time.Now().Add(3*kit.Patience))))
			inside, outside := kit.Link(t, client, server, false)
			links = append(links, [2]kit.Peer{inside, outside})
		}
		// Conntrack ends an idle connection by its own clock. A connection on another port has no
		// keep-alives, so its end shows that the links have been idle for long enough.
		control := n.Outside.Listen(t, kit.OutsideIP+":7")
		connect(t, n.Inside, &net.Dialer{KeepAlive: -1}, control)
		isTracked := func() bool { return n.Gateway.Tracks(7) }
		if !isTracked() {
			t.Fatal("conntrack does not know the control connection")
		}
		kit.Eventually(t, "conntrack has forgotten the control connection", func() bool { return !isTracked() })
		for i, l := range links {
			l[0].Tell(l[1], kit.Ping(i))
		}
	})
}

func TestIdleLinksGetAKeepAliveWithinFifteenSeconds(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		g := hijack(t, n, "--intercept", method)
		expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
		// Under inline, the sockets are in the namespace of one of the process's threads.
		list := fmt.Sprintf(`for thread in /proc/%d/task/*; do
			nsenter --net=$thread/ns/net ss -Htno state established '( sport = 6346 or dport = 6346 or sport = 9347 )' || true
		done | sort -uk3,4`, g.cmd.Process.Pid)
		dueSoon := regexp.MustCompile(`timer:\(keepalive,(1[0-5]sec|\d\.\d+(ms|sec))`)
		kit.Eventually(t, "both legs have a keep-alive timer", func() bool {
			return len(dueSoon.FindAllString(n.Gateway.Sh(list), -1)) == 2
		})
	})
}

func TestFullGatewayLetsNewConnectionsRoute(t *testing.T) {
	eachOf(t, func(t *testing.T, n kit.Network, method string) {
		g := hijack(t, n, "--intercept", method, "--max-connections", "1")
		neighbor := listenOutside(t, n, kit.OutsideIP)
		inside, outside := expectCaching(t, n.Inside, neighbor)
		awaitRouting(t, n.Inside, neighbor)
		expectRouted(t, n.Inside, neighbor)
		inside.Tell(outside, kit.Ping(1))
		kit.Eventually(t, "it says that it is full", func() bool { return g.metric("gwproxy_healthy") == 0 })
		inside.Close()
		outside.Close()
		kit.Eventually(t, "it is healthy again", func() bool { return g.metric("gwproxy_healthy") == 1 })
		expectCaching(t, n.Inside, neighbor)
	}, "inline", "tproxy")
}

func TestCheckNamesWhatWouldBreak(t *testing.T) {
	t.Parallel()
	check := func(n kit.Network, args ...string) (string, int) {
		line := withoutBPF(t, append([]string{binary, "check", "--inside", kit.InsideNetworks, "--intercept", "tproxy", "--max-connections", "100"}, args...)...)
		stdout, _, status := call(t, n.Gateway, line[0], line[1:]...)
		return stdout, status
	}
	n := kit.NewNetwork(t)
	n.Gateway.Sh("for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $f; done")
	before := n.Gateway.Rules()
	if out, status := check(n); status != 0 || strings.Contains(out, "to mend") {
		t.Errorf("on a sound host: status %d\n%s", status, out)
	}
	expectRules(t, n.Gateway, before)

	set := func(path string, bad, good int) [2]string {
		return [2]string{fmt.Sprintf("echo %d > /proc/sys/net/%s", bad, path), fmt.Sprintf("echo %d > /proc/sys/net/%s", good, path)}
	}
	for _, c := range []struct {
		harmAndCure [2]string
		status      int
		want        string
		args        []string
	}{
		{set("ipv4/ip_forward", 0, 1), 1, "sysctl -w net.ipv4.ip_forward=1", nil},
		{set("ipv6/conf/all/forwarding", 0, 1), 1, "net.ipv6.conf.all.forwarding=1", nil},
		{set("ipv4/conf/all/src_valid_mark", 1, 0), 1, "net.ipv4.conf.all.src_valid_mark=0", nil},
		{set("ipv4/conf/lan/src_valid_mark", 1, 0), 0, "net.ipv4.conf.lan.src_valid_mark=0", []string{"--intercept", "auto"}},
		{[2]string{"ip rule add iif lan lookup 100", "ip rule del iif lan"}, 0, "chooses by interface", nil},
		{[2]string{"ip rule add iif lan lookup 100", "ip rule del iif lan"}, 1, "--intercept tproxy does on purpose", []string{"--intercept", "auto"}},
		{[2]string{":", ":"}, 1, `no interface "lna"`, []string{"--interface", "lna"}},
		{set("ipv4/conf/wan/rp_filter", 1, 0), 0, "net.ipv4.conf.wan.rp_filter", nil},
		{set("netfilter/nf_conntrack_tcp_timeout_established", 10, 9999), 0, "two keep-alives", nil},
		{set("netfilter/nf_conntrack_tcp_be_liberal", 0, 0), 0, "be_liberal=1", []string{"--intercept", "redirect"}},
		{[2]string{"ip rule add priority 5 lookup main", "ip rule del priority 5"}, 0, "routing rule 5", nil},
		{[2]string{"iptables -P OUTPUT DROP", "iptables -P OUTPUT ACCEPT"}, 0, "OUTPUT chain drops", nil},
		{[2]string{"iptables-legacy -P INPUT DROP", "iptables-legacy -P INPUT ACCEPT"}, 0, "--iptables legacy", []string{"--iptables", "nft"}},
		{[2]string{":", ":"}, 0, "no route of its own to 10.99.0.0/24", []string{"--inside", "10.99.0.0/24"}},
		{[2]string{":", ":"}, 1, "already in use", []string{"--listen", ":9346"}},
	} {
		n.Gateway.Sh(c.harmAndCure[0])
		if out, status := check(n, c.args...); status != c.status || !strings.Contains(out, c.want) {
			t.Errorf("after %q: status %d, and no %q in:\n%s", c.harmAndCure[0], status, c.want, out)
		}
		n.Gateway.Sh(c.harmAndCure[1])
	}
	if _, err := os.Stat("/proc/sys/net/bridge"); err == nil {
		n.Gateway.Sh("ip link add br0 type bridge; echo 1 > /proc/sys/net/bridge/bridge-nf-call-iptables")
		out, _ := check(n)
		expectContains(t, out, "bridge-nf-call-iptables=0")
	}

	g := hijack(t, n, "--intercept", "tproxy")
	g.freeze() // so that it repairs nothing
	n.Gateway.Sh("ip rule del priority 634; ip route flush table 6346")
	out, _ := check(n)
	expectContains(t, out, "routing rule for mark 0x20006346 is missing", "local route in table 6346 is missing")
	g.kill()
	out, _ = check(n, "--json")
	expectContains(t, out, `"ready": true`, "gwproxy rules remove")
}

func TestAutoAvoidsTPROXYWhereItsPacketsWouldVanish(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	n.Gateway.Sh("echo 1 > /proc/sys/net/ipv4/conf/all/src_valid_mark")
	g := start(t, n.Gateway, command(withoutBPF(t, binary, "run", "--inside", kit.InsideNetworks, "--settle", "0s")))
	expectContains(t, g.log(), "src_valid_mark", "intercept=redirect")
	expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
}
