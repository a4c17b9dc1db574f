package testkit

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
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
		if err == nil {
			err = errors.Join(
				netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}),
				os.WriteFile("/proc/sys/net/ipv6/conf/default/accept_dad", []byte("0"), 0),
			)
		}
		made <- err
	}()
	if err := <-made; err != nil {
		Lacking(t, "needs root, or 'unshare -Urn', to make a network namespace: %v", err)
	}
	t.Cleanup(func() { h.handle.Close() })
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

// Connect is for a connection that may fail, or that needs options. The caller closes it.
func (h *Host) Connect(d *net.Dialer, address string) (conn net.Conn, err error) {
	h.Do(func() { conn, err = d.Dial("tcp", address) })
	return conn, err
}

// Rules returns the host's firewall rules in both back ends, its policy routes, its tc
// hooks and any interface of ours.
func (h *Host) Rules() string {
	h.t.Helper()
	all := h.Sh(`for save in iptables-nft-save ip6tables-nft-save iptables-legacy-save ip6tables-legacy-save; do $save 2>/dev/null; done
		for v in 4 6; do ip -$v rule; ip -$v route show table all | grep ' table [0-9]' || true; done
		ipset list -n | sed 's/^/ipset /'
		for hooked in $(tc qdisc show | awk '/ parent ffff:fff1/ {print $5}' | sort); do
			echo "hooks on $hooked"
			for way in ingress egress; do tc filter show dev $hooked $way | sed 's/ id [0-9].*//'; done
		done
		ip -o link | grep -o 'gwproxy[0-9]' || true`)
	var kept strings.Builder
	for line := range strings.Lines(all) {
		// Tables and built-in chains appear once they are first looked at.
		builtin := line[0] == ':' && strings.Contains(line, " ACCEPT ")
		if !builtin && line[0] != '#' && line[0] != '*' && line != "COMMIT\n" {
			rule, _, _ := strings.Cut(strings.TrimSpace(line), " [")
			kept.WriteString(rule + "\n")
		}
	}
	return kept.String() + h.tcxPrograms()
}

// Tracks reports whether the host's conntrack knows an IPv4 connection to a port.
func (h *Host) Tracks(port uint16) (tracked bool) {
	h.Do(func() {
		flows := Must(netlink.ConntrackTableList(netlink.ConntrackTable, netlink.FAMILY_V4))
		tracked = slices.ContainsFunc(flows, func(f *netlink.ConntrackFlow) bool { return f.Forward.DstPort == port })
	})
	return tracked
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
	n.Gateway.Join("lan", n.Inside, "10.10.0", "fd00:10")
	n.Gateway.Join("wan", n.Outside, "198.18.0", "fd00:18")
	return n
}

// Join makes h the router of another host, by a link whose far end is eth0. In the /24
// and the /64 that begin so, the router is 1 and the host 2.
func (h *Host) Join(link string, other *Host, net4, net6 string) {
	h.t.Helper()
	h.Sh(fmt.Sprintf("ip link add %s type veth peer name eth0 netns %s", link, other.Path()))
	h.Address(link, other, "eth0", net4, net6)
}

// Address does the same on a link that is already there.
func (h *Host) Address(link string, other *Host, farLink, net4, net6 string) {
	h.t.Helper()
	const up = "addr add %[2]s.%[4]d/24 dev %[1]s\naddr add %[3]s::%[4]d/64 dev %[1]s nodad\nlink set %[1]s up\n"
	h.Sh("echo 1 > /proc/sys/net/ipv4/ip_forward; echo 1 > /proc/sys/net/ipv6/conf/all/forwarding\n" + ipBatch(fmt.Sprintf(up, link, net4, net6, 1)))
	other.Sh(ipBatch(fmt.Sprintf(up, farLink, net4, net6, 2) + fmt.Sprintf("route add default via %s.1\nroute add default via %s::1\n", net4, net6)))
}

// ipBatch returns a script that runs many ip commands, one on each line, in a single process.
func ipBatch(commands string) string {
	return "exec ip -batch - <<END\n" + commands + "END"
}

// Supports skips the test unless a script that tries a kernel feature succeeds on the host.
func (h *Host) Supports(t testing.TB, feature, script string) {
	t.Helper()
	var out []byte
	var err error
	if h.Do(func() { out, err = exec.Command("sh", "-ec", script).CombinedOutput() }); err == nil {
		return
	}
	if !kernelRefusal.Match(out) {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	Lacking(t, "this kernel lacks %s, so run scripts/test-kernel: %s", feature, out)
}

var kernelRefusal = regexp.MustCompile(`Unknown device type|not supported|Could not process rule: No such file`)

// BPF says why it is out of reach, as it is in a user namespace, or returns nil.
func BPF() error {
	table, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.DevMap, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err != nil {
		return err
	}
	return table.Close()
}

// NeedBPF skips a test where it is.
func NeedBPF(t testing.TB) {
	t.Helper()
	if err := BPF(); err != nil {
		Lacking(t, "needs root, outside any user namespace, to load BPF programs: %v", err)
	}
}
