//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// These tests share the tc hooks with other programs, under both ways of attaching to them.

const forceClsact = "GWPROXY_TEST_CLSACT=1"

// An attachment is tcx or clsact, on one router.
type attachment struct {
	kit.Network
	t   *testing.T
	tcx bool
	env []string // for each command of gwproxy
}

func withClsact(t *testing.T) attachment {
	return attachment{Network: inlineNetwork(t), t: t, env: []string{forceClsact}}
}

func withTCX(t *testing.T) attachment {
	n := inlineNetwork(t)
	if !usesTCX(n) {
		t.Skip("needs tcx, from Linux 6.6")
	}
	return attachment{Network: n, t: t, tcx: true}
}

// usesTCX reports whether a gateway with the test's own environment would.
func usesTCX(n kit.Network) bool { return n.Gateway.HasTCX() && os.Getenv("GWPROXY_TEST_CLSACT") == "" }

func eachAttachment(t *testing.T, test func(*testing.T, attachment)) {
	t.Parallel()
	t.Run("tcx", func(t *testing.T) { test(t, withTCX(t)) })
	t.Run("clsact", func(t *testing.T) { test(t, withClsact(t)) })
}

func (a attachment) hijack() *gateway {
	a.t.Helper()
	return hijackWithEnv(a.t, a.Network, append(a.env, periods("repair=200ms")))
}

// line is the command line for gwproxy with some arguments.
func (a attachment) line(args ...string) []string {
	return slices.Concat([]string{"env"}, a.env, []string{binary}, args)
}

func (a attachment) check(args ...string) (found string, status int) {
	line := a.line(append([]string{"check", "--inside", kit.InsideNetworks}, args...)...)
	found, _, status = call(a.t, a.Gateway, line[0], line[1:]...)
	return found, status
}

// detach removes the gateway's program from one of lan's hooks.
func (a attachment) detach(hook string) {
	if a.tcx {
		a.Gateway.DetachTCX("lan", hook)
	} else {
		a.Gateway.Sh("tc filter del dev lan " + hook)
	}
}

// awaitProblem waits until /healthz fails, and names a cause.
func (g *gateway) awaitProblem(cause string) {
	g.t.Helper()
	kit.Eventually(g.t, "/healthz names "+cause, func() bool {
		why, status := g.get("/healthz")
		return status == http.StatusServiceUnavailable && strings.Contains(why, cause)
	})
}

// expectResetWithNoFrame expects that an end gets nothing more but a reset. If the end has missed
// the reset, its ping draws another.
func expectResetWithNoFrame(t *testing.T, end kit.Peer) {
	t.Helper()
	_ = end.Send(kit.Ping(1))
	if f, err := end.Receive(); !isReset(err) {
		t.Errorf("a link that can no longer be trusted got %x, %v", f, err)
	}
}

