//go:build linux

package e2e

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/internal/live/admin"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func (g *gateway) status() admin.Status {
	body, _ := g.get("/api/status")
	return decode[admin.Status](g.t, body)
}

// expectHandshakes takes the outcomes that are not zero, as in "taken=1 unsure=2".
func (g *gateway) expectHandshakes(want string) {
	g.t.Helper()
	got := func() string {
		var counts strings.Builder
		for outcome, n := range g.status().Inline.Handshakes {
			if n > 0 {
				fmt.Fprintf(&counts, "%s=%d\n", outcome, n)
			}
		}
		return strings.Join(strings.Fields(sortedLines(counts.String())), " ")
	}
	// A held packet can reach its end just before it is counted.
	for deadline := time.Now().Add(kit.Patience); got() != want; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			g.t.Fatalf("handshakes: got %q, want %q", got(), want)
		}
	}
}

func setTCP(h *kit.Host, settings ...string) {
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		h.Sh(fmt.Sprintf("echo %s > /proc/sys/net/ipv4/tcp_%s", value, name))
	}
}

func expectHalfClose(t *testing.T, first, second kit.Peer) {
	t.Helper()
	kit.Check(t, first.Conn.(*net.TCPConn).CloseWrite())
	if _, err := second.Receive(); !errors.Is(err, io.EOF) {
		t.Fatalf("got %v, want the end", err)
	}
	second.Tell(first, bulkyFrame(1))
	second.Close()
	if _, err := first.Receive(); !errors.Is(err, io.EOF) {
		t.Fatalf("got %v, want the end", err)
	}
}

func withSocket(set func(fd int) error) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) (err error) {
		return cmp.Or(raw.Control(func(fd uintptr) { err = set(int(fd)) }), err)
	}
}

func onSocket(t *testing.T, conn net.Conn, set func(fd int) error) {
	t.Helper()
	kit.Check(t, withSocket(set)("", "", kit.Must(conn.(*net.TCPConn).SyscallConn())))
}

func tcpInfo(t testing.TB, conn net.Conn) (info *unix.TCPInfo) {
	t.Helper()
	read := withSocket(func(fd int) (err error) {
		info, err = unix.GetsockoptTCPInfo(fd, unix.SOL_TCP, unix.TCP_INFO)
		return err
	})
	kit.Check(t, read("", "", kit.Must(conn.(*net.TCPConn).SyscallConn())))
	return info
}

func connect(t *testing.T, from *kit.Host, d *net.Dialer, to *net.TCPListener) net.Conn {
	t.Helper()
	d.Timeout = kit.Patience
	conn, err := from.Connect(d, to.Addr().String())
	kit.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	kit.Check(t, conn.SetDeadline(time.Now().Add(kit.Patience)))
	return conn
}

func TestTakeoverKeepsWhatTheEndsAgreed(t *testing.T) {
	n := inlineNetwork(t)
	n.Gateway.Sh(masquerade + ";" + statefulForward)
	g := hijack(t, n)
	neighbors := []*net.TCPListener{listenOutside(t, n, kit.OutsideIP), listenOutside(t, n, kit.OutsideIP6)}
	features := []struct {
		name string
		bit  uint8 // in TCP_INFO
	}{{"timestamps", 1}, {"sack", 2}, {"window_scaling", 4}, {"ecn", 8}}
	for on := range uint8(1 << len(features)) {
		// One end has them all, so that it is the other's refusal which counts.
		lacking, complete := n.Inside, n.Outside
		if on%3 == 0 {
			lacking, complete = complete, lacking
		}
		for _, f := range features {
			setTCP(lacking, fmt.Sprint(f.name, "=", min(on&f.bit, 1)))
			setTCP(complete, f.name+"=1")
		}
		for _, neighbor := range neighbors {
			inside, outside := expectCaching(t, n.Inside, neighbor)
			if agreed := tcpInfo(t, inside.Conn).Options & 15; agreed != on {
				t.Fatalf("the ends agreed on %04b, not %04b", agreed, on)
			}
			if !routed(inside, outside) {
				t.Errorf("%04b: the source port changed", on)
			}
			expectBulk(inside, outside)
			expectHalfClose(t, inside, outside)
		}
	}
	g.expectHandshakes("taken=32")
	expectContains(t, n.Gateway.Sh("iptables -vS FORWARD"), "INVALID -c 0 0")
}

