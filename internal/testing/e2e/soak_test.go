//go:build linux

package e2e

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/live/servent"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

var (
	soakMethod = flag.String("soak.method", "inline", "how BenchmarkSoak intercepts, or upstream")
	soakLinks  = flag.Int("soak.links", 2000, "links open at once in BenchmarkSoak")
	soakTime   = flag.Duration("soak.time", time.Minute, "how long BenchmarkSoak runs")
)

// soak keeps links coming and going. On each, numbered pings must come back in
// order, and every search must get its hit, from the cache or the neighbor.
func soak(t testing.TB, from *kit.Host, address string, far *net.TCPListener, links int, lasting time.Duration) (opened, frames int64) {
	kit.Check(t, far.SetDeadline(time.Time{}))
	var neighbors, askers sync.WaitGroup
	neighbors.Go(func() {
		for conn, err := far.Accept(); err == nil; conn, err = far.Accept() {
			neighbors.Go(func() { answerAll(conn) })
		}
	})
	var muids, linkCount atomic.Int64
	end := time.Now().Add(lasting)
	for i := range links {
		askers.Go(func() {
			random := rand.New(rand.NewPCG(uint64(i), 0))
			time.Sleep(time.Duration(i) * lasting / time.Duration(8*links))
			for time.Now().Before(end) && !t.Failed() {
				linkCount.Add(1)
				if err := visit(from, address, random, &muids, lasting/50); err != nil {
					t.Error(err)
				}
			}
		})
	}
	askers.Wait()
	kit.Check(t, far.SetDeadline(time.Now()))
	neighbors.Wait()
	return linkCount.Load(), 4 * muids.Load()
}

// answerAll echoes pings and answers queries. It deflates if the greeting offers it.
func answerAll(conn net.Conn) {
	defer conn.Close()
	greeting := make([]byte, 1024)
	n, _ := conn.Read(greeting)
	link, err := servent.Handshake(replayed{conn, io.MultiReader(bytes.NewReader(greeting[:n]), conn)}, gnutella.Server, bytes.Contains(greeting, []byte("deflate")))
	for err == nil {
		var f gnutella.Frame
		if f, err = link.Receive(); err != nil {
			return
		}
		if query, failed := gnutella.ParseQuery(f.Payload()); failed == nil {
			muid := f.MUID()
			f = kit.Hit(0, string(query.Text))
			copy(f, muid[:])
		}
		err = link.Send(f)
	}
}

type replayed struct {
	net.Conn
	from io.Reader
}

func (r replayed) Read(p []byte) (int, error) { return r.from.Read(p) }

func visit(from *kit.Host, address string, random *rand.Rand, muids *atomic.Int64, pause time.Duration) error {
	conn, err := from.Connect(&net.Dialer{}, address)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(kit.Patience + 20*pause))
	link, err := servent.Handshake(conn, gnutella.Client, random.IntN(2) == 0)
	if err != nil {
		return err
	}
	for range 1 + random.IntN(10) {
		var sent []byte
		var pings, hits [][]byte
		for range 1 + random.IntN(4) {
			muid, text := int(muids.Add(1)), fmt.Sprint("song ", random.IntN(500))
			query := kit.Query(muid, text)
			query[18] = 0 // hops, so that no silence is served while the first hit is on its way
			hit := kit.Hit(muid, text)
			sent, pings, hits = append(append(sent, query...), kit.Ping(muid)...), append(pings, kit.Ping(muid)), append(hits, hit)
		}
		if err := cmp.Or(link.Send(sent), expectAll(link, pings, hits)); err != nil {
			return err
		}
		time.Sleep(time.Duration(random.Int64N(int64(2 * pause))))
	}
	_ = conn.(*net.TCPConn).CloseWrite()
	if f, err := link.Receive(); !errors.Is(err, io.EOF) {
		return fmt.Errorf("at the end: %x, %w", f, err)
	}
	return nil
}

// expectAll takes the pings in order, and the hits in any: a cached one overtakes.
func expectAll(link *servent.Link, pings, hits [][]byte) error {
	for len(pings)+len(hits) > 0 {
		f, err := link.Receive()
		if err != nil {
			return fmt.Errorf("with %d frames to come: %w", len(pings)+len(hits), err)
		}
		at := slices.IndexFunc(hits, func(hit []byte) bool {
			return gnutella.Frame(hit).MUID() == f.MUID() && bytes.Equal(gnutella.Frame(hit).Payload(), f.Payload())
		})
		switch {
		case len(pings) > 0 && bytes.Equal(f, pings[0]):
			pings = pings[1:]
		case at >= 0:
			hits = slices.Delete(hits, at, at+1)
		default:
			return fmt.Errorf("changed, repeated or out of order: %x", f)
		}
	}
	return nil
}

// soakAndReturn also waits until the gateway is back where it began.
func soakAndReturn(t testing.TB, method string, links int, lasting time.Duration) (g *gateway, opened, frames int64) {
	var from *kit.Host
	var far *net.TCPListener
	var address string
	if method == "upstream" {
		g, far = relay(t, "--settle", "0s")
		address = g.listen
	} else {
		n := networkFor(t, method)
		n.Gateway.Sh(masquerade + ";" + statefulForward)
		g, from, far = hijack(t, n, "--intercept", method), n.Inside, listenOutside(t, n, kit.OutsideIP)
		address = far.Addr().String()
	}
	goroutines, descriptors := g.metric("gwproxy_go_goroutines"), g.metric("gwproxy_process_open_fds")
	opened, frames = soak(t, from, address, far, links, lasting)
	kit.Eventually(t, "goroutines and descriptors are at their baseline", func() bool {
		return g.metric("gwproxy_go_goroutines") <= goroutines && g.metric("gwproxy_process_open_fds") <= descriptors
	})
	if r := g.stats(); r.Connections.Gnutella != uint64(opened) || r.Runs[0].Cache.Hit == 0 || r.Runs[0].Stored.Bytes != 0 {
		t.Errorf("after %d links: %+v", opened, r)
	}
	return g, opened, frames
}

func TestLinksComingAndGoing(t *testing.T) {
	for _, method := range []string{"inline", "upstream"} {
		t.Run(method, func(t *testing.T) { soakAndReturn(t, method, 50, 2*time.Second) })
	}
}

// BenchmarkSoak is scripts/soak.
func BenchmarkSoak(b *testing.B) {
	g, opened, frames := soakAndReturn(b, *soakMethod, *soakLinks, *soakTime)
	// Leaks are looked for in the live heap, where the allocator's slack does not hide them.
	// What stays there is the program's own, and the miss table.
	const mib, missBytes = 1 << 20, 128
	heapAtRest := 8 + float64(min(g.stats().Runs[0].Cache.Miss, 1<<18))*missBytes/mib
	resident := func() float64 { return g.metric("gwproxy_process_resident_memory_bytes") / mib }
	heap := func() float64 {
		profile, _ := g.get("/debug/pprof/heap?gc=1&debug=1")
		return numberAfter(profile, "# HeapAlloc = ") / mib
	}
	kit.Eventually(b, "memory is given back", func() bool { return resident() < 64+g.peakMemory()/mib/8 })
	if heap() > heapAtRest {
		b.Errorf("the heap holds %.1f MiB", heap())
	}
	b.ReportMetric(heap(), "MiB-heap-after")
	b.ReportMetric(float64(opened), "links")
	b.ReportMetric(float64(frames), "frames")
	b.ReportMetric(g.peakMemory()/mib, "MiB-at-peak")
	b.ReportMetric(resident(), "MiB-after")
	b.ReportMetric(0, "ns/op")
}
