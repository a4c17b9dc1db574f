//go:build linux

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A lineage is a gateway across its upgrades. Its program is a link, and its settings a file,
// that a test can change.
type lineage struct {
	*gateway
	t             *testing.T
	host          *kit.Host
	program, file string
}

func startLineage(t *testing.T, host *kit.Host, settings string, env ...string) *lineage {
	return startLineageOf(t, host, binary, settings, env...)
}

func startLineageOf(t *testing.T, host *kit.Host, program, settings string, env ...string) *lineage {
	dir := t.TempDir()
	l := &lineage{t: t, host: host, program: filepath.Join(dir, "gwproxy"), file: filepath.Join(dir, "gwproxy.toml")}
	kit.Check(t, os.Symlink(program, l.program))
	l.configure(settings)
	cmd := exec.Command(l.program, "run", "--config", l.file, "--settle", "0s", "--drain", "0s")
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), env...), &syscall.SysProcAttr{Setpgid: true}
	l.gateway = start(t, host, cmd)
	t.Cleanup(func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }) // its successors
	return l
}

// relayLineage is one with --upstream, on a host of its own so that its ports are free.
func relayLineage(t *testing.T, settings string, env ...string) (*lineage, func() (inside, outside kit.Peer)) {
	t.Parallel()
	host := kit.NewHost(t)
	far := host.Listen(t, "127.0.0.1:6346")
	l := startLineage(t, host, relaying+settings, env...)
	return l, func() (kit.Peer, kit.Peer) { return kit.Link(t, host.Dial(t, l.listen), kit.Accept(t, far), true) }
}

const relaying = "upstream = '127.0.0.1:6346'\n"

func intercepting(method string) string {
	return fmt.Sprintf("inside = %q\nintercept = %q\n", kit.InsideNetworks, method)
}

func (l *lineage) configure(settings string) { writeFile(l.t, l.file, settings) }

func (l *lineage) status() admin.Status {
	body, _ := l.get("/api/status")
	return decode[admin.Status](l.t, body)
}

func (l *lineage) ask(args ...string) string {
	l.t.Helper()
	stdout, stderr, status := call(l.t, l.host, binary, args...)
	if status != 0 {
		l.t.Fatalf("%q: status %d: %s", args, status, stderr)
	}
	return stdout
}

// change expects a command to bring a new process, and returns that.
func (l *lineage) change(command string) (pid int) {
	l.t.Helper()
	old := l.status().PID
	expectContains(l.t, l.ask(command, "--pid", fmt.Sprint(old)), "has taken over")
	if pid = l.status().PID; pid == old {
		l.t.Fatalf("process %d still has the admin address", old)
	}
	return pid
}

func (l *lineage) awaitEarlier(n int) {
	l.t.Helper()
	kit.Eventually(l.t, fmt.Sprint(n, " earlier processes are left"), func() bool { return len(l.status().Earlier) == n })
}

// stopAll expects the current process to take the others along.
func (l *lineage) stopAll() {
	l.t.Helper()
	kit.Check(l.t, syscall.Kill(l.status().PID, syscall.SIGTERM))
	kit.Eventually(l.t, "every process has stopped", func() bool { return strings.Count(l.log(), "msg=stopped") == strings.Count(l.log(), "msg=ready") })
}

func (l *lineage) install(script string) {
	kit.Check(l.t, os.Remove(l.program))
	if script != "" {
		kit.Check(l.t, os.WriteFile(l.program, []byte("#!/bin/sh\n"+script), 0o755))
	}
}

// churn opens connections, one after another, until it is told to stop. Each must work.
func churn(t *testing.T, from *kit.Host, to *net.TCPListener) (stop func()) {
	const most = 3000
	var stopped atomic.Bool
	var running sync.WaitGroup
	running.Go(func() {
		for i := 0; i < most && (i < 2 || !stopped.Load()) && !t.Failed(); i++ {
			client, server := across(t, from, to)
			opener, acceptor := kit.Link(t, client, server, i%2 == 0)
			teach(opener, acceptor)
			client.Close()
			server.Close()
		}
	})
	stop = func() { stopped.Store(true); running.Wait() }
	t.Cleanup(stop)
	return stop
}

