//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/live/admin"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

var (
	debian   = flag.String("debian", "", "a Debian system with systemd, of which the tests boot a copy")
	packages = flag.String("packages", "", "a folder with the packages of versions 1.0 and 2.0")
)

// A machine is a booted system whose network is a gateway's.
type machine struct {
	t       *testing.T
	network kit.Network
	init    string // its process 1, as we know it
	far     *net.TCPListener
}

func boot(t *testing.T) *machine {
	if *debian == "" {
		t.Skip("scripts/test-systemd runs this")
	}
	m, root := &machine{t: t, network: kit.NewNetwork(t)}, filepath.Join(t.TempDir(), "root")
	m.network.Gateway.Sh(masquerade + "\n" + statefulForward)
	m.far = listenOutside(t, m.network, kit.OutsideIP)
	kit.Check(t, exec.Command("cp", "-a", *debian, root).Run())
	nspawn := exec.Command(kit.Program(t, "systemd-nspawn"), "--boot", "--quiet", "--register=no", "--keep-unit", "--console=passive",
		"--directory", root, "--machine", fmt.Sprint("gwproxy-test-", os.Getpid()), "--bind-ro", *packages+":/packages",
		"--network-namespace-path", m.network.Gateway.Path(), "--capability=CAP_NET_ADMIN,CAP_BPF", "--system-call-filter=bpf")
	var complaints strings.Builder
	nspawn.Stderr = &complaints
	kit.Check(t, nspawn.Start())
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := m.try("journalctl -u gwproxy -n 60 --no-pager")
			t.Log(journal)
		}
		_ = nspawn.Process.Signal(syscall.SIGTERM) // which shuts it down
		if _ = nspawn.Wait(); t.Failed() {
			t.Log(complaints.String())
		}
	})
	kit.Eventually(t, "it has booted", func() bool {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%[1]d/task/%[1]d/children", nspawn.Process.Pid))
		m.init = strings.TrimSpace(string(children))
		state, _ := m.try("systemctl is-system-running")
		return state == "running" || state == "degraded"
	})
	return m
}

