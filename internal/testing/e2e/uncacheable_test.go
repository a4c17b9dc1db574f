//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

const (
	grantsTLS   = "Upgrade: TLS/1.0\r\nConnection: Upgrade\r\n"
	confirmsTLS = "Connection: Upgrade\r\n"
	speaksG2    = "Content-Type: application/x-gnutella2\r\n"
	// offersTLS follows a User-Agent's value.
	offersTLS = "Near/1\r\nUpgrade: TLS/1.0"
)

func TestLinksThatCannotBeReadStayWithTheKernel(t *testing.T) {
	n := inlineNetwork(t)
	n.Gateway.Sh(masquerade + ";" + statefulForward)
	g := hijack(t, n)
	var links [][2]*net.TCPConn
	for _, ip := range []string{kit.OutsideIP, kit.OutsideIP6} {
		neighbor := listenOutside(t, n, ip)
		for _, agreement := range [][2]string{{grantsTLS, confirmsTLS}, {speaksG2, speaksG2}, {"", speaksG2}} {
			client, server := across(t, n.Inside, neighbor)
			shakeHands(t, client, server, offersTLS, agreement[0], agreement[1])
			links = append(links, [2]*net.TCPConn{client, server})
		}
		client, server := across(t, n.Inside, neighbor)
		kit.Cross(t, client, server, plainGreeting+"\r\n")
		kit.Cross(t, server, client, "GNUTELLA/0.6 503 Full\r\n\r\n")
	}

	g.expectHandshakes("uncacheable=8")
	kit.Eventually(t, "all are counted", func() bool { return g.stats().Connections == stats.Connections{TLS: 2, G2: 4, Refused: 2} })
	ask := func(args ...string) string {
		out, _, _ := call(t, n.Gateway, binary, append(args, "--admin", g.admin)...)
		return out
	}
	expectContains(t, ask("status"), "with 0 of at most", "2 connections: TLS", "4 connections: G2")
	expectContains(t, g.metrics(), `gwproxy_connections_total{protocol="tls"} 2`)
	expectContains(t, g.log(), "encoding=tls", "encoding=g2", "end=routed inside_agent=Near/1 outside_agent=Far/2")
	servents := decode[stats.Totals](t, ask("links", "--json")).Servents
	if len(servents) != 2 || servents[0].Agent != "Near/1" || servents[0].TLS != 1 || servents[0].G2 != 2 || servents[0].Links != 3 {
		t.Errorf("got %+v", servents)
	}

	g.kill()
	for _, link := range links {
		kit.Cross(t, link[0], link[1], bulkyFrame(1))
		kit.Cross(t, link[1], link[0], bulkyFrame(2))
	}
	call(t, n.Gateway, binary, "rules", "remove")
	kit.Cross(t, links[0][0], links[0][1], "and still")
}

func TestRecordedTLSLinksSurviveAKill(t *testing.T) {
	n := inlineNetwork(t)
	neighbor := listenOutside(t, n, kit.OutsideIP)
	for _, segments := range recordedConnections(t, "gtkg-tls.pcap") {
		g := hijack(t, n)
		client, server := across(t, n.Inside, neighbor)
		ends := [2]*net.TCPConn{client, server}
		for i, s := range segments {
			if i == len(segments)/2 {
				g.kill()
			}
			kit.Cross(t, ends[s.from], ends[s.from.Other()], s.data)
		}
	}
}

// expectServedRaw is expectServed for a plain link whose handshake the test has made itself.
func expectServedRaw(t *testing.T, client, server net.Conn, muid int) {
	t.Helper()
	text := fmt.Sprint("raw ", muid)
	kit.Cross(t, client, server, kit.Query(muid, text))
	kit.Cross(t, server, client, kit.Hit(muid, "a.ogg"))
	kit.Write(t, client, append(kit.Query(muid+1, text), kit.Ping(1)...))
	kit.Expect(t, server, kit.Ping(1))
	kit.Expect(t, client, kit.Hit(muid+1, "a.ogg"))
}

func TestLinkIsCachedIfEitherEndDeclinesTLS(t *testing.T) {
	n := inlineNetwork(t)
	g, neighbor := hijack(t, n), listenOutside(t, n, kit.OutsideIP)
	for i, reply := range []string{"", grantsTLS} {
		client, server := across(t, n.Inside, neighbor)
		shakeHands(t, client, server, offersTLS, reply, "")
		expectServedRaw(t, client, server, 10*(i+1))
	}
	g.expectHandshakes("taken=2")
}