func TestUpgradeKeepsLinksAndCache(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		n.Gateway.Sh(masquerade + "\n" + statefulForward + "\niptables -P INPUT DROP; iptables -A INPUT -i lo -j ACCEPT; iptables -A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT")
		before := n.Gateway.Rules()
		l := startLineage(t, n.Gateway, intercepting(method)+"ports = [6346, 6347]")
		far, far6 := listenOutside(t, n, kit.OutsideIP), listenOutside(t, n, kit.OutsideIP6)
		first, firstFar := expectCaching(t, n.Inside, far)
		first.Teach(firstFar, "kept", "a.ogg")

		stop := churn(t, n.Inside, n.Outside.Listen(t, kit.OutsideIP+":6347"))
		expectContains(t, l.ask("upgrade"), "Upgraded")
		stop()
		expectServed(first, firstFar)
		client, server := across(t, n.Inside, far)
		second, secondFar := kit.Link(t, client, server, true)
		second.ExpectCached(secondFar, 3, "kept", "a.ogg")
		expectCapabilities(t, l.status().PID, method)

		// By signal, and from a process that is itself a successor.
		old := l.status().PID
		kit.Check(t, syscall.Kill(old, syscall.SIGUSR2))
		kit.Eventually(t, "a third process serves", func() bool { return strings.Count(l.log(), "handed over") == 2 })
		third, thirdFar := expectCaching(t, n.Inside, far6)
		expectServed(first, firstFar)
		expectServed(second, secondFar)
		expectContains(t, l.ask("links"), "Open links: 3", fmt.Sprint("in earlier process ", old))
		expectContains(t, l.metrics(), "gwproxy_earlier_processes 2", "gwproxy_earlier_connections 2")

		first.Close()
		firstFar.Close()
		if kit.Eventually(t, "the first process ends with its link", l.hasExited); l.cmd.ProcessState.ExitCode() != 0 {
			t.Errorf("it ended with %v", l.cmd.ProcessState)
		}
		expectServed(second, secondFar)
		expectServed(third, thirdFar)
		expectCaching(t, n.Inside, far)

		l.stopAll()
		kit.ExpectReset(t, client)
		if expectRules(t, n.Gateway, before); strings.Contains(l.log(), "level=ERROR") || strings.Contains(l.log(), "are back") {
			t.Error("the processes got in each other's way")
		}
	})
}

func TestReloadChangesTheMethodUnderLiveLinks(t *testing.T) {
	n := inlineNetwork(t)
	before, far := n.Gateway.Rules(), listenOutside(t, n, kit.OutsideIP)
	l := startLineage(t, n.Gateway, intercepting("tproxy"))
	var links [][2]kit.Peer
	for _, method := range []string{"inline", "redirect", "tproxy", "inline"} {
		inside, outside := expectCaching(t, n.Inside, far)
		links = append(links, [2]kit.Peer{inside, outside})
		l.configure(intercepting(method))
		if l.change("reload"); l.status().Intercept != method {
			t.Fatalf("the method is not %s", method)
		}
		for _, link := range links {
			expectServed(link[0], link[1])
		}
	}
	// The later tproxy still needs the route that the first one leaves.
	links[0][0].Close()
	links[0][1].Close()
	kit.Eventually(t, "the first process ends", l.hasExited)
	expectServed(links[3][0], links[3][1])
	l.stopAll()
	expectRules(t, n.Gateway, before)
}

func TestUpgradeUnderRulesOfYourOwn(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	n.Gateway.Sh("iptables -t nat -A PREROUTING -i lan -p tcp --dport 6346 -j REDIRECT --to-ports 9347")
	l, far := startLineage(t, n.Gateway, intercepting("none")), listenOutside(t, n, kit.OutsideIP)
	inside, outside := expectCaching(t, n.Inside, far)
	stop := churn(t, n.Inside, far)
	l.change("upgrade")
	stop()
	expectServed(inside, outside)
	expectCaching(t, n.Inside, far)
}