func (m *machine) try(script string) (string, error) {
	out, err := exec.Command("nsenter", "--target", m.init, "--all", "env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "sh", "-ec", script).CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

func (m *machine) sh(script string) string {
	m.t.Helper()
	out, err := m.try(script)
	if err != nil {
		m.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

func (m *machine) expectFailure(script string) string {
	m.t.Helper()
	out, err := m.try(script)
	if err == nil {
		m.t.Fatalf("%s succeeded:\n%s", script, out)
	}
	return out
}

func (m *machine) configure(settings string) {
	m.sh("cat > /etc/gwproxy/gwproxy.toml <<'END'\n" + settings + "\nsettle = '0s'\ndrain = '0s'\nEND")
}

// status also checks that systemd follows the process that serves.
func (m *machine) status() admin.Status {
	m.t.Helper()
	s := decode[admin.Status](m.t, m.sh("gwproxy status --json"))
	kit.Eventually(m.t, "systemd knows the process", func() bool {
		return m.sh("systemctl show --value -p MainPID gwproxy; systemctl is-active gwproxy || true") == fmt.Sprint(s.PID, "\nactive")
	})
	return s
}

func (m *machine) link() (inside, outside kit.Peer) {
	client, server := across(m.t, m.network.Inside, m.far)
	return kit.Link(m.t, client, server, true)
}

func (m *machine) awaitRestart(restarts int) {
	m.t.Helper()
	want := fmt.Sprint(restarts, "\nactive")
	for began := time.Now(); m.sh("systemctl show --value -p NRestarts gwproxy; systemctl is-active gwproxy || true") != want; time.Sleep(time.Second) {
		if time.Since(began) > time.Minute {
			m.t.Fatal("it was not restarted")
		}
	}
	expectServed(m.link())
}

func (m *machine) expectWarning(text string) {
	m.t.Helper()
	kit.Eventually(m.t, "the journal warns of "+text, func() bool { return strings.Contains(m.sh("journalctl -p warning -o cat"), text) })
}

func TestLifeOfTheDebUnderSystemd(t *testing.T) {
	for _, method := range []string{"inline", "tproxy", "redirect"} {
		t.Run(method, func(t *testing.T) {
			m := boot(t)
			before, settings := m.network.Gateway.Rules(), intercepting(method)
			m.sh("dpkg -i /packages/gwproxy_1.0_*.deb; echo s3cret > /etc/gwproxy/token; chmod 600 /etc/gwproxy/token")
			m.configure(settings + "admin-token-file = '/etc/gwproxy/token'")
			expectContains(t, m.expectFailure("gwproxy check --config /etc/gwproxy/gwproxy.toml"), "gwproxy, who cannot read /etc/gwproxy/token")
			m.configure(settings + "shadow = true")
			m.sh("systemctl enable --now gwproxy")
			shadowed, shadowedFar := m.link()

			m.configure(settings + "lifetme = '1m'")
			m.expectFailure("systemctl reload gwproxy")
			m.expectWarning("lifetme")
			m.configure(settings)
			if m.sh("systemctl reload gwproxy"); m.status().Shadow {
				t.Error("the reload has not ended the shadow")
			}
			inside, outside := m.link()
			inside.Teach(outside, "kept", "a.ogg")

			m.configure(settings + "lifetme = '1m'")
			expectContains(t, m.sh("dpkg -i /packages/gwproxy_2.0_*.deb"), "lifetme", "the old version goes on")
			m.configure(settings)
			m.sh("dpkg -i /packages/gwproxy_2.0_*.deb")
			if s := m.status(); s.Version != "2.0" || len(s.Earlier) != 2 || s.Intercept != method {
				t.Errorf("got %+v", s)
			}
			fresh, freshFar := m.link()
			fresh.ExpectCached(freshFar, 3, "kept", "a.ogg")
			expectServed(inside, outside)
			expectUnserved(shadowed, shadowedFar)

			// The process that systemd started ends, and the watchdog's time passes.
			shadowed.Close()
			shadowedFar.Close()
			time.Sleep(35 * time.Second)
			expectServed(inside, outside)
			if len(m.status().Earlier) != 1 || strings.Contains(m.sh("journalctl -p warning -o cat _PID=1"), "gwproxy.service: ") {
				t.Error("the first process is still there, or systemd has complained")
			}
			expectContains(t, m.sh("journalctl -u gwproxy -p info..info -o cat"), "level=INFO msg=link ")

			m.sh(fmt.Sprint("kill -STOP ", m.status().PID))
			m.awaitRestart(1)
			m.expectWarning("watchdog")
			m.sh(fmt.Sprint("kill -QUIT ", m.status().PID)) // Go then ends as it does on a panic
			m.awaitRestart(2)
			m.sh(fmt.Sprint("kill -KILL ", m.status().PID))
			m.awaitRestart(3)

			m.link()
			m.sh("gwproxy upgrade; dpkg --purge gwproxy")
			expectRules(t, m.network.Gateway, before)
			if left := m.network.Gateway.Sh("cat /proc/net/ip*_tables_names 2>/dev/null || true") + m.sh("find /etc/systemd -name 'gwproxy*'"); left != "" {
				t.Errorf("these are left: %s", left)
			}
		})
	}
}

func TestLifeOfTheRPMUnderSystemd(t *testing.T) {
	m := boot(t)
	before := m.network.Gateway.Rules()
	m.sh("rpm --force-debian --nodeps -i /packages/gwproxy-1.0-*.rpm")
	m.configure(intercepting("auto"))
	m.sh("systemctl enable --now gwproxy")
	inside, outside := m.link()
	if m.sh("rpm --force-debian --nodeps -U /packages/gwproxy-2.0-*.rpm"); m.status().Version != "2.0" {
		t.Error("the old version serves")
	}
	expectServed(inside, outside)
	m.sh("rpm --force-debian -e gwproxy")
	expectRules(t, m.network.Gateway, before)
}
