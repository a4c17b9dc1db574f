//go:build linux

package main

import (
	"fmt"
)

const (
	pacedLinks = 500
	known      = 1000 // searches that are in the cache
)

// pacedQuery returns the nth of a load in which one in twenty is a repeat. Those have no stamp,
// since a repeat may be made to wait for a pending answer.
func pacedQuery(room []byte, n, stamp uint64) []byte {
	search := known + n
	if n%20 == 0 {
		search, stamp = n/20%known, 0
	}
	return appendQuery(room[:0], muid(known+n, stamp), search)
}

// fill brings a gateway's tables to their full size, as on one that has run a while.
func fill(links []link) { ask(links, 1<<40, 300_000) }

// ask has some new searches cross, and meet silence.
func ask(links []link, from, n uint64) {
	var queries []byte
	for first := from; first < from+n; first += batch {
		queries = queries[:0]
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

// paced compares the relays twice: on one core, which leaves the other to the generator, and
// as they start by default, with a thread for each.
func paced() {
	cores := allowedCores()
	fmt.Printf("%d queries a second on %d links\n", *pacedRate, pacedLinks)
	for _, on := range [][]int{cores[1:2], cores[:2]} {
		var cpu, p50, p99, usual [2]series
		var all [3]distribution
		for round := range *rounds {
			far := listen()
			all[2] = append(all[2], pace(nil, openLinks(pacedLinks, far.Addr().String(), far, false), *pacedRate).delays...)
			for turn := range 2 {
				i := (round + turn) % 2 // neither always goes first
				var relay *process
				onCores(on, func() {
					relay = [...]func() *process{func() *process { return startGateway(far) }, func() *process { return startHAProxy(far, false) }}[i]()
				})
				links := openLinks(pacedLinks, relay.listen, far, false)
				fill(links)
				teach(links[0], known)
				run := pace(relay, links, *pacedRate)
				cpu[i], p99[i], all[i] = append(cpu[i], run.cpu), append(p99[i], run.delays.at(0.99)), append(all[i], run.delays...)
				p50[i], usual[i] = append(p50[i], run.delays.at(0.5)), append(usual[i], run.delays.usually(0.99, max(*pacedRate/10, 1)))
				relay.stop()
			}
			far.Close()
		}
		fmt.Printf("-- the relay on %d of 2 cores\n", len(on))
		for i, name := range []string{"gwproxy", "HAProxy", "no relay"} {
			fmt.Printf("%-8s %v\n", name, all[i])
		}
		compare("CPU a query, µs", cpu[0], "HAProxy", cpu[1], "at most 1")
		compare("p50 time to cross, µs", p50[0], "HAProxy", p50[1], "none")
		compare("p99", p99[0], "HAProxy", p99[1], "at most 1.5")
		compare("p99 of the median tenth of a second", usual[0], "HAProxy", usual[1], "none")
	}
}