func TestSuccessorThatFailsLateLeavesNothing(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		l, far := startLineage(t, n.Gateway, intercepting(method)), listenOutside(t, n, kit.OutsideIP)
		inside, outside := expectCaching(t, n.Inside, far)
		before := sortedLines(n.Gateway.Rules())
		// That file is written last of all, when the old process has already retired.
		l.configure(intercepting(method) + "pid-file = '/proc/absent/pid'")
		expectOneLine(t, n.Gateway, 1, []string{binary, "reload"}, "the new process failed", "--pid-file")
		if after := sortedLines(n.Gateway.Rules()); after != before {
			t.Errorf("the rules are now:\n%s\nand were:\n%s", after, before)
		}
		expectServed(inside, outside)
		expectCaching(t, n.Inside, far)
		expectOneLine(t, n.Gateway, 1, []string{binary, "run", "--inside", kit.InsideNetworks, "--admin", "off", "--listen", ":0"}, "another gwproxy")
	})
}

func TestEarlierProcessOutlivesACrashOfTheCurrentOne(t *testing.T) {
	eachOf(t, func(t *testing.T, n kit.Network, method string) {
		l, far := startLineage(t, n.Gateway, intercepting(method)), listenOutside(t, n, kit.OutsideIP)
		inside, outside := expectCaching(t, n.Inside, far)
		kit.Check(t, syscall.Kill(l.change("upgrade"), syscall.SIGKILL))
		kit.Eventually(t, "it is gone", func() bool { return !strings.Contains(n.Gateway.Sh("cat /proc/net/unix"), "gwproxy-rules") })
		hijack(t, n, "--intercept", method)
		expectServed(inside, outside)
		expectCaching(t, n.Inside, far)
	}, "inline", "tproxy")
}