func TestTakeoverWithUnusualPeers(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ inside, outside string }{
		"SYN cookies, and the last ACK lost": {":", "echo 2 > /proc/sys/net/ipv4/tcp_syncookies;" + dropOnce("INPUT", bareACK)},
		"small buffers":                      {"echo 4096 65536 65536 > /proc/sys/net/ipv4/tcp_rmem", "echo 4096 65536 65536 > /proc/sys/net/ipv4/tcp_rmem"},
		"the largest window scale":           {"echo 4096 131072 1073741824 > /proc/sys/net/ipv4/tcp_rmem", "echo 4096 131072 1073741824 > /proc/sys/net/ipv4/tcp_rmem"},
		"a small MTU":                        {"ip route change default via 10.10.0.1 mtu 576", ":"},
	} {
		t.Run(name, func(t *testing.T) {
			n := inlineNetwork(t)
			n.Inside.Sh(c.inside)
			n.Outside.Sh(c.outside)
			hijack(t, n)
			neighbor := listenOutside(t, n, kit.OutsideIP)
			inside, outside := greetThenAccept(t, n.Inside.Dial(t, neighbor.Addr().String()), neighbor, plainGreeting)
			expectServed(inside, outside)
			expectBulk(inside, outside)
		})
	}
}

func TestTakeoverWithTheNewestTCP(t *testing.T) {
	n := inlineNetwork(t)
	for h, gateway := range map[*kit.Host]string{n.Inside: kit.GatewayLAN, n.Outside: kit.GatewayWAN} {
		const microsecondTimestamps, accurateECN = 1 << 4, "3"
		var err error
		h.Do(func() {
			err = cmp.Or(netlink.RouteReplace(&netlink.Route{Gw: net.ParseIP(gateway), Features: microsecondTimestamps}),
				os.WriteFile("/proc/sys/net/ipv4/tcp_ecn", []byte(accurateECN), 0))
		})
		if errors.Is(err, unix.EINVAL) {
			t.Log("before Linux 6.18, only the newest that it has")
		} else {
			kit.Check(t, err)
		}
	}
	hijack(t, n)
	neighbor := listenOutside(t, n, kit.OutsideIP)
	inside, outside := greetThenAccept(t, n.Inside.Dial(t, neighbor.Addr().String()), neighbor, "GNU", "", "TELLA CONNECT")
	expectServed(inside, outside)
	expectBulk(inside, outside)
}

const (
	bareACK       = "-p tcp --tcp-flags ALL ACK -m length --length 0:52"
	plainGreeting = "GNUTELLA CONNECT/0.6\r\n"
)

func dropOnce(chain, match string) string {
	return fmt.Sprintf("iptables -I %s %s -m limit --limit 1/hour --limit-burst 1 -j DROP", chain, match)
}

// A resumed connection has already sent the first bytes that are written to it.
type resumed struct {
	net.Conn
	sent int
}

func (r *resumed) Write(p []byte) (int, error) {
	skip := min(r.sent, len(p))
	r.sent -= skip
	n, err := r.Conn.Write(p[skip:])
	return skip + n, err
}