// isReset also accepts the end of the stream, which a reader gets once a writer has been told of the reset.
func isReset(err error) bool {
	return errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

func TestProgramsAndCableAreRepaired(t *testing.T) {
	eachAttachment(t, func(t *testing.T, a attachment) {
		before := a.Gateway.Rules()
		g, neighbor := a.hijack(), listenOutside(t, a.Network, kit.OutsideIP)
		installed := a.Gateway.Rules()
		harms := []func(){
			func() { a.detach("ingress") },
			func() { a.detach("egress") },
			func() { a.Gateway.Sh("ip link del gwproxy0") },
			func() { a.Gateway.Sh("ip link set gwproxy0 down") },
		}
		if !a.tcx {
			harms = append(harms, func() { a.Gateway.Sh("tc qdisc del dev lan clsact") }, func() { a.detach("ingress") })
		}
		for i, harm := range harms {
			inside, _ := expectCaching(t, a.Inside, neighbor)
			harm()
			kit.Eventually(t, "the repair is counted", func() bool { return g.metric("gwproxy_rule_repairs_total") > float64(i) })
			expectRules(t, a.Gateway, installed)
			expectResetWithNoFrame(t, inside)
		}
		expectCaching(t, a.Inside, neighbor)
		g.stop()
		expectRules(t, a.Gateway, before)
	})
}

func TestQdiscGoesThoughAnotherToolDeletedAFilter(t *testing.T) {
	t.Parallel()
	for _, hook := range []string{"ingress", "egress"} {
		t.Run(hook, func(t *testing.T) {
			a := withClsact(t)
			before := a.Gateway.Rules()
			g := a.hijack()
			g.freeze()
			a.detach(hook)
			g.kill()
			call(t, a.Gateway, binary, "rules", "remove")
			expectRules(t, a.Gateway, before)
		})
	}
}

func TestProgramThatGetsAheadResetsLinksAndIsNamed(t *testing.T) {
	eachAttachment(t, func(t *testing.T, a attachment) {
		g, neighbor := a.hijack(), listenOutside(t, a.Network, kit.OutsideIP)
		for _, hook := range []string{"ingress", "egress"} {
			client, server := across(t, a.Inside, neighbor)
			inside, outside := kit.Link(t, client, server, false)
			expectServed(inside, outside) // The legs are now apart by a query and a hit.

			// While the gateway is frozen, only the kernel can keep the ends apart.
			g.freeze()
			detach := a.Gateway.AttachFirst(t, "intruder", "lan", hook, a.tcx)
			sender, receiver, receivers := inside, outside, a.Outside
			if hook == "egress" {
				sender, receiver, receivers = outside, inside, a.Inside
			}
			refusedBefore := oldTimestamps(receivers)
			sender.Say(bulkyFrame(1)[:1000])
			kit.Eventually(t, "the segment that crossed is refused", func() bool { return oldTimestamps(receivers) > refusedBefore })
			g.signal(syscall.SIGCONT)

			g.awaitProblem(`"intruder"`)
			g.awaitProblem("runs before gwproxy on lan " + hook)
			kit.ExpectReset(t, receiver.Conn)
			expectResetWithNoFrame(t, sender)
			expectRouted(t, a.Inside, neighbor)
			status, _, _ := call(t, a.Gateway, binary, "status", "--admin", g.admin)
			found, code := a.check("--admin", g.admin)
			expectContains(t, status, "Not taking connections", "intruder")
			expectContains(t, found, "intruder", "the running gateway takes no new links")
			if code != 1 {
				t.Errorf("check gave status %d", code)
			}

			detach()
			g.awaitHealth()
		}
		expectCaching(t, a.Inside, neighbor)
	})
}

// oldTimestamps counts the segments that a host has refused for their timestamps.
func oldTimestamps(h *kit.Host) float64 {
	return numberAfter(h.Sh("nstat -asz TcpExtPAWSEstab"), "TcpExtPAWSEstab")
}

func TestStartAndUpgradeTakeTheFirstPlace(t *testing.T) {
	a := withTCX(t)
	defer a.Gateway.AttachFirst(t, "earlier", "lan", "ingress", true)()
	l, neighbor := startLineage(t, a.Gateway, intercepting("inline")), listenOutside(t, a.Network, kit.OutsideIP)
	expectCaching(t, a.Inside, neighbor)

	defer a.Gateway.AttachFirst(t, "later", "lan", "ingress", true)()
	l.awaitProblem("gwproxy upgrade")
	l.change("upgrade")
	l.awaitHealth()
	expectCaching(t, a.Inside, neighbor)
}

// shaperOn sends all of a hook's packets through an ifb device, as shapers do.
func shaperOn(parent string, priority int) string {
	return fmt.Sprintf("tc filter add dev lan %s protocol all priority %d u32 match u32 0 0 action mirred egress redirect dev shaper", parent, priority)
}

func addIfb(t *testing.T, n kit.Network) {
	n.Gateway.Supports(t, "ifb", "ip link add shaper up type ifb")
}

func TestShaperThatWasThereFirst(t *testing.T) {
	eachAttachment(t, func(t *testing.T, a attachment) {
		addIfb(t, a.Network)
		a.Gateway.Sh("tc qdisc add dev lan clsact;" + shaperOn("ingress", 1) + ";" + shaperOn("egress", 2))
		found, status := a.check()
		g, neighbor := a.hijack(), listenOutside(t, a.Network, kit.OutsideIP)
		if !a.tcx {
			const cause = "the u32 filter at priority 1 runs before gwproxy on lan ingress"
			expectContains(t, found, cause, "later priority")
			g.awaitProblem(cause)
			expectRouted(t, a.Inside, neighbor)
			a.Gateway.Sh("tc filter del dev lan ingress priority 1;" + shaperOn("ingress", 5))
			g.awaitHealth()
		}
		if worked := status == 0 && strings.Contains(found, "inline works"); worked != a.tcx {
			t.Errorf("check gave status %d:\n%s", status, found)
		}
		expectBulk(expectCaching(t, a.Inside, neighbor))
		if shaped := numberAfter(a.Gateway.Sh("grep shaper: /proc/net/dev"), "shaper:"); shaped < 600_000 {
			t.Errorf("only %v bytes went through the shaper", shaped)
		}
	})
}

func TestShaperThatStartsLater(t *testing.T) {
	a := withTCX(t)
	addIfb(t, a.Network)
	g := a.hijack()
	inside, outside := expectCaching(t, a.Inside, listenOutside(t, a.Network, kit.OutsideIP))
	a.Gateway.Sh("tc qdisc add dev lan handle ffff: ingress;" + shaperOn("parent ffff:", 1))
	expectBulk(inside, outside)
	a.Gateway.Sh("tc qdisc del dev lan ingress")
	expectServed(inside, outside)
	expectContains(t, g.metrics(), "gwproxy_healthy 1", "gwproxy_rule_repairs_total 0")
}

func TestOtherFiltersStayAndRunOnce(t *testing.T) {
	eachAttachment(t, func(t *testing.T, a attachment) {
		// These copy each TCP packet to an interface that counts them.
		a.Gateway.Sh(`ip link add copies up type veth peer name sink; ip link set sink up; tc qdisc add dev lan clsact
			for way in ingress egress; do tc filter add dev lan $way protocol ip priority 5 u32 match ip protocol 6 0xff action mirred egress mirror dev copies; done
			tc filter add dev lan ingress protocol arp priority 1 u32 match u32 0 0 classid 1:1`)
		before := a.Gateway.Rules()
		g := a.hijack()
		inside, outside := expectCaching(t, a.Inside, listenOutside(t, a.Network, kit.OutsideIP))
		for i := range 10 {
			inside.Tell(outside, bulkyFrame(i))
			outside.Tell(inside, bulkyFrame(i))
		}
		if copied := numberAfter(a.Gateway.Sh("grep sink: /proc/net/dev"), "sink:"); copied < 600_000 || copied > 750_000 {
			t.Errorf("the other filters saw %v bytes of 600,000", copied)
		}
		g.stop()
		expectRules(t, a.Gateway, before)
	})
}

func TestFailedStartLeavesACrashedRunsGuard(t *testing.T) {
	t.Parallel()
	for _, method := range []string{"inline", "auto"} {
		t.Run(method, func(t *testing.T) {
			a := withClsact(t)
			before := a.Gateway.Rules()
			g := a.hijack()
			inside, outside := expectCaching(t, a.Inside, listenOutside(t, a.Network, kit.OutsideIP))
			dropResets(a.Network, "-A")
			g.kill()
			awaitCableGone(t, a.Network)
			dropResets(a.Network, "-D")

			// A second inside interface has no priority left that could hold a BPF filter.
			a.Gateway.Sh(`ip link add full up type veth; ip route add 10.10.0.128/25 dev full; tc qdisc add dev full clsact
				for p in $(seq 64); do echo filter add dev full ingress protocol arp priority $p u32 match u32 0 0; done | tc -batch -`)
			next := launch(t, a.Gateway, command(a.line("run", "--inside", kit.InsideNetworks, "--intercept", method, "--drain", "0s")))
			expectContains(t, next.log(), "watching full failed")
			if next.hasExited() != (method == "inline") {
				t.Fatalf("under %s, exited is %v", method, next.hasExited())
			}
			expectContains(t, a.Gateway.Sh("tc filter show dev lan ingress"), "gwproxy")
			expectResetWithNoFrame(t, inside)
			expectResetWithNoFrame(t, outside)

			a.Gateway.Sh("ip link del full")
			if method == "auto" {
				next.stop()
			} else {
				call(t, a.Gateway, binary, "rules", "remove")
			}
			expectRules(t, a.Gateway, before)
		})
	}
}

// The time includes the kernel's work of attaching, which for tcx is mostly waiting.
func BenchmarkStartOnManyInterfaces(b *testing.B) {
	for name, env := range map[string][]string{"tcx": nil, "clsact": {forceClsact}} {
		for _, count := range []int{250, 1000} {
			b.Run(fmt.Sprint(name, "/", count), func(b *testing.B) {
				n := networkFor(b, "inline")
				n.Gateway.Sh(fmt.Sprintf("for i in $(seq %d); do echo link add ppp$i type veth peer name peer$i netns %s; done | ip -batch -", count, n.Inside.Path()))
				began := time.Now()
				g := hijackWithEnv(b, n, env, "--interface", "ppp*")
				b.ReportMetric(time.Since(began).Seconds(), "s-until-ready")
				b.ReportMetric(g.metric("gwproxy_process_cpu_seconds_total"), "CPU-s")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}
