package testkit

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/vishvananda/netns"
)

// Host is a network namespace. It has no name, so it goes with the test's
// process whatever happens, and nothing in it can reach the real network.
type Host struct {
	t      testing.TB
	handle netns.NsHandle
}

// NewHost returns a host with only its loopback up.
func NewHost(t testing.TB) *Host {
	t.Helper()
	Program(t, "ip")
	h := &Host{t: t}
	made := make(chan error)
	go func() {
		runtime.LockOSThread() // and never unlocked, so the thread ends here
		var err error
		h.handle, err = netns.New()
		made <- err
	}()
	if err := <-made; err != nil {
		Lacking(t, "needs root, or 'unshare -Urn', to make a network namespace: %v", err)
	}
	t.Cleanup(func() { h.handle.Close() })
	h.Sh("ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")
	return h
}

// Do runs f on the host: sockets and processes that it makes belong there. A nil
// host is this one.
func (h *Host) Do(f func()) {
	if h == nil {
		f()
		return
	}
	runtime.LockOSThread()
	home := Must(netns.Get())
	defer func() {
		defer home.Close()
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
	}()
	Check(h.t, netns.Set(h.handle))
	f()
}

// Path names the host's namespace to other programs.
func (h *Host) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(h.handle)) }

// Sh runs a script on the host and returns its output.
func (h *Host) Sh(script string) string {
	h.t.Helper()
	var out []byte
	var err error
	h.Do(func() { out, err = exec.Command("sh", "-ec", script).CombinedOutput() })
	if err != nil {
		h.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// Listen opens a listener on the host.
func (h *Host) Listen(t testing.TB, address string) (l *net.TCPListener) {
	h.Do(func() { t.Helper(); l = Listen(t, address) })
	return l
}

// Dial opens a connection from the host.
func (h *Host) Dial(t testing.TB, address string) (conn *net.TCPConn) {
	h.Do(func() { t.Helper(); conn = Dial(t, address) })
	return conn
}

// Rules returns the host's firewall rules and policy routes, in both back ends.
func (h *Host) Rules() string {
	h.t.Helper()
	all := h.Sh(`for save in iptables-nft-save ip6tables-nft-save iptables-legacy-save ip6tables-legacy-save; do $save 2>/dev/null; done
		for v in 4 6; do ip -$v rule; ip -$v route show table all | grep ' table [0-9]' || true; done
		ipset list -n | sed 's/^/ipset /'`)
	var kept strings.Builder
	for line := range strings.Lines(all) {
		// Tables and built-in chains appear once they are first looked at.
		builtin := line[0] == ':' && strings.Contains(line, " ACCEPT ")
		if !builtin && line[0] != '#' && line[0] != '*' && line != "COMMIT\n" {
			rule, _, _ := strings.Cut(strings.TrimSpace(line), " [")
			kept.WriteString(rule + "\n")
		}
	}
	return kept.String()
}

// The addresses of a Network.
const (
	InsideNetworks = "10.10.0.0/24,fd00:10::/64"
	InsideIP       = "10.10.0.2"
	InsideIP6      = "fd00:10::2"
	GatewayLAN     = "10.10.0.1"
	GatewayLAN6    = "fd00:10::1"
	GatewayWAN     = "198.18.0.1"
	GatewayWAN6    = "fd00:18::1"
	OutsideIP      = "198.18.0.2"
	OutsideIP6     = "fd00:18::2"
)

// Network is a gateway that routes between two hosts, on links lan and wan.
type Network struct{ Inside, Gateway, Outside *Host }

// NewNetwork builds one.
func NewNetwork(t testing.TB) Network {
	t.Helper()
	Program(t, "iptables")
	Program(t, "ipset")
	n := Network{NewHost(t), NewHost(t), NewHost(t)}
	n.wire("lan", GatewayLAN, GatewayLAN6, n.Inside, InsideIP, InsideIP6)
	n.wire("wan", GatewayWAN, GatewayWAN6, n.Outside, OutsideIP, OutsideIP6)
	n.Gateway.Sh("echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding")
	return n
}

func (n Network) wire(link, gateway4, gateway6 string, h *Host, ip4, ip6 string) {
	const up = "ip addr add %[2]s/24 dev %[1]s; ip addr add %[3]s/64 dev %[1]s nodad; ip link set %[1]s up\n"
	n.Gateway.Sh(fmt.Sprintf("ip link add %s type veth peer name eth0 netns %s\n", link, h.Path()) +
		fmt.Sprintf(up, link, gateway4, gateway6))
	h.Sh(fmt.Sprintf(up, "eth0", ip4, ip6) + fmt.Sprintf("ip route add default via %s; ip route add default via %s", gateway4, gateway6))
}
