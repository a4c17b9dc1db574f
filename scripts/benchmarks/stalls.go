//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/live/admin"
)

// stalls measures how long a link waits while the gateway works through a full cache.
func stalls() {
	for _, scale := range []int{1, 10} {
		if *onlyScale != 0 && scale != *onlyScale {
			continue
		}
		names := policies.Names()
		if scale > 1 {
			names = []string{"gateway", "locaware"} // the least and the most work under a lock
		}
		fmt.Printf("Longest stall of a bystander in ms, at %d times the default size; target at the default: at most 20\n", scale)
		for _, policy := range names {
			fmt.Printf("  %-16s%s, %s\n", policy, stallsUnder(scale, true, "--policy", policy), leavingUnder(scale, "--policy", policy))
		}
		if scale == 1 {
			fmt.Printf("  %-16s%s, %s\n", "gateway, shadow", stallsUnder(scale, false, "--shadow"), leavingUnder(scale, "--shadow"))
		}
	}
}

// A stallRig is a gateway with one big neighbor, and a bystander's link.
type stallRig struct {
	*process
	big, bystander link
	config         string
	searches       uint64
	scale          int
}

func newStallRig(scale int, far net.Listener, flags ...string) *stallRig {
	r := &stallRig{config: filepath.Join(*work, "stalls.toml"), scale: scale}
	r.configure(1)
	r.process = startGateway(far, append(flags, "--config", r.config, "--settle", "100ms", "--lifetime", "1h")...)
	return r
}

func stallsUnder(scale int, sharing bool, flags ...string) string {
	far := listen()
	defer far.Close()
	var store *process
	if sharing {
		store = startRedis()
		check(store.cmd.Process.Signal(syscall.SIGSTOP)) // until the harvest
		defer store.stop()
		flags = append(flags, "--store", "redis://"+store.listen)
	}
	r := newStallRig(scale, far, append(flags, "--mode", "forward")...)
	defer r.stop()
	// Both links go to one address, so they meet at one lock even where there are shards.
	links := openLinks(2, r.listen, far, false)
	defer closeLinks(links)
	r.big, r.bystander = links[0], links[1]

	var results []string
	measure := func(name string, operation func()) {
		results = append(results, fmt.Sprintf("%s %.1f", name, r.longestStall(operation).Seconds()*1e3))
	}
	measure("idle", func() { time.Sleep(time.Second) })
	measure("filling", r.fill)
	measure("hostile hit", r.hostileHits)
	measure("find", func() { r.get("/api/find?min_size=1") })
	measure("list", func() { r.get("/api/cache?limit=10000") })
	if sharing {
		measure("harvest", func() {
			check(store.cmd.Process.Signal(syscall.SIGCONT))
			await("the harvest", func() bool { return r.status().Store.Events["published"] >= 10_000 })
		})
		store.stop()
		await("the store's loss", func() bool { return !r.status().Store.Up })
	}
	measure("lower limit", func() { r.configure(0.8); r.reload(func(s admin.Status) bool { return r.share(s) <= 0.8 }) })
	measure("QRP change", func() {
		check(r.big.outside.Send(gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeQRP, 1, 0, []byte{0, 0, 0, 1, 0, 7})))
		must(r.big.inside.Receive())
		r.awaitEmpty()
	})
	r.fill()
	measure("purge", func() {
		must(admin.Client{Address: r.admin}.Purge(context.Background(), engine.Filter{Provider: "0.0.0.0"}))
	})
	return strings.Join(results, ", ")
}

// leavingUnder needs the big neighbor to be another than the bystander's, which in reverse
// mode it is. Under a policy that has shards, the two then seldom share a lock.
func leavingUnder(scale int, flags ...string) string {
	far := listen()
	defer far.Close()
	r := newStallRig(scale, far, append(flags, "--mode", "reverse")...)
	defer r.stop()
	r.big, r.bystander = reversed(r.listen, "127.0.0.2", far), reversed(r.listen, "127.0.0.3", far)
	defer closeLinks([]link{r.bystander})
	r.fill()
	return fmt.Sprintf("leaving %.1f", r.longestStall(func() { closeLinks([]link{r.big}); r.awaitEmpty() }).Seconds()*1e3)
}

