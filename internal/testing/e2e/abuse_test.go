//go:build linux

package e2e

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// abuses each write to one link without end, and stop at the first error.
var abuses = map[string]func(t testing.TB, client, server *net.TCPConn) (write func() error){
	"an asker that never reads": func(t testing.TB, client, server *net.TCPConn) func() error {
		inside, outside := kit.Link(t, client, server, false)
		inside.Tell(outside, kit.Query(100, "large"))
		outside.Tell(inside, kit.Hit(100, strings.Repeat("x", 60_000)))
		go discard(server)
		muid := 1000
		return func() error { muid++; return inside.Send(kit.Query(muid, "large")) }
	},
	"a frame of 2 GiB": func(t testing.TB, client, server *net.TCPConn) func() error {
		inside, _ := kit.Link(t, client, server, false)
		inside.Say(append(kit.Ping(1)[:19], 0xFF, 0xFF, 0xFF, 0x7F))
		go discard(server)
		return repeat(client, make([]byte, 1<<20))
	},
	"an endless header": func(t testing.TB, client, server *net.TCPConn) func() error {
		kit.Write(t, client, "GNUTELLA CONNECT/0.6\r\nX: ")
		go discard(server)
		return repeat(client, bytes.Repeat([]byte("x"), 1<<20))
	},
	"a deflate bomb": func(t testing.TB, client, server *net.TCPConn) func() error {
		kit.Link(t, client, server, true)
		var bomb bytes.Buffer
		w := zlib.NewWriter(&bomb)
		kit.Write(t, w, make([]byte, 4<<20))
		kit.Check(t, w.Flush())
		kit.Write(t, server, bomb.Next(2))
		go discard(client)
		return repeat(server, bomb.Bytes())
	},
	"a flood of hits": func(t testing.TB, client, server *net.TCPConn) func() error {
		inside, outside := kit.Link(t, client, server, false)
		inside.Tell(outside, kit.Query(200, "flooded"))
		go discard(client)
		return repeat(server, bytes.Repeat(kit.Hit(200, strings.Repeat("x", 900)), 1000))
	},
	"endless distinct queries": func(t testing.TB, client, server *net.TCPConn) func() error {
		kit.Link(t, client, server, false)
		go discard(server)
		muid := 1 << 40
		return func() error {
			var batch gnutella.Frame
			for range 100 {
				muid++
				batch = append(batch, kit.Query(muid, fmt.Sprint(muid))...)
			}
			_, err := client.Write(batch)
			return err
		}
	},
}

func discard(r io.Reader) { _, _ = io.Copy(io.Discard, r) }

func repeat(w io.Writer, p []byte) func() error {
	return func() error { _, err := w.Write(p); return err }
}

// abuse runs them all at once, each towards a neighbor of its own, while a
// bystander's link must go on being served. It lasts for the given time, and then until
// each abuse shows in the statistics.
func abuse(t testing.TB, lasting time.Duration) *gateway {
	n := kit.NewNetwork(t)
	g := run(t, n.Gateway, "--inside", kit.InsideNetworks, "--settle", "0s", "--ports", "6346-6400")
	connect := func(port int) (client, server *net.TCPConn) {
		l := n.Outside.Listen(t, fmt.Sprint(kit.OutsideIP, ":", port))
		client, server = n.Inside.Dial(t, l.Addr().String()), kit.Accept(t, l)
		deadline := time.Now().Add(lasting + kit.Patience)
		_, _ = client.SetDeadline(deadline), server.SetDeadline(deadline)
		return client, server
	}
	client, server := connect(6346)
	inside, outside := kit.Link(t, client, server, true)
	inside.Teach(outside, "song", "a.ogg")
	port := 6346
	for _, begin := range abuses {
		port++
		client, server := connect(port)
		write := begin(t, client, server)
		go func() {
			for write() == nil {
				continue
			}
		}()
	}
	allHappened := func() bool {
		r := g.stats()
		return r.Runs[0].Bypassed["unready"] > 0 && r.Connections.Other == 1 && r.Frames.Inbound.QueryHit >= 1000 && r.Frames.Inbound.Ping >= 1000
	}
	// If an abuse never happens, the bystander's deadline ends the loop.
	for muid, end := 2, time.Now().Add(lasting); time.Now().Before(end) || !allHappened(); muid++ {
		inside.ExpectAnswered(outside, muid, "song", "a.ogg")
		time.Sleep(10 * time.Millisecond)
	}
	return g
}

func TestBadInputHurtsOnlyItsOwnLink(t *testing.T) {
	abuse(t, 2*time.Second).stop()
}

func BenchmarkMemoryUnderBadInput(b *testing.B) {
	g := abuse(b, 30*time.Second)
	b.ReportMetric((g.peakMemory()-float64(g.stats().Runs[0].Stored.Bytes))/(1<<20), "MiB-beyond-cache")
}

func TestOneSourceCannotTakeEveryConnection(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	g := hijack(t, n, "--intercept", "tproxy", "--max-per-source", "2")
	neighbor := listenOutside(t, n, kit.OutsideIP)
	expectCaching(t, n.Inside, neighbor)
	expectCaching(t, n.Inside, neighbor)
	n.Inside.Do(func() { kit.ExpectRefusal(t, neighbor.Addr().String()) })
	expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP6))
	expectContains(t, g.log(), "--max-per-source")
}

func TestRunningOutOfDescriptors(t *testing.T) {
	t.Parallel()
	for name, lowered := range map[string]bool{"known at the start": false, "lowered while running": true} {
		t.Run(name, func(t *testing.T) {
			far := kit.Listen(t, "127.0.0.1:0")
			script := map[bool]string{false: `ulimit -n 64; exec "$@"`, true: `exec "$@"`}[lowered]
			g := start(t, nil, exec.Command("sh", "-c", script, "sh", binary, "run", "--admin", "127.0.0.1:0", "--listen", "127.0.0.1:0", "--upstream", far.Addr().String()))
			inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), false)
			g.metrics() // its connection stays open
			cause := "over a limit"
			if lowered {
				cause = "cannot accept"
				kit.Check(t, unix.Prlimit(g.cmd.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: 64}, nil))
			}
			var crowd []net.Conn
			for range 100 {
				if conn, err := net.Dial("tcp", g.listen); err == nil {
					crowd = append(crowd, conn)
				}
			}
			kit.Eventually(t, "the log says "+cause, func() bool { return strings.Contains(g.log(), cause) })
			inside.Tell(outside, kit.Ping(1))

			for _, conn := range crowd {
				conn.Close()
			}
			kit.Check(t, unix.Prlimit(g.cmd.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 64, Max: 64}, nil))
			kit.Check(t, far.SetDeadline(time.Time{}))
			go func() {
				for conn, err := far.Accept(); err == nil; conn, err = far.Accept() {
					go func() { _, _ = io.Copy(conn, conn); conn.Close() }()
				}
			}()
			kit.Eventually(t, "a new connection is carried", func() bool {
				conn, err := net.Dial("tcp", g.listen)
				if err != nil {
					return false
				}
				defer conn.Close()
				_, _ = conn.Write([]byte("x"))
				n, _ := conn.Read(make([]byte, 1))
				return n == 1
			})
			if lines := strings.Count(g.log(), "\n"); lines > 60 {
				t.Errorf("%d lines of log", lines)
			}
		})
	}
}
