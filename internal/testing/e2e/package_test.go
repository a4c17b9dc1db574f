//go:build linux

package e2e

import (
	"debug/elf"
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestSlowPackagesWorkOutsideTheCheckout(t *testing.T) {
	t.Parallel()
	kit.Program(t, "dpkg-deb")
	dir := t.TempDir()
	script := `VERSION=1.2.3 ARCHES=$2 "$0" "$1" && cd "$1" && sha256sum -c SHA256SUMS && dpkg-deb -x gwproxy_1.2.3_$2.deb deb &&
		tar xf gwproxy_1.2.3_linux_$2.tar.gz && gwproxy_1.2.3_linux_$2/gwproxy version && deb/usr/bin/gwproxy demo && dpkg-deb -I gwproxy_1.2.3_$2.deb conffiles`
	// With no deadline of its own: on a cold cache, this compiles everything afresh.
	out, err := exec.CommandContext(t.Context(), "sh", "-c", script, kit.Path("scripts/package"), dir, runtime.GOARCH).CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	expectContains(t, string(out), "gwproxy 1.2.3", "Queries sent to outside", "/etc/gwproxy/gwproxy.toml")
	for _, file := range []string{
		"lib/systemd/system/gwproxy.service", "etc/needrestart/conf.d/gwproxy.conf", "usr/share/man/man8/gwproxy.8.gz", "usr/share/bash-completion/completions/gwproxy",
		"usr/share/zsh/vendor-completions/_gwproxy", "usr/share/fish/vendor_completions.d/gwproxy.fish", "usr/share/doc/gwproxy/docs/deployment.md",
	} {
		if info, err := os.Stat(filepath.Join(dir, "deb", file)); err != nil || info.Size() == 0 {
			t.Errorf("%s is missing or empty", file)
		}
	}
	expectContains(t, string(kit.Must(os.ReadFile(filepath.Join(dir, "deb/usr/share/doc/gwproxy/copyright")))), "github.com/cilium/ebpf@", "Licence: MIT", "common-licenses/Apache-2.0")
	if out, err = exec.Command("sh", "-c", `"$1" -qp --list --scripts "$0"/*.rpm`, dir, kit.Program(t, "rpm")).CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
	expectContains(t, string(out), "/usr/bin/gwproxy", "/usr/lib/systemd/system/gwproxy.service", "THIRD-PARTY-LICENCES", "gwproxy upgrade")
	program := kit.Must(elf.Open(filepath.Join(dir, "deb/usr/bin/gwproxy")))
	defer program.Close()
	if libraries, _ := program.ImportedLibraries(); len(libraries) > 0 {
		t.Errorf("not static: %v", libraries)
	}
}

// The packaged file holds every key, commented out, at its default.
func TestPackagedConfigurationIsCompleteAndValid(t *testing.T) {
	t.Parallel()
	text, manual := string(kit.Must(os.ReadFile(kit.Path("deploy/gwproxy.toml")))), string(kit.Must(os.ReadFile(kit.Path("docs/configuration.md"))))
	for _, page := range []string{"caching", "policies", "fleet", "monitoring", "upgrades"} {
		manual += string(kit.Must(os.ReadFile(kit.Path("docs/" + page + ".md"))))
	}
	for _, flag := range findAll(t, `(?m)^ +--([a-z-]+)`, succeed(t, "run", "--help"), 60) {
		if name := flag[1]; name != "config" && name != "json" && name != "admin-token" {
			expectContains(t, text, "#"+name+" = ")
			expectContains(t, manual, "--"+name)
		}
	}
	enabled := regexp.MustCompile(`(?m)^#([a-z-]+ = )`).ReplaceAllString(regexp.MustCompile(`(?m)^#(upstream|admin-token-file|store-password-file|store-ca|store-cert|store-key) .*`).ReplaceAllString(text, ""), "$1")
	expectContains(t, succeed(t, "rules", "show", "--config", writeFile(t, filepath.Join(t.TempDir(), "all.toml"), enabled)), "--dports 6346 -j TPROXY")
}

// The unit's user, capabilities, readiness and watchdog, without systemd itself.
func TestRunsAsTheServiceDoes(t *testing.T) {
	unit := string(kit.Must(os.ReadFile(kit.Path("deploy/gwproxy.service"))))
	expectContains(t, unit, "Type=notify", "\nOOMPolicy=continue\n", "User=gwproxy", "ExecStopPost=/usr/bin/gwproxy rules remove")
	if strings.Contains(unit, "RestartPreventExitStatus") {
		t.Error("a panic may never be followed by a restart")
	}
	caps := "-all"
	for _, line := range findAll(t, `(?m)^AmbientCapabilities=(.*)`, unit, 1) {
		caps += strings.ToLower(strings.ReplaceAll(" "+line[1], " CAP_", ",+"))
	}
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		var manager net.PacketConn
		n.Gateway.Do(func() { manager = kit.Must(net.ListenPacket("unixgram", "@manager")) })
		defer manager.Close()

		asService := []string{kit.Program(t, "setpriv"), "--inh-caps=" + caps, "--ambient-caps=" + caps, "--bounding-set=" + caps, "--no-new-privs"}
		if exec.Command("setpriv", "--reuid=65534", "true").Run() == nil { // a user namespace has only one user
			kit.Check(t, os.Chmod(filepath.Dir(binary), 0o755))
			asService = append(asService, "--reuid=65534", "--regid=65534", "--clear-groups")
		}
		asService = slices.Clip(append(asService, "env", "NOTIFY_SOCKET=@manager", binary))
		before := n.Gateway.Rules()
		g := start(t, n.Gateway, command(append(asService, "run", "--inside", kit.InsideNetworks, "--intercept", method, "--settle", "0s", "--drain", "0s")))
		expectContains(t, g.log(), "intercept="+method, "fails_open=true")
		expectCapabilities(t, g.cmd.Process.Pid, method)
		expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
		kit.Check(t, manager.SetDeadline(time.Now().Add(kit.Patience)))
		for heard := ""; !strings.Contains(heard, "READY=1") || !strings.Contains(heard, "WATCHDOG=1"); {
			message := make([]byte, 100)
			_, _, err := manager.ReadFrom(message)
			kit.Check(t, err)
			heard += string(message)
		}
		g.kill()
		if stdout, stderr, status := call(t, n.Gateway, asService[0], append(asService[1:], "rules", "remove")...); status != 0 || !strings.Contains(stdout, "Removed") {
			t.Errorf("status %d: %s%s", status, stdout, stderr)
		}
		if tables := n.Gateway.Sh("cat /proc/net/ip_tables_names /proc/net/ip6_tables_names 2>/dev/null || true"); tables != "" {
			t.Errorf("legacy tables were created: %s", tables)
		}
		expectRules(t, n.Gateway, before)
	})
}