func TestSavedRulesOfAnEarlierProcessHijackNothing(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	l, saved := startLineage(t, n.Gateway, intercepting("tproxy")), filepath.Join(t.TempDir(), "rules")
	n.Gateway.Sh("iptables-save > " + saved)
	l.configure(intercepting("tproxy") + "ports = 7000")
	l.change("upgrade")
	kit.Eventually(t, "the first process ends", l.hasExited)
	n.Gateway.Sh("iptables-restore < " + saved)
	kit.Eventually(t, "its chains go again", func() bool {
		rules := n.Gateway.Sh("iptables-save")
		return !strings.Contains(rules, "GWPROXY-HIJACK ") && strings.Contains(rules, "-j GWPROXY-HIJACK-1")
	})
	expectRouted(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
}

func TestFailedUpgradeSaysWhyAndGoesOn(t *testing.T) {
	l, link := relayLineage(t, "")
	inside, outside := link()
	l.host.Listen(t, "127.0.0.1:9000")
	for _, c := range []struct{ settings, program, why string }{
		{"lifetme = '1m'", "exec " + binary + ` "$@"`, `unknown key "lifetme"`},
		{"admin = '127.0.0.1:9000'", "exec " + binary + ` "$@"`, "already in use"},
		{"", "exec " + binary + ` "$@" --newer`, "unknown flag: --newer"},
		{"", "exit 7", "exit status 7"},
		{"", "kill -SEGV $$", "segmentation fault"},
		{"", "exec sleep 60 3<&-", "killed"},
		{"", "", "no such file"},
	} {
		l.configure(relaying + c.settings)
		l.install(c.program)
		expectOneLine(t, l.host, 1, []string{binary, "upgrade"}, "the new process failed", c.why)
		expectContains(t, l.ask("status"), "The last upgrade failed", c.why)
		expectServed(inside, outside)
		expectServed(link())
	}
	expectContains(t, l.metrics(), "gwproxy_upgrade_ok 0", "gwproxy_healthy 1")
	expectContains(t, l.log(), "upgrade failed, so this process goes on")

	kit.Check(t, os.Symlink(binary, l.program))
	l.change("upgrade")
	expectContains(t, l.metrics(), "gwproxy_upgrade_ok 1")
	expectOneLine(t, l.host, 1, []string{binary, "upgrade", "--pid", fmt.Sprint(l.cmd.Process.Pid)}, "has handed over")
	expectOneLine(t, l.host, 1, []string{binary, "upgrade", "--pid", fmt.Sprint(os.Getpid())}, "no gateway")
	expectOneLine(t, l.host, 2, []string{binary, "upgrade", "--admin", "192.0.2.1:9346"}, "not this host")
}

func TestStopCallsOffAnUpgrade(t *testing.T) {
	l, _ := relayLineage(t, "")
	l.install("exec sleep 60")
	l.signal(syscall.SIGUSR2)
	kit.Eventually(t, "it has begun", func() bool { return strings.Contains(l.log(), "msg=upgrading") })
	l.stop()
}

func TestReloadAppliesKeysThatNeedANewProcess(t *testing.T) {
	dir := t.TempDir()
	pidFile, token := filepath.Join(dir, "pid"), writeFile(t, filepath.Join(dir, "token"), "first")
	settings := fmt.Sprintf("pid-file = %q\n", pidFile)
	l, link := relayLineage(t, settings+"shadow = 'yes'")
	shadowed, shadowedFar := link()
	shadowed.Teach(shadowedFar, "kept", "a.ogg")
	if l.configure(relaying + settings + "shadow = 'yes'\nmax-connections = 9"); l.ask("reload") != "Reloaded.\n" {
		t.Error("a limit took a new process")
	}

	l.configure(relaying + settings + "shadow = false")
	l.reload("handed over")
	if s := l.status(); s.Shadow || !s.ReloadOK || string(kit.Must(os.ReadFile(pidFile))) != fmt.Sprintln(s.PID) {
		t.Errorf("got %+v", s)
	}
	expectUnserved(shadowed, shadowedFar)
	inside, outside := link()
	inside.ExpectCached(outside, 3, "kept", "a.ogg")

	l.configure(relaying + settings + "lifetme = '1m'")
	expectOneLine(t, l.host, 1, []string{binary, "reload"}, "line 3", "lifetme")
	expectContains(t, l.ask("status"), "The last reload failed", "lifetme")

	// The new address overlaps the old one, and then only the token's file changes.
	l.configure(relaying + settings + fmt.Sprintf("admin = ':9346'\nadmin-token-file = %q", token))
	l.ask("reload")
	writeFile(t, token, "second")
	l.ask("reload", "--admin-token", "first")
	expectOneLine(t, l.host, 1, []string{binary, "status", "--admin-token", "first"}, "wants its token")
	l.ask("status", "--admin-token", "second")
	expectServed(inside, outside)
}

func TestWithUpgradesOffAReloadSaysWhatNeedsARestart(t *testing.T) {
	l, _ := relayLineage(t, "upgrades = false")
	l.configure(relaying + "upgrades = false\nshadow = true\nmax-connections = 9")
	expectOneLine(t, l.host, 1, []string{binary, "reload"}, "need a restart", "shadow")
	expectContains(t, l.metrics(), "gwproxy_reload_ok 0", "gwproxy_connections_limit 9")
	expectOneLine(t, l.host, 1, []string{binary, "upgrade"}, "upgrades are off")
}

func TestOldProcessEndsAtItsLimit(t *testing.T) {
	l, link := relayLineage(t, "")
	inside, _ := link()
	l.configure(relaying + "upgrade-drain = '200ms'")
	l.change("upgrade")
	if _, err := inside.Receive(); err == nil {
		t.Error("the link goes on")
	}
	kit.Eventually(t, "it ends", l.hasExited)
	expectContains(t, l.log(), "end=stopped")
}

func TestEarlierProcessesAreBounded(t *testing.T) {
	l, link := relayLineage(t, "")
	for range 7 {
		link()
		l.change("upgrade")
	}
	expectOneLine(t, l.host, 1, []string{binary, "upgrade"}, "7 earlier processes", fmt.Sprint("kill ", l.cmd.Process.Pid))
	l.stop()
	l.change("upgrade")
}

func TestCopiedAnswersGoAsTheirOriginalsDo(t *testing.T) {
	table := func(muid int, slots byte) []byte {
		reset := gnutella.AppendFrame(nil, kit.MUID(muid), gnutella.TypeQRP, 1, 0, []byte{0, 8, 0, 0, 0, 7})
		return gnutella.AppendFrame(reset, kit.MUID(muid), gnutella.TypeQRP, 1, 0, []byte{1, 1, 1, 0, 4, slots, 0, 0, 0})
	}
	sendTable := func(from, to kit.Peer, slots byte) {
		from.Say(table(7, slots))
		kit.Must(to.Receive())
		kit.Must(to.Receive())
	}
	for name, c := range map[string]struct {
		inOld, inNew func(l *lineage, inside, outside kit.Peer)
		kept         bool
	}{
		"the same table on the new link": {inNew: func(_ *lineage, in, out kit.Peer) { sendTable(out, in, 0xA0) }, kept: true},
		"another table on the new link":  {inNew: func(_ *lineage, in, out kit.Peer) { sendTable(out, in, 0x0A) }},
		"another table on the old link": {inOld: func(l *lineage, in, out kit.Peer) {
			sendTable(out, in, 0x0A)
			kit.Eventually(l.t, "the copy goes", func() bool { return l.stats().Runs[0].Stored.Entries == 0 })
		}},
		"the old link ends": {inOld: func(l *lineage, in, out kit.Peer) { in.Close(); out.Close(); l.awaitEarlier(0) }},
		"a purge reaches both": {inOld: func(l *lineage, in, out kit.Peer) {
			l.ask("cache", "purge", "--all")
			in.Tell(out, kit.Query(5, "kept"))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			l, link := relayLineage(t, "")
			inside, outside := link()
			sendTable(outside, inside, 0xA0)
			inside.Teach(outside, "kept", "a.ogg")
			l.change("upgrade")
			if expectContains(t, l.log(), `"copied the cache" entries=1`); c.inOld != nil {
				c.inOld(l, inside, outside)
			}
			if inside, outside = link(); c.inNew != nil {
				c.inNew(l, inside, outside)
			}
			if c.kept {
				inside.ExpectCached(outside, 3, "kept", "a.ogg")
			} else {
				inside.Tell(outside, kit.Query(3, "kept"))
			}
		})
	}
}

func TestServiceManagerIsToldOfTheNewProcess(t *testing.T) {
	socket := filepath.Join(kit.Must(os.MkdirTemp("", "notify")), "socket") // a test's own folder is too long
	t.Cleanup(func() { os.RemoveAll(filepath.Dir(socket)) })
	manager := kit.Must(net.ListenPacket("unixgram", socket))
	var mu sync.Mutex
	var heard strings.Builder
	t.Cleanup(func() { manager.Close() })
	go func() {
		for message := make([]byte, 100); ; {
			n, _, err := manager.ReadFrom(message)
			if err != nil {
				return
			}
			mu.Lock()
			fmt.Fprintf(&heard, "%s\n", message[:n])
			mu.Unlock()
		}
	}()
	told := func() string { mu.Lock(); defer mu.Unlock(); return heard.String() }

	l, _ := relayLineage(t, "", "NOTIFY_SOCKET="+socket)
	main := fmt.Sprintf("MAINPID=%d\n", l.change("upgrade"))
	kit.Eventually(t, "the old process ends", l.hasExited)
	kit.Eventually(t, "the new one feeds the watchdog", func() bool { return strings.Count(told()[strings.Index(told(), main)+1:], "WATCHDOG=1") > 2 })
	if expectContains(t, told(), main); strings.Contains(told(), "STOPPING") {
		t.Error("the service was said to stop")
	}
}

func TestOnlyItsOwnerAndRootControlAGateway(t *testing.T) {
	l, _ := relayLineage(t, "")
	stranger := []string{kit.Program(t, "setpriv"), "--reuid=65534"}
	if command(append(stranger, "true")).Run() != nil {
		kit.Lacking(t, "needs root, to be a second user")
	}
	kit.Check(t, os.Chmod(filepath.Dir(binary), 0o755))
	expectOneLine(t, l.host, 1, append(stranger, binary, "upgrade"), "sudo")
	// That is the command's own courtesy, so also ask as any client can.
	name := strings.TrimSpace(l.host.Sh(`grep -o 'gwproxy-control-[-0-9A-Z]*' /proc/net/unix`))
	curl := []string{kit.Program(t, "curl"), "-s", "--noproxy", "*", "-X", "POST", "--abstract-unix-socket", name, "http://gwproxy/links"}
	if out, _, _ := call(t, l.host, curl[0], curl[1:]...); len(decode[[]stats.Link](t, out)) != 0 {
		t.Errorf("root got %s", out)
	}
	if out, _, status := call(t, l.host, stranger[0], append(stranger[1:], curl...)...); status == 0 || out != "" {
		t.Errorf("a stranger got %q", out)
	}
}