// greetThenAccept sends the start of a greeting in pieces, and then completes the handshake.
// At each empty piece it waits until the server has acknowledged the earlier ones.
func greetThenAccept(t *testing.T, client net.Conn, to *net.TCPListener, pieces ...string) (opener, acceptor kit.Peer) {
	t.Helper()
	for _, piece := range pieces {
		kit.Write(t, client, piece)
		if piece == "" {
			kit.Eventually(t, "the pieces so far are acknowledged", func() bool {
				info := tcpInfo(t, client)
				return info.Unacked == 0 && info.Notsent_bytes == 0
			})
		}
	}
	server := kit.Accept(t, to)
	sent := strings.Join(pieces, "")
	// The servent reads any greeting, so see here that these bytes come once, and whole.
	client = &resumed{client, len(sent)}
	var heard strings.Builder
	opener, acceptor = kit.Link(t, client, replayed{server, io.TeeReader(server, &heard)}, true)
	if !strings.HasPrefix(heard.String(), plainGreeting+"User-Agent: gwproxy\r\n") {
		t.Fatalf("the server got %q", heard.String())
	}
	return opener, acceptor
}

func TestGreetingSplitOverSegments(t *testing.T) {
	n := inlineNetwork(t)
	n.Gateway.Sh(masquerade + ";" + statefulForward)
	g, neighbor := hijack(t, n), listenOutside(t, n, kit.OutsideIP)
	splits := [][]string{strings.Split(plainGreeting, ""), strings.Split(strings.Join(strings.Split(plainGreeting, ""), "||"), "|")}
	for at := 1; at < len(plainGreeting); at++ {
		splits = append(splits, []string{plainGreeting[:at], plainGreeting[at:]}, []string{plainGreeting[:at], "", plainGreeting[at:]})
	}
	for _, pieces := range splits {
		expectServed(greetThenAccept(t, n.Inside.Dial(t, neighbor.Addr().String()), neighbor, pieces...))
	}
	g.expectHandshakes(fmt.Sprint("taken=", len(splits)))
}

// deepNetwork has a router between the servent and the gateway, which can lose packets.
func deepNetwork(t *testing.T) (n kit.Network, servent *kit.Host) {
	n, servent = inlineNetwork(t), kit.NewHost(t)
	n.Inside.Join("deep", servent, "10.10.1", "fd00:11")
	n.Gateway.Sh("ip route add 10.10.1.0/24 via " + kit.InsideIP + ";" + masquerade)
	return n, servent
}

func TestPacketLossAroundTheFirstBytes(t *testing.T) {
	t.Parallel()
	holding := func(text string) string { return fmt.Sprintf("-p tcp -m string --algo bm --string '%s'", text) }
	whole, split := []string{plainGreeting}, []string{"GNUT", "ELLA CONNECT", "/0.6\r\n"}
	for name, c := range map[string]struct {
		lost   string
		pieces []string
	}{
		"the SYN":            {"-p tcp --syn", whole},
		"its answer":         {"-p tcp --tcp-flags SYN,ACK SYN,ACK", whole},
		"the last ACK":       {bareACK, whole},
		"the greeting":       {holding("GNUTELLA CONNECT"), whole},
		"its first piece":    {holding("GNUT"), split},
		"its deciding piece": {holding("ELLA CONNECT"), split},
		"the piece after":    {holding("/0.6"), split},
		"the reply":          {holding("200 OK"), whole},
	} {
		for _, place := range []string{"inside", "outside"} {
			t.Run(name+", "+place, func(t *testing.T) {
				n, servent := deepNetwork(t)
				n.Gateway.Sh(statefulForward)
				far := farHost(t, n)
				losing := map[string]*kit.Host{"inside": n.Inside, "outside": n.Outside}[place]
				losing.Sh(dropOnce("FORWARD", c.lost))
				hijack(t, n, "--inside", "10.10.1.0/24")
				neighbor := far.Listen(t, "198.19.0.2:6346")
				inside, outside := greetThenAccept(t, servent.Dial(t, neighbor.Addr().String()), neighbor, c.pieces...)
				expectContains(t, losing.Sh("iptables -vS FORWARD"), " -c 1 ")
				// Here a later segment reaches the server before the gateway knows that the connection
				// is Gnutella, so the gateway cannot read the whole handshake.
				if place == "inside" && slices.Contains([]string{"the greeting", "its first piece", "its deciding piece"}, name) {
					expectUnserved(inside, outside)
				} else {
					expectServed(inside, outside)
				}
				expectBulk(inside, outside)
			})
		}
	}
}

