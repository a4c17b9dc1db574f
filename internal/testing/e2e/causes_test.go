//go:build linux

package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// These tests check that a gateway either works, or names what keeps it from working.

func TestMistakeInTheConfigurationNeverFallsBack(t *testing.T) {
	n := inlineNetwork(t)
	replaceLAN(t, n, bridged)
	before := n.Gateway.Rules()
	var networks []string
	for i := range 2049 {
		networks = append(networks, fmt.Sprintf("172.16.%d.%d/32", i/128, i%128*2))
	}
	for cause, flags := range map[string][]string{
		"at most 2048":   {"--exempt", strings.Join(networks, ",")},
		"lna":            {"--interface", "lna"},
		"br0":            {"--interface", "lan"},
		"/no/such/token": {"--admin-token-file", "/no/such/token"},
	} {
		expectOneLine(t, n.Gateway, 2, append([]string{binary, "run", "--inside", kit.InsideNetworks}, flags...), cause)
		expectRules(t, n.Gateway, before)
	}
}

func TestRouterThatStopsForwardingIsNamedEverywhere(t *testing.T) {
	n := inlineNetwork(t)
	g := hijackWithPeriods(t, n, "repair=100ms", "--admin", "127.0.0.1:9346")
	forward := func(on int) {
		n.Gateway.Sh(fmt.Sprintf("cd /proc/sys/net; echo %d | tee ipv4/ip_forward ipv6/conf/all/forwarding", on))
	}
	forward(0)
	const cause = "this host routes nothing"
	g.awaitProblem(cause)
	for _, args := range [][]string{{"status"}, {"check", "--inside", kit.InsideNetworks}} {
		stdout, _, _ := call(t, n.Gateway, binary, args...)
		expectContains(t, stdout, cause)
	}
	forward(1)
	g.awaitHealth()
	expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
}

func TestCheckTellsACauseFromItsRemedy(t *testing.T) {
	t.Parallel()
	stdout, _, _ := call(t, kit.NewHost(t), binary, "check", "--json", "--upstream", "127.0.0.1:1", "--listen", "10.9.9.9:9347")
	finding := findAll(t, `"finding": "([^"]*10\.9\.9\.9[^"]*)",\s*"remedy": "([^"]*)"`, stdout, 1)[0]
	expectContains(t, finding[1], "cannot assign requested address")
	expectContains(t, finding[2], "--listen")
}

func TestWatchRefusesAnInterfaceThatIsDown(t *testing.T) {
	t.Parallel()
	host := kit.NewHost(t)
	host.Sh("ip link add idle type veth")
	expectOneLine(t, host, 1, []string{binary, "watch", "idle", "--inside", kit.InsideNetworks}, "idle is down", "ip link set idle up")
}

func TestPasswordInAMistakenLineIsNeverShown(t *testing.T) {
	t.Parallel()
	file := writeFile(t, filepath.Join(t.TempDir(), "gwproxy.toml"), "")
	g, _ := relay(t, "--config", file)
	for _, line := range []string{"store = redis://user:s3cret@host", "admin-token = s3cret", "store = 'http://user:s3cret@host'", "stor = 'redis://:s3cret@host'"} {
		writeFile(t, file, line)
		g.reload("reload failed")
		page, _ := g.get("/")
		status, _ := g.get("/api/status")
		expectContains(t, status, `"reload_problem"`)
		_, refusal, _ := call(t, nil, binary, "check", "--config", file)
		if shown := g.log() + page + status + refusal; strings.Contains(shown, "s3cret") {
			t.Errorf("%s shows in %s", line, shown)
		}
	}
}

// socketsToHold is the environment variable that makes the test binary run holdSockets.
const socketsToHold = "E2E_SOCKETS_TO_HOLD"