func TestLinkIsTakenBeforeItsFirstFrame(t *testing.T) {
	n := inlineNetwork(t)
	g, neighbor := hijack(t, n), listenOutside(t, n, kit.OutsideIP)
	const greeting, ok = plainGreeting + "X-Ultrapeer: True\r\n\r\n", "GNUTELLA/0.6 200 OK\r\nX-Ultrapeer: True\r\n\r\n"
	ping := string(kit.Ping(7))

	// The server sends a frame with its reply, before the client has confirmed.
	client, server := across(t, n.Inside, neighbor)
	kit.Cross(t, client, server, greeting)
	kit.Write(t, server, ok+ping)
	kit.Expect(t, client, ok)
	kit.Cross(t, client, server, ok)
	kit.Expect(t, client, ping)
	expectServedRaw(t, client, server, 10)

	// The client sends everything at once.
	client, server = across(t, n.Inside, neighbor)
	kit.Write(t, client, greeting+ok+ping)
	kit.Expect(t, server, greeting+ok)
	kit.Cross(t, server, client, ok)
	kit.Expect(t, server, ping)
	expectServedRaw(t, client, server, 20)

	// The greeting has crossed but was lost, so the gateway must send it again itself.
	n.Outside.Sh(dropOnce("INPUT", "-p tcp -m string --algo bm --string CONNECT"))
	client, server = across(t, n.Inside, neighbor)
	kit.Write(t, client, greeting)
	kit.Write(t, client, ok+ping)
	kit.Expect(t, server, greeting+ok)
	kit.Cross(t, server, client, ok)
	kit.Expect(t, server, ping)
	expectServedRaw(t, client, server, 30)

	client, server = across(t, n.Inside, neighbor)
	kit.Cross(t, client, server, "GNUTELLA CONNECT/0.4\n\n")
	kit.Cross(t, server, client, "GNUTELLA OK\n\n")
	g.expectHandshakes("taken=4")
}

func TestHandshakeThatNeverEndsIsLeftAlone(t *testing.T) {
	n := inlineNetwork(t)
	g := hijack(t, n, "--handshake-timeout", "100ms")
	client, server := across(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	kit.Cross(t, client, server, plainGreeting)
	g.expectHandshakes("uncacheable=1")
	kit.Cross(t, client, server, bulkyFrame(1))
}

// A carriage is one way for a link to cross the router.
type carriage struct {
	name  string
	flags []string // nil for no gateway
	tls   bool
}

var carriages = []carriage{
	{"no gateway", nil, false},
	{"inline, TLS", []string{"--intercept", "inline"}, true},
	{"inline, cached", []string{"--intercept", "inline"}, false},
	{"inline, shadowed", []string{"--intercept", "inline", "--shadow"}, false},
	{"tproxy, TLS", []string{"--intercept", "tproxy"}, true},
	{"tproxy, cached", []string{"--intercept", "tproxy"}, false},
}

// open returns a link whose client has a send buffer of 32 KiB, as a servent that senses
// congestion has a small one.
func (c carriage) open(t testing.TB) (n kit.Network, client, server *net.TCPConn) {
	kit.NeedBPF(t)
	n = kit.NewNetwork(t)
	if c.flags != nil {
		hijack(t, n, c.flags...)
	}
	client, server = across(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	kit.Check(t, client.SetWriteBuffer(32<<10))
	if c.tls {
		shakeHands(t, client, server, offersTLS, grantsTLS, confirmsTLS)
	} else {
		shakeHands(t, client, server, "Near/1", "", "")
	}
	kit.Cross(t, client, server, kit.Ping(1))
	return n, client, server
}

func TestFullUplinkSoonBlocksTheSender(t *testing.T) {
	t.Parallel()
	for _, c := range carriages {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			n, client, _ := c.open(t)
			n.Outside.Sh("iptables -A INPUT -p tcp -j DROP")
			// A slow machine can only make the sender seem to block sooner.
			taken := 0
			for i := 0; ; i++ {
				kit.Check(t, client.SetWriteDeadline(time.Now().Add(300*time.Millisecond)))
				written, err := client.Write(bulkyFrame(i))
				taken += written
				if taken > 256<<10 {
					t.Fatalf("%d bytes were taken, and none has crossed", taken)
				}
				if err != nil {
					return
				}
			}
		})
	}
}

// BenchmarkDelayOnAFullUplink sends frames as fast as a 1 Mbit/s uplink lets it, and reports how
// long they take from the end of their write to their arrival.
func BenchmarkDelayOnAFullUplink(b *testing.B) {
	const lasting, frameSize = 10 * time.Second, 500
	for _, c := range carriages {
		b.Run(c.name, func(b *testing.B) {
			n, client, server := c.open(b)
			n.Gateway.Sh("tc qdisc add dev wan root tbf rate 1mbit burst 4k latency 100ms")
			kit.Check(b, errors.Join(client.SetDeadline(time.Now().Add(10*lasting)), server.SetDeadline(time.Now().Add(10*lasting))))
			written := make(chan time.Time, 1<<16)
			go func() {
				defer close(written)
				frame := gnutella.AppendFrame(nil, kit.MUID(1), gnutella.TypePong, 1, 0, make([]byte, frameSize-gnutella.HeaderSize))
				for end := time.Now().Add(lasting); time.Now().Before(end); {
					if _, err := client.Write(frame); err != nil {
						return
					}
					written <- time.Now()
				}
			}()
			began := time.Now()
			var delays []float64
			for at := range written {
				kit.Must(io.ReadFull(server, make([]byte, frameSize)))
				delays = append(delays, time.Since(at).Seconds())
			}
			b.ReportMetric(float64(len(delays)*frameSize*8)/time.Since(began).Seconds()/1e6, "Mbit/s")
			slices.Sort(delays)
			b.ReportMetric(delays[len(delays)/2], "s-median")
			b.ReportMetric(delays[len(delays)-1], "s-worst")
			b.ReportMetric(0, "ns/op")
		})
	}
}
