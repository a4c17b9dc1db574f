//go:build linux

package main

import (
	"fmt"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/live/servent"
)

// trickle sends single queries over the links in turn, and returns the relay's CPU for each, in
// microseconds. Unlike pace, it can deflate.
func trickle(relay *process, links []link, rate int) float64 {
	var readers sync.WaitGroup
	for _, l := range links {
		readers.Go(func() { receive(l.inside, func(gnutella.Frame) {}) })
		readers.Go(func() { receive(l.outside, func(gnutella.Frame) {}) })
	}
	defer readers.Wait()
	defer closeLinks(links)
	var frame []byte
	var sent uint64
	cpu := relay.cpu()
	for began := time.Now(); time.Since(began) < *lasting; sent++ {
		// Go's own timers would send a millisecond's worth at a time.
		if early := time.Duration(sent)*time.Second/time.Duration(rate) - time.Since(began); early > 0 {
			pause := syscall.NsecToTimespec(int64(early))
			_ = syscall.Nanosleep(&pause, nil)
		}
		frame = pacedQuery(frame, sent, 0)
		check(links[sent%uint64(len(links))].inside.Send(frame))
	}
	return (relay.cpu() - cpu) / float64(sent) * 1e6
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
			cpu[i] = append(cpu[i], trickle(relay, links, *pacedRate))
			relay.stop()
			far.Close()
		}
	}
	fmt.Printf("KiB an idle link, of 500: %v; of 5,000: %v; target: at most 200\n", memory[0], memory[1])
	compare("CPU a frame with 5,000 links, µs", cpu[1], "with 500", cpu[0], "0.8 to 1.2")
}

// manyEntries fills a cache with silence, and then replaces all of it. The miss table is
// small, so that what grows is the entries.
func manyEntries() {
	var charged, resident, cpu [2]series
	for range *rounds {
		for i, n := range []uint64{1_000_000, 10_000_000} {
			far := listen()
			relay := startGateway(far, "--cache-size", "16GiB", "--neighbor-entries", strconv.FormatUint(n, 10), "--miss-table", "1000", "--settle", "0s")
			links := openLinks(1, relay.listen, far, false)
			before := relay.residentKiB()
			ask(links, 0, n)
			spent := -relay.cpu()
			ask(links, n, n)
			spent += relay.cpu()
			stored := relay.status().Runs[0].Stored
			entries := float64(n)
			if float64(stored.Entries) != entries {
				panic(fmt.Sprintf("the cache holds %d entries of %d", stored.Entries, n))
			}
			charged[i], resident[i] = append(charged[i], float64(stored.Bytes)/entries), append(resident[i], (relay.residentKiB()-before)*1024/entries)
			cpu[i] = append(cpu[i], spent/float64(n)*1e6)
			closeLinks(links)
			relay.stop()
			far.Close()
		}
	}
	fmt.Printf("bytes a silent entry, charged: %v; target: at most 200\n", charged[0])
	fmt.Printf("resident, of a million: %v; of ten million: %v; target: at most 300\n", resident[0], resident[1])
	compare("CPU to replace one of ten million, µs", cpu[1], "of a million", cpu[0], "about 1")
}
