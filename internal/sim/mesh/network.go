// Package mesh simulates a Gnutella network that reacts to a cache at its gateway.
//
// A recording cannot show what a cache really does, because a network answers a search as a whole:
// when one copy of a query is answered from the cache, the other copies reach other hosts. So
// [Play] runs the same searches on the same network twice, without a cache and with the real
// engine, and [Compare] sets the two runs against each other.
//
// network.go lists the networks. world.go builds one and scripts what happens to it, servent.go
// routes its messages by the QRP tables of tables.go, and link.go carries them, through the engine
// where a link crosses the gateway. outcome.go keeps the score.
package mesh

import "time"

// A Network is a model network with its load.
type Network struct {
	// Name is used in the names of figures, and Title is for readers.
	Name, Title string

	ultrapeers int // outside
	degree     int // links that each outside ultrapeer opens to others
	// The inside servents have links to outside ultrapeers. An inside ultrapeer has leaves of its
	// own, which make its searches.
	insideUltrapeers, insideLeaves int
	insideLinks                    int  // of each inside servent
	sameNeighbors                  bool // all inside servents link to the same outside ultrapeers
	spammer                        bool // one more neighbor makes up results for every query

	insideRate, outsideRate float64 // searches a second
	ttl                     uint8   // with which a search begins
	length                  float64 // of a run, relative to the time that is asked for
	querying                querying
	patience                time.Duration // after which a leaf stops its search, on average; zero for never

	insideFiles float64 // share of files that inside servents have
	slowShare   float64 // share of providers that answer late
	// These are mean times, and zero means for ever.
	fileStay, linkStay, hostStay time.Duration
}

// querying is how an ultrapeer asks its neighbors for one of its leaves (dynamic querying). With
// the zero value it asks them all at once.
type querying struct {
	firstRound      int           // neighbors that are asked at once
	pause, interval time.Duration // after the first round, and between later neighbors
	enough          int           // results after which it asks no more
}

// Churns reports whether the files that a search can find change during a run.
func (n Network) Churns() bool { return n.fileStay > 0 || n.linkStay > 0 || n.hostStay > 0 }

// These hold in every network.
const (
	texts          = 300
	popularitySkew = 0.8 // of a text, in both searches and files
	files          = 670 // of which the most popular text has about 60

	leavesInside  = 30 // of each inside ultrapeer
	leavesOutside = 2  // of each outside ultrapeer
)

// gtkQuerying is gtk-gnutella's pace.
var gtkQuerying = querying{firstRound: 3, pause: 15600 * time.Millisecond, interval: 3700 * time.Millisecond, enough: 150}

// Networks are fixed, so that figures from different versions of the engine can be compared.
var Networks = []Network{
	vary("flooding", "An ultrapeer floods its leaves' searches", func(n *Network) { n.degree = 4 }),
	vary("dynamic", "It asks neighbors in turn, until it has 20 results", func(n *Network) {
		n.querying = querying{firstRound: 1, pause: gtkQuerying.interval, interval: gtkQuerying.interval, enough: 20}
		n.insideLinks = 8
		n.ttl = 3
		n.degree = 3
	}),
	vary("late", "A fifth of providers answer 12 to 30 s late", func(n *Network) { n.slowShare = 0.2 }),
	vary("shared_hub", "Two inside ultrapeers share a neighbor, and have files", func(n *Network) {
		n.insideUltrapeers = 2
		n.insideLinks = 1
		n.sameNeighbors = true
		n.insideFiles = 0.2
	}),
	vary("relaying", "It also relays outside searches", func(n *Network) {
		n.outsideRate = 1
		n.degree = 3
		n.ttl = 3
		n.insideLinks = 6
	}),
	vary("file_churn", "Files stay for an hour on average", func(n *Network) {
		n.fileStay = time.Hour
		n.insideRate = 1
		n.degree = 3
	}),
	vary("sparse", "A large, sparse network; nearly all searches are relayed", func(n *Network) {
		n.ultrapeers = 600
		n.outsideRate = 20
		n.ttl = 3
		n.insideLinks = 4
		n.length = 0.5
	}),
	vary("closing", "Links close, and hosts come and go", func(n *Network) {
		n.linkStay = 20 * time.Minute
		n.hostStay = time.Hour
		n.insideRate = 1
		n.outsideRate = 0.2
	}),
	vary("leaves", "Inside leaves of outside ultrapeers, which stop their searches", func(n *Network) {
		n.insideUltrapeers = 0
		n.insideLeaves = 20
		n.sameNeighbors = true
		n.querying = gtkQuerying
		n.patience = time.Minute
		n.insideFiles = 0.1
		n.outsideRate = 0.5
	}),
	vary("spammer", "One neighbor makes up results for every query", func(n *Network) {
		n.spammer = true
		n.fileStay = time.Hour
	}),
	vary("providers", "The inside has many files, and outsiders search for them", func(n *Network) {
		n.insideFiles = 0.3
		n.outsideRate = 1
	}),
}

func vary(name, title string, change func(*Network)) Network {
	n := Network{
		Name: name, Title: title,
		ultrapeers: 60, degree: 2, insideUltrapeers: 1, insideLinks: 3,
		insideRate: 0.2, ttl: 4, length: 1,
	}
	change(&n)
	return n
}
