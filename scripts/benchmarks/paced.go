//go:build linux

package main

import (
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/live/servent"
)

const (
	pacedRate = 20_000
	known     = 1000 // searches that are in the cache
)

// pace sends single queries over the links in turn, one in twenty a repeat. It
// returns the relay's CPU a query and the percentiles of the time to cross, in
// microseconds. The relay is nil for direct links.
func pace(relay *process, links []link, rate int) (cpu float64, percentile [100]float64) {
	epoch := time.Now()
	var mu sync.Mutex
	var delays []time.Duration
	var readers sync.WaitGroup
	for _, l := range links {
		readers.Go(func() { receive(l.inside, func(gnutella.Frame) {}) })
		readers.Go(func() {
			receive(l.outside, func(f gnutella.Frame) {
				if stampOf(f) == 0 {
					return
				}
				delay := time.Since(epoch) - time.Duration(stampOf(f))
				mu.Lock()
				defer mu.Unlock()
				delays = append(delays, delay)
			})
		})
	}
	sent, frame := uint64(0), []byte(nil)
	send := func(lasting time.Duration) (queries uint64) {
		for began := time.Now(); time.Since(began) < lasting; queries++ {
			// Go's own timers would send a millisecond's worth at a time.
			if early := time.Duration(queries)*time.Second/time.Duration(rate) - time.Since(began); early > 0 {
				pause := syscall.NsecToTimespec(int64(early))
				_ = syscall.Nanosleep(&pause, nil)
			}
			sent++
			search, stamp := known+sent, uint64(time.Since(epoch))
			if sent%20 == 0 { // not timed, since a repeat may be made to wait for a pending answer
				search, stamp = sent/20%known, 0
			}
			frame = appendQuery(frame[:0], muid(known+sent, stamp), search)
			check(links[sent%uint64(len(links))].inside.Send(frame))
		}
		return queries
	}
	send(*lasting / 2)
	mu.Lock()
	delays = delays[:0]
	mu.Unlock()
	if relay != nil {
		cpu = -relay.cpu()
	}
	queries := send(*lasting)
	if relay != nil {
		cpu += relay.cpu()
	}
	closeLinks(links)
	readers.Wait()
	slices.Sort(delays)
	for i := range percentile {
		percentile[i] = float64(delays[len(delays)*i/100].Microseconds())
	}
	return cpu / float64(queries) * 1e6, percentile
}

// fill brings a gateway's tables to their full size, as on one that has run a while.
func fill(links []link) {
	for first := uint64(1 << 40); first < 1<<40+300_000; first += batch {
		var queries []byte
		l := links[first/batch%uint64(len(links))]
		for search := range uint64(batch) {
			queries = appendQuery(queries, muid(first+search, 0), first+search)
		}
		check(l.inside.Send(queries))
		for range batch {
			must(l.outside.Receive())
		}
	}
}

func paced() {
	var cpu, added [2]series
	for range *rounds {
		far := listen()
		_, direct := pace(nil, openLinks(500, far.Addr().String(), far, false), pacedRate)
		for i, start := range []func() *process{func() *process { return startGateway(far) }, func() *process { return startHAProxy(far, false) }} {
			relay := start()
			links := openLinks(500, relay.listen, far, false)
			fill(links)
			teach(links[0], known)
			spent, delay := pace(relay, links, pacedRate)
			cpu[i], added[i] = append(cpu[i], spent), append(added[i], delay[99]-direct[99])
			relay.stop()
		}
		far.Close()
	}
	compare("CPU a query, µs", cpu[0], "HAProxy", cpu[1], "at most 1.25")
	compare("p99 added latency, µs", added[0], "HAProxy", added[1], "at most 1.5")
}

// manyLinks fills each link's windows in both directions, then lets it idle.
func manyLinks() {
	var cpu, memory [2]series
	for range *rounds {
		for i, n := range []int{500, 5000} {
			far := listen()
			relay := startGateway(far)
			before := relay.residentKiB()
			links := openLinks(n, relay.listen, far, true)
			filling := gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeVendor, 1, 0, filler(40_000))
			for _, l := range links {
				for _, ends := range [][2]*servent.Link{{l.inside, l.outside}, {l.outside, l.inside}} {
					check(ends[0].Send(filling))
					must(ends[1].Receive())
				}
			}
			time.Sleep(time.Second)
			memory[i] = append(memory[i], (relay.residentKiB()-before)/float64(n))
			fill(links)
			spent, _ := pace(relay, links, pacedRate/2)
			cpu[i] = append(cpu[i], spent)
			relay.stop()
			far.Close()
		}
	}
	fmt.Printf("KiB an idle link, of 500: %v; of 5,000: %v; target: at most 200\n", memory[0], memory[1])
	compare("CPU a frame with 5,000 links, µs", cpu[1], "with 500", cpu[0], "0.8 to 1.2")
}