// reversed returns a link from an address of its own, whose asker is the outside end.
func reversed(through, from string, far net.Listener) link {
	client := must((&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).Dial("tcp", through))
	l := shake(client, far, false)
	return link{l.outside, l.inside}
}

func (r *stallRig) limits() (hits, bytes float64) {
	return 350_000 * float64(r.scale), 256 << 20 * float64(r.scale)
}

func (r *stallRig) configure(share float64) {
	hits, bytes := r.limits()
	check(os.WriteFile(r.config, fmt.Appendf(nil, "cache-hits = %.0f\ncache-size = '%.0f'\nneighbor-entries = %d\nindex-size = %d\n",
		hits*share, bytes*share, 200_000*r.scale, 100_000*r.scale), 0o600))
}

// share is how full the cache is.
func (r *stallRig) share(s admin.Status) float64 {
	hits, bytes := r.limits()
	return max(float64(s.Runs[0].Stored.Hits)/hits, float64(s.Runs[0].Stored.Bytes)/bytes)
}

func (r *stallRig) reload(done func(admin.Status) bool) {
	check(r.cmd.Process.Signal(syscall.SIGHUP))
	await("the reload", func() bool { return done(r.status()) })
}

func (r *stallRig) awaitEmpty() {
	await("the purge", func() bool { return r.status().Runs[0].Stored.Hits == 0 })
}

func (r *stallRig) get(path string) {
	response, err := http.Get("http://" + r.admin + path)
	check(err)
	defer response.Body.Close()
	if must(io.Copy(io.Discard, response.Body)); response.StatusCode != http.StatusOK {
		panic(path + ": " + response.Status)
	}
}

// fill teaches answers of two hits, each with a name of its own, until some are evicted.
func (r *stallRig) fill() {
	const each = 500
	evicted := func() uint64 { return r.status().Runs[0].Removed["evicted"] }
	for before := evicted(); r.searches%(10*each) != 0 || evicted() == before; {
		var queries, hits []byte
		for range each {
			r.searches++
			m := muid(r.searches, 2)
			queries = appendQuery(queries, m, r.searches)
			for part := range uint64(2) {
				name := strconv.AppendUint([]byte("the river song part"), 2*r.searches+part, 10)
				file := gnutella.Result{Size: uint32(r.searches * 7919), Name: name, Extensions: filler(100)}
				hits = gnutella.AppendFrame(hits, m, gnutella.TypeHit, 3, 0, gnutella.AppendHit(nil, gnutella.Hit{}, []gnutella.Result{file}))
			}
		}
		r.cross(queries, each, hits, 2*each)
	}
}

func (r *stallRig) cross(queries []byte, n int, hits []byte, m int) {
	var sending sync.WaitGroup
	sending.Go(func() { check(r.big.inside.Send(queries)) })
	for range n {
		must(r.big.outside.Receive())
	}
	sending.Go(func() { check(r.big.outside.Send(hits)) })
	for range m {
		must(r.big.inside.Receive())
	}
	sending.Wait()
}

// hostileHits have a trailer of 16,000 chains of extensions, each of which fails at the end.
func (r *stallRig) hostileHits() {
	payload := gnutella.AppendHit(nil, gnutella.Hit{}, nil)
	payload = slices.Insert(payload, len(payload)-16, []byte("GTKG\x00"+strings.Repeat("\x01\x58\x41\xC3", 16_000))...)
	for n := range uint64(100) {
		m := muid(n, 3)
		r.cross(appendQuery(nil, m, 1<<50+n), 1, gnutella.AppendFrame(nil, m, gnutella.TypeHit, 3, 0, payload), 1)
	}
}

// longestStall has the bystander send a query each millisecond, and times each across.
func (r *stallRig) longestStall(operation func()) (longest time.Duration) {
	done := make(chan struct{})
	go func() { defer close(done); operation() }()
	for {
		began := time.Now()
		// Out of band, so that it takes the lock but is always forwarded, and never waits for the store.
		query := appendQuery(nil, muid(uint64(began.UnixNano()), 4), 0)
		gnutella.Frame(query).Payload()[0] |= 0x04
		check(r.bystander.inside.Send(query))
		must(r.bystander.outside.Receive())
		longest = max(longest, time.Since(began))
		select {
		case <-done:
			return longest
		case <-time.After(time.Millisecond):
		}
	}
}
