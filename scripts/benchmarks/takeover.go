//go:build linux

package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// takeover times a link's opening, from the connect to the arrival of its first frame, with and
// without the gateway.
func takeover() {
	const links, pause = 300, 5 * time.Millisecond // so that each finds the gateway asleep
	var medians, tails [2]series
	for range *rounds {
		s := &scope{}
		routers := [2]router{newRouter(s, "6346"), newRouter(s, "")}
		for i, r := range routers {
			neighbor := r.Outside.Listen(s, kit.OutsideIP+":6346")
			var times series
			for range links {
				time.Sleep(pause)
				began := time.Now()
				client, server := r.Inside.Dial(s, neighbor.Addr().String()), kit.Accept(s, neighbor)
				kit.Cross(s, client, server, "GNUTELLA CONNECT/0.6\r\n\r\n")
				kit.Cross(s, server, client, "GNUTELLA/0.6 200 OK\r\n\r\n")
				kit.Cross(s, client, server, "GNUTELLA/0.6 200 OK\r\n\r\n"+string(kit.Ping(1)))
				times = append(times, time.Since(began).Seconds()*1e3)
			}
			slices.Sort(times)
			medians[i], tails[i] = append(medians[i], times.median()), append(tails[i], times[links*99/100])
		}
		if status := routers[0].Gateway.Sh(*gwproxy + " status --json"); !strings.Contains(status, fmt.Sprintf(`"taken": %d`, links)) {
			panic("not every link was taken: " + status)
		}
		s.end()
	}
	var added series
	for i := range medians[0] {
		added = append(added, medians[0][i]-medians[1][i])
	}
	fmt.Printf("median ms: %v; plain routing: %v\n    added %v; target: at most 2\n", medians[0], medians[1], added)
	fmt.Printf("p99 ms: %v; plain routing: %v\n", tails[0], tails[1])
}
