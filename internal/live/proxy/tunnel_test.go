package proxy

import (
	"bytes"
	"context"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

const (
	greeting = "GNUTELLA CONNECT/0.6\r\nX-Ultrapeer: True\r\n"
	ok       = "GNUTELLA/0.6 200 OK\r\n"
)

func noise(n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return p
}

func TestWhatIsNotGnutellaCrossesByteForByte(t *testing.T) {
	const upgrade = "Upgrade: TLS/1.0\r\nConnection: Upgrade\r\n\r\n"
	const g2 = "Content-Type: application/x-gnutella2\r\nContent-Encoding: deflate\r\n\r\n"
	for name, c := range map[string]struct {
		want  stats.Connections
		turns []string // the client's first
	}{
		"HTTP":           {stats.Connections{HTTP: 1}, []string{"GET / HTTP/1.1\r\n\r\n", "HTTP/1.1 200 OK\r\n\r\n"}},
		"GIV":            {stats.Connections{Other: 1}, []string{"GIV 1:0/a\n\n", "GET / HTTP/1.1\r\n\r\n"}},
		"direct TLS":     {stats.Connections{TLS: 1}, []string{"\x16\x03\x01", "\x16\x03\x03"}},
		"upgraded TLS":   {stats.Connections{TLS: 1}, []string{greeting + "Upgrade: TLS/1.0\r\n\r\n", ok + upgrade, ok + upgrade + "\x16\x03", "\x16"}},
		"G2":             {stats.Connections{G2: 1}, []string{greeting + "\r\n", ok + g2, ok + g2 + "\x4C"}},
		"refusal":        {stats.Connections{Refused: 1}, []string{greeting + "\r\n", "GNUTELLA/0.6 503 Full\r\n\r\n"}},
		"banner first":   {stats.Connections{Other: 1}, []string{"", "220 ready\r\n", "HELO\r\n"}},
		"two bytes":      {stats.Connections{Other: 1}, []string{"GN", "?"}},
		"endless header": {stats.Connections{Other: 1}, []string{greeting + strings.Repeat("x", 20_000), ok + "\r\n", ok + "\r\nx"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, func(o *options) { o.Limits.Handshake = time.Hour })
			client, server := r.connect()
			ends := [2]*net.TCPConn{client, server}
			for i, turn := range c.turns {
				kit.Cross(t, ends[i%2], ends[1-i%2], turn)
			}
			kit.Cross(t, client, server, noise(300_000))
			kit.Cross(t, server, client, noise(300_000))
			if got := r.Report().Connections; got != c.want {
				t.Errorf("counted %+v", got)
			}
		})
	}
}

func TestUnfinishedHandshakeBecomesATunnel(t *testing.T) {
	r := newRig(t, func(o *options) { o.Limits.Handshake = 50 * time.Millisecond })
	client, server := r.connect()
	kit.Cross(t, client, server, greeting+"\r\n")
	kit.Cross(t, server, client, ok+"\r\nhalf a frame")
	kit.Cross(t, client, server, ok+"\r\nnor this")
}

func TestHalfCloseIsPassedOn(t *testing.T) {
	client, server := newRig(t, nil).connect()
	kit.Cross(t, client, server, "GET / HTTP/1.0\r\n\r\n")
	kit.Check(t, client.CloseWrite())
	kit.ExpectEOF(t, server)
	kit.Cross(t, server, client, noise(1<<20))
	server.Close()
	kit.ExpectEOF(t, client)
}

func TestHalfClosedConnectionLivesWhileItDelivers(t *testing.T) {
	client, server := newRig(t, func(o *options) { o.Limits.HalfClose = 500 * time.Millisecond }).connect()
	kit.Cross(t, client, server, "GET ")
	kit.Check(t, client.CloseWrite())
	for range 60 {
		kit.Cross(t, server, client, "x")
		time.Sleep(20 * time.Millisecond)
	}
}

func openFiles(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		kit.Lacking(t, "cannot count descriptors without /proc")
	}
	sockets := 0
	for _, entry := range entries {
		if target, _ := os.Readlink("/proc/self/fd/" + entry.Name()); strings.HasPrefix(target, "socket:") {
			sockets++
		}
	}
	return sockets
}

func TestHalfClosedConnectionsEnd(t *testing.T) {
	r := newRig(t, func(o *options) { o.Limits.HalfClose = 100 * time.Millisecond })
	before := openFiles(t)
	const clients = 100
	for i := range clients {
		client, server := r.connect()
		if i%2 == 0 {
			kit.Link(t, client, server, false)
		}
		client.Close()
	}
	r.expectFailures("half_close", clients)
	r.expectActive(0)
	if left := openFiles(t) - before - clients; left != 0 { // the silent servers are ours
		t.Errorf("%d sockets left open", left)
	}
	if lines := r.log.count("half-closed"); lines > 2*logBurst {
		t.Errorf("%d log lines", lines)
	}
}

func TestResetIsPassedOnAfterTheData(t *testing.T) {
	client, server := newRig(t, nil).connect()
	kit.Cross(t, client, server, "GET ")
	kit.Write(t, server, "half a file")
	reset(server)
	kit.Expect(t, client, "half a file")
	kit.ExpectReset(t, client)
}

func TestRefusedDialResetsTheClient(t *testing.T) {
	r := newRig(t, nil)
	r.far.Close()
	kit.ExpectRefusal(t, r.near.Addr().String())
	r.expectFailures("dial", 1)
}

func TestConnectionsOverTheLimitAreReset(t *testing.T) {
	r := newRig(t, func(o *options) { o.Limits.Connections = 1 })
	client, server := r.connect()
	kit.ExpectRefusal(t, r.near.Addr().String())
	kit.Cross(t, client, server, "still here")
	r.expectFailures("limit", 1)
}

func TestShutdownDrainsThenResets(t *testing.T) {
	r := newRig(t, nil)
	idle, _ := r.connect()
	inside, outside := r.link(true)
	ctx, cut := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { r.Shutdown(ctx); close(done) }()
	kit.Eventually(t, "the listener closes", func() bool { return r.near.SetDeadline(time.Time{}) != nil })
	inside.Tell(outside, kit.Ping(1))
	cut()
	<-done
	kit.ExpectReset(t, idle)
	kit.ExpectReset(t, outside.Conn)
}

func BenchmarkTunnel(b *testing.B) {
	client, server := newRig(b, nil).connect()
	kit.Cross(b, client, server, "GET ")
	chunk := bytes.Repeat([]byte("x"), 1<<20)
	b.SetBytes(int64(len(chunk)))
	go io.Copy(io.Discard, client) //nolint:errcheck // ends with the connection
	for b.Loop() {
		kit.Write(b, server, chunk)
	}
}

func TestPipesAreLeftWhenDescriptorsLimitTheConnections(t *testing.T) {
	r := newRig(t, func(o *options) { o.Limits.Connections = math.MaxInt })
	pipes := 0
	for r.reservePipe() {
		pipes++
	}
	if pipes == 0 || r.DescriptorsFor(r.Limit())+2*pipes > DescriptorLimit() {
		t.Errorf("%d pipes and %d connections share %d descriptors", pipes, r.Limit(), DescriptorLimit())
	}
}