// Frames that overtake a lost greeting are at the server already, and must stay as they are.
func TestFramesThatOvertakeTheGreeting(t *testing.T) {
	n, servent := deepNetwork(t)
	n.Inside.Sh(dropOnce("FORWARD", "-p tcp -m string --algo bm --string CONNECT"))
	g, neighbor := hijack(t, n, "--inside", "10.10.1.0/24"), listenOutside(t, n, kit.OutsideIP)
	client, server := across(t, servent, neighbor)
	const greeting = "GNUTELLA CONNECT/0.4\n\n"
	duplicates := string(kit.Query(1, "song")) + string(kit.Query(1, "song")) // a cache drops the second
	kit.Write(t, client, greeting)
	kit.Write(t, client, duplicates)
	kit.Expect(t, server, greeting+duplicates)
	kit.Cross(t, server, client, "GNUTELLA OK\n\n")
	kit.Cross(t, client, server, kit.Ping(2))
	g.expectHandshakes("unsure=1")
}

func TestLossAndCongestionMarksOnATakenLink(t *testing.T) {
	n, servent := deepNetwork(t)
	setTCP(servent, "ecn=1")
	hijack(t, n, "--inside", "10.10.1.0/24")
	inside, outside := expectCaching(t, servent, listenOutside(t, n, kit.OutsideIP))
	n.Inside.Sh("nft 'add table ip aqm; add chain ip aqm f { type filter hook forward priority 0; }; add rule ip aqm f ip ecn ect0 numgen inc mod 4 == 0 ip ecn set ce'")
	n.Outside.Sh("iptables -A INPUT -m statistic --mode nth --every 17 --packet 0 -j DROP")
	expectBulk(inside, outside)
	if tcpInfo(t, inside.Conn).Total_retrans == 0 {
		t.Error("the sender never learned of the congestion")
	}
}

func TestOnlyGnutellaReachesTheProcess(t *testing.T) {
	n := inlineNetwork(t)
	g := hijack(t, n, "--ports", "any")
	if _, err := n.Inside.Connect(&net.Dialer{Timeout: kit.Patience}, kit.OutsideIP+":6346"); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("a closed port gave %v", err)
	}
	neighbor := listenOutside(t, n, kit.OutsideIP)
	n.Outside.Sh("iptables -A INPUT -p tcp -j DROP")
	expectTimeout(t, n.Inside, neighbor)
	n.Outside.Sh("iptables -F INPUT")

	for _, pieces := range [][]string{
		{"GET /get/1/a.ogg HTTP/1.1\r\n\r\n"}, {"\x16\x03\x01"}, {"G", "IV 1:00/a.ogg\n\n"}, {"GNUTELLA ", "CONNECD"}, {"\n", plainGreeting},
	} {
		client, server := across(t, n.Inside, neighbor)
		for _, piece := range pieces {
			kit.Cross(t, client, server, piece)
		}
		kit.Cross(t, server, client, bulkyFrame(1))
	}
	client, server := across(t, n.Inside, neighbor)
	kit.Cross(t, server, client, "220 the server speaks first\r\n")
	expectUnserved(kit.Link(t, client, server, false))
	// Neither the router's own connections nor those to it cross it.
	expectRouted(t, n.Inside, n.Gateway.Listen(t, kit.GatewayLAN+":6346"))
	expectRouted(t, n.Gateway, neighbor)
	if g.expectHandshakes(""); g.stats().Connections.Total() != 0 {
		t.Errorf("the process saw %+v", g.stats().Connections)
	}
	expectRouted(t, n.Inside, n.Gateway.Listen(t, kit.GatewayWAN+":6346"))

	for _, port := range []string{":80", ":23456", ":65535"} {
		expectCaching(t, n.Inside, n.Outside.Listen(t, kit.OutsideIP+port))
	}
	if listening := n.Gateway.Sh("ss -ltn"); strings.Contains(listening, ":9347") {
		t.Errorf("it has a listener:\n%s", listening)
	}
}