// expectCapabilities looks at every thread.
func expectCapabilities(t *testing.T, pid int, method string) {
	t.Helper()
	want := map[string]string{"inline": "1000", "tproxy": "3000", "redirect": "3000", "inline with a private file": "1004"}[method]
	for _, status := range threadStatuses(t, pid) {
		expectContains(t, status, "CapPrm:\t000000000000"+want+"\n", "CapEff:\t000000000000"+want+"\n", "NoNewPrivs:\t1")
	}
}

func TestRootKeepsOnlyWhatAReloadNeeds(t *testing.T) {
	n := inlineNetwork(t)
	file := writeFile(t, filepath.Join(t.TempDir(), "gwproxy.toml"), "")
	for _, owner := range []struct {
		id    int
		holds string
	}{{0, "inline"}, {65534, "inline with a private file"}} {
		kit.Check(t, os.Chown(file, owner.id, owner.id))
		g := hijack(t, n, "--config", file)
		expectCapabilities(t, g.cmd.Process.Pid, owner.holds)
		g.reload("msg=reloaded")
		g.stop()
	}
}

func TestMonitoringFitsTheMetrics(t *testing.T) {
	inline := hijack(t, inlineNetwork(t))
	promtool, dir := kit.Program(t, "promtool"), t.TempDir()
	g, far := relay(t, "--shadow", "--settle", "0s")
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), false)
	inside.Teach(outside, "song", "a.ogg")
	for muid := 2; muid <= 5; muid++ { // up to a recheck, which brings an estimate
		inside.Tell(outside, kit.Query(muid, "song"))
	}
	sharing, _ := relay(t, "--store", "redis://127.0.0.1:1")
	metrics := g.metrics()
	for line := range strings.Lines(sharing.metrics() + inline.metrics()) {
		if strings.Contains(line, "gwproxy_store_") || strings.Contains(line, "gwproxy_inline_") {
			metrics += line
		}
	}

	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	kit.Check(t, json.Unmarshal(kit.Must(os.ReadFile(kit.Path("deploy/grafana-dashboard.json"))), &dashboard))
	panels := "groups:\n- name: dashboard\n  rules:\n"
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			panels += "  - {record: panel, expr: " + string(kit.Must(json.Marshal(strings.ReplaceAll(target.Expr, "$__rate_interval", "5m")))) + "}\n"
		}
	}
	findAll(t, `record: panel`, panels, 10)
	for _, command := range []string{
		"check metrics < " + writeFile(t, filepath.Join(dir, "metrics"), metrics),
		"check rules " + kit.Path("deploy/alerts.yml") + " " + writeFile(t, filepath.Join(dir, "panels.yml"), panels),
		"test rules " + kit.Path("deploy/alerts_test.yml"),
	} {
		if stdout, stderr, status := call(t, nil, "sh", "-c", promtool+" "+command); status != 0 {
			t.Errorf("promtool %s:\n%s%s", command, stdout, stderr)
		}
	}

	// Every name and label value that they select must be one that we export.
	used := strings.ReplaceAll(panels, `\"`, `"`) + string(kit.Must(os.ReadFile(kit.Path("deploy/alerts.yml"))))
	for _, selector := range findAll(t, `(gwproxy_\w+)(?:\{(\w+="\w+"))?`, used, 20) {
		if !regexp.MustCompile(`(?m)^` + selector[1] + `\b.*` + selector[2]).MatchString(metrics) {
			t.Errorf("%s is not exported", selector[0])
		}
	}
	manual := string(kit.Must(os.ReadFile(kit.Path("docs/metrics.md"))))
	for _, name := range findAll(t, `# TYPE gwproxy_(\w+)`, metrics, 40) {
		if !strings.HasPrefix(name[1], "go_") && !strings.HasPrefix(name[1], "process_") {
			expectContains(t, manual, "`gwproxy_"+name[1]+"`")
		}
	}
}