// holdSockets listens on Unix sockets until its standard input ends.
func holdSockets(names []string) {
	for _, name := range names {
		defer kit.Must(net.Listen("unix", name)).Close()
	}
	fmt.Println("holding")
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// holdSocketsAsAnotherUser does so until the test ends.
func holdSocketsAsAnotherUser(t *testing.T, host *kit.Host, names []string) {
	other := exec.Command("/proc/self/exe")
	other.Dir = "/"
	other.Env = []string{socketsToHold + "=" + strings.Join(names, " ")}
	other.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65533, Gid: 65533}}
	kit.Must(other.StdinPipe())
	holder := spawn(t, host, other)
	kit.Eventually(t, "the other user holds the names", func() bool { return strings.Contains(holder.log(), "holding") })
}

func TestAnotherUserWithTheGatewaysSocketNamesStopsNothing(t *testing.T) {
	if command([]string{kit.Program(t, "setpriv"), "--reuid=65533", "true"}).Run() != nil {
		kit.Lacking(t, "needs root, to act as a second user")
	}
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		names := []string{"@gwproxy-rules"}
		for slot := range 8 {
			names = append(names, fmt.Sprint("@gwproxy-slot-", slot), fmt.Sprint("@gwproxy-route-", slot))
		}
		holdSocketsAsAnotherUser(t, n.Gateway, names)
		before := n.Gateway.Rules()
		l := startLineage(t, n.Gateway, intercepting(method))
		far := listenOutside(t, n, kit.OutsideIP)
		inside, outside := expectCaching(t, n.Inside, far)
		expectOneLine(t, n.Gateway, 1, []string{binary, "run", "--inside", kit.InsideNetworks, "--admin", "off"}, "another gwproxy is intercepting")
		l.change("upgrade")
		expectServed(inside, outside)
		expectCaching(t, n.Inside, far)
		l.stopAll()
		expectRules(t, n.Gateway, before)
	})
}

func withDescriptorLimit(limit int, args ...string) []string {
	return append([]string{"sh", "-c", fmt.Sprintf(`ulimit -n %d; exec "$@"`, limit), "sh", binary}, args...)
}

func TestDescriptorLimitThatIsTooLowIsNamed(t *testing.T) {
	n := inlineNetwork(t)
	expectOneLine(t, n.Gateway, 1, withDescriptorLimit(20, "run", "--inside", kit.InsideNetworks), "the descriptor limit is 20", "ulimit -n")
}

func TestPromisedConnectionsFitAndTheWatchdogIsFed(t *testing.T) {
	t.Parallel()
	host := kit.NewHost(t)
	far := host.Listen(t, "127.0.0.1:0")
	var manager net.PacketConn
	host.Do(func() { manager = kit.Must(net.ListenPacket("unixgram", "@manager")) })
	defer manager.Close()
	line := withDescriptorLimit(256, "run", "--admin", "127.0.0.1:0", "--listen", "127.0.0.1:0", "--upstream", far.Addr().String())
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Env = append(os.Environ(), "NOTIFY_SOCKET=@manager", "WATCHDOG_USEC=400000")
	g := start(t, host, cmd)

	promised := int(g.metric("gwproxy_connections_limit"))
	if promised < 100 {
		t.Fatalf("only %d connections are promised", promised)
	}
	for range promised {
		client, server := host.Dial(t, g.listen), kit.Accept(t, far)
		kit.Cross(t, client, server, "GET /download HTTP/1.1\r\n\r\n")
		kit.Cross(t, server, client, "HTTP/1.1 200 OK\r\n\r\n")
		kit.Cross(t, client, server, "and now it is a tunnel")
	}
	// The messages that came before the gateway was full prove nothing.
	message := make([]byte, 200)
	kit.Check(t, manager.SetDeadline(time.Now().Add(10*time.Millisecond)))
	_, _ = io.Copy(io.Discard, manager.(net.Conn))
	kit.Check(t, manager.SetDeadline(time.Now().Add(kit.Patience)))
	for !strings.Contains(string(message), "WATCHDOG=1") {
		_, _, err := manager.ReadFrom(message)
		kit.Check(t, err)
	}
}