func TestUnsureConnectionsCrossUntaken(t *testing.T) {
	t.Parallel()
	signed := func(peer string) func(int) error {
		return func(fd int) error {
			key := unix.TCPMD5Sig{Keylen: 1, Addr: unix.SockaddrStorage{Family: unix.AF_INET}}
			copy(key.Addr.Data[2:], net.ParseIP(peer).To4())
			return unix.SetsockoptTCPMD5Sig(fd, unix.SOL_TCP, unix.TCP_MD5SIG, &key)
		}
	}
	nothing := func(int) error { return nil }
	for name, c := range map[string]struct {
		ip             string
		client, server func(fd int) error
	}{
		"MPTCP":                 {kit.OutsideIP, nothing, nothing},
		"TCP-MD5":               {kit.OutsideIP, signed(kit.OutsideIP), signed(kit.InsideIP)},
		"IP options":            {kit.OutsideIP, withIPOptions, nothing},
		"IPv6 extension header": {kit.OutsideIP6, withExtensionHeader, nothing},
		"data in the SYN": {kit.OutsideIP, func(fd int) error {
			return unix.SetsockoptInt(fd, unix.SOL_TCP, unix.TCP_FASTOPEN_CONNECT, 1)
		}, nothing},
	} {
		t.Run(name, func(t *testing.T) {
			n := inlineNetwork(t)
			// Even with no gateway, Linux takes offloaded segments with an extension header
			// for too big to forward, and the connection crawls.
			n.Inside.Sh("ip link set eth0 gso_max_segs 1")
			const fastOpenWithoutCookies = "fastopen=1543"
			setTCP(n.Inside, fastOpenWithoutCookies)
			setTCP(n.Outside, fastOpenWithoutCookies)
			g := hijack(t, n)
			d, lc := net.Dialer{Control: withSocket(c.client)}, net.ListenConfig{Control: withSocket(c.server)}
			d.SetMultipathTCP(name == "MPTCP")
			lc.SetMultipathTCP(name == "MPTCP")
			var neighbor net.Listener
			n.Outside.Do(func() { neighbor = kit.Must(lc.Listen(context.Background(), "tcp", net.JoinHostPort(c.ip, "6346"))) })
			defer neighbor.Close()
			inside, outside := greetThenAccept(t, connect(t, n.Inside, &d, neighbor.(*net.TCPListener)), neighbor.(*net.TCPListener), plainGreeting)
			expectUnserved(inside, outside)
			expectBulk(inside, outside)
			if name != "data in the SYN" { // whose greeting is never looked at
				g.expectHandshakes("unsure=1")
			}
		})
	}
}

func withIPOptions(fd int) error {
	return unix.SetsockoptString(fd, unix.SOL_IP, unix.IP_OPTIONS, "\x01\x01\x01\x01")
}

