package demo

import (
	"fmt"
	"math/rand/v2"
	"time"
)

// The demo's size. The proxy's clock moves by Pace with each search, so that the
// default settling time and lifetime apply without the wait.
const (
	Neighbors = 3
	Searches  = 1200
	Pace      = 200 * time.Millisecond
)

// A search is a query that an outside neighbor relays to the inside servent.
type search struct {
	from int
	text string
	ttl  uint8
}

// A script is who shares what, and who searches for what. It is always the same.
type script struct {
	files    [Neighbors + 1][]string // the last are the inside servent's
	searches []search
}

func newScript() (s script) {
	random := rand.New(rand.NewPCG(6346, 1))
	var titles []string
	for _, first := range []string{"river", "paper", "copper", "harbor", "garden", "winter", "amber", "silent", "purple", "mountain"} {
		for _, second := range []string{"song", "kite", "bell", "light", "waltz", "echo", "lantern", "orchard", "whistle", "marble"} {
			titles = append(titles, first+" "+second)
		}
	}
	for _, title := range titles {
		for holder := range s.files {
			for track := range random.IntN(4) {
				s.files[holder] = append(s.files[holder], fmt.Sprintf("%s %02d.ogg", title, track+1))
			}
		}
	}
	popularity := rand.NewZipf(random, 1.1, 1, uint64(len(titles)-1))
	for range Searches {
		q := search{from: random.IntN(Neighbors), text: titles[popularity.Uint64()], ttl: 3}
		if random.IntN(2) == 0 {
			q.ttl = 1 // on its last hop, as about half of real queries are
		}
		s.searches = append(s.searches, q)
	}
	return s
}