func withExtensionHeader(fd int) error {
	return unix.SetsockoptString(fd, unix.SOL_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00")
}

// Were these to cross directly, they would be read at the wrong place in the stream.
func TestOddPacketsOfATakenLinkStillReachIt(t *testing.T) {
	n, servent := deepNetwork(t)
	hijack(t, n, "--inside", "10.10.1.0/24")
	neighbor := listenOutside(t, n, kit.OutsideIP)
	for _, c := range []struct {
		from *kit.Host
		to   *net.TCPListener
		odd  func(fd int) error
	}{
		{n.Inside, neighbor, withIPOptions},
		{n.Inside, listenOutside(t, n, kit.OutsideIP6), withExtensionHeader},
		{servent, neighbor, func(fd int) error {
			n.Inside.Sh("ip route change default via 10.10.0.1 mtu lock 600")
			return unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
		}},
	} {
		inside, outside := expectCaching(t, c.from, c.to)
		onSocket(t, inside.Conn, c.odd)
		expectBulk(inside, outside)
		expectServed(inside, outside)
	}
	if numberAfter(n.Inside.Sh("nstat -asz IpFragCreates"), "IpFragCreates") == 0 {
		t.Error("nothing was fragmented")
	}
}

func TestOddPacketsCrossUntouched(t *testing.T) {
	n := inlineNetwork(t)
	g := hijack(t, n, "--ports", "any")
	header := func(length, flags byte) string {
		return "\x9c\x40\x18\xca\x00\x00\x00\x01\x00\x00\x00\x01" + string([]byte{length << 4, flags}) + "\xff\xff\x00\x00\x00\x00"
	}
	for network, ip := range map[string]string{"ip4:tcp": kit.OutsideIP, "ip6:tcp": kit.OutsideIP6} {
		var sender net.Conn
		var receiver net.PacketConn
		n.Outside.Do(func() { receiver = kit.Must(net.ListenPacket(network, ip)) })
		n.Inside.Do(func() { sender = kit.Must(net.Dial(network, ip)) })
		defer sender.Close()
		defer receiver.Close()
		kit.Check(t, receiver.SetDeadline(time.Now().Add(kit.Patience)))
		const syn, ack = 2, 16
		segments := []string{header(15, syn), header(0, syn), header(5, 0xff) + plainGreeting, header(5, ack) + plainGreeting, header(5, syn) + plainGreeting + string(bulkyFrame(1))}
		for length := 8; length < 20; length++ {
			segments = append(segments, header(5, syn)[:length])
		}
		for _, segment := range segments {
			kit.Write(t, sender, segment)
			got := make([]byte, 1<<16)
			if size, _, err := receiver.ReadFrom(got); err != nil || string(got[:size]) != segment {
				t.Fatalf("%s: sent %.40q, got %.40q, %v", network, segment, got[:size], err)
			}
		}
	}
	g.expectHandshakes("")
}

func TestPortsUsedAgainAtOnce(t *testing.T) {
	n := inlineNetwork(t)
	n.Gateway.Sh(masquerade + ";" + statefulForward)
	hijack(t, n)
	neighbor := listenOutside(t, n, kit.OutsideIP)
	onePort := &net.Dialer{LocalAddr: &net.TCPAddr{Port: 40000}, Control: withSocket(func(fd int) error {
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
	})}
	for round := range 6 {
		inside, outside := kit.Link(t, connect(t, n.Inside, onePort, neighbor), kit.Accept(t, neighbor), true)
		expectServed(inside, outside)
		if round%2 == 0 {
			expectHalfClose(t, inside, outside)
		} else {
			kit.Check(t, inside.Conn.(*net.TCPConn).SetLinger(0))
		}
		inside.Close()
		if round%2 == 1 {
			kit.ExpectReset(t, outside.Conn)
		}
	}
	neighbor.Close()
	if _, err := n.Inside.Connect(onePort, neighbor.Addr().String()); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("a closed port gave %v", err)
	}
}

func TestOtherPortsAreNamed(t *testing.T) {
	n := inlineNetwork(t)
	g := hijack(t, n)
	busy, rare := n.Outside.Listen(t, kit.OutsideIP+":23456"), n.Outside.Listen(t, "["+kit.OutsideIP6+"]:4711")
	for _, to := range []*net.TCPListener{rare, busy, busy} {
		expectRouted(t, n.Inside, to)
	}
	client, server := across(t, n.Inside, n.Outside.Listen(t, kit.OutsideIP+":80"))
	kit.Cross(t, client, server, "GET / HTTP/1.1\r\n\r\n")
	const named = "3 Gnutella connections: on other ports, most on 23456 (2), 4711 (1)"
	status, _, _ := call(t, n.Gateway, binary, "status", "--admin", g.admin)
	page, _ := g.get("/")
	expectContains(t, status, "intercept: inline on lan, fails open", named, "--ports any")
	expectContains(t, page, named)
	expectContains(t, g.metrics(), `gwproxy_inline_handshakes_total{outcome="other_port"} 3`)
}
