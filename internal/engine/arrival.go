package engine

import (
	"hash/maphash"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

// Arrival is a frame that has reached the gateway.
type Arrival struct {
	From  Side
	Frame gnutella.Frame
	At    time.Time
	// SenderBusy says that no reply can be sent to the frame's sender now.
	SenderBusy bool
	// Partial says that the hits to come for this query are not its whole answer.
	// Only a driver that replays the past can know that.
	Partial bool
	// MayWait says that the driver can ask a fleet before a query is forwarded.
	MayWait bool
	// Price is what a frame like this would take on the WAN if its search were repeated. It only
	// feeds [Counters.RelaysSpared].
	Price uint32

	hit     heard
	parsed  gnutella.Hit
	results []Result
}

// heard is what a hit has turned out to be.
type heard uint8

const (
	unread heard = iota
	malformed
	bound // to its query
	replayable
)

// A Result names one file at one provider, however hits group or describe it.
type Result uint64

var resultSeed = maphash.MakeSeed()

// Read does the work that depends on a hit's content, and returns its results, in room if
// that is large enough. A hit that is malformed or not whole has none. [Link.Handle] reads
// a hit too, before it takes a lock, so only a driver with a lock of its own need call this.
func (in *Arrival) Read(room []Result) []Result {
	f := in.Frame
	if in.hit != unread || f.Type() != gnutella.TypeHit {
		return room
	}
	var err error
	if in.parsed, err = gnutella.ParseHit(f.Payload()); err != nil || !f.Whole() {
		in.hit = malformed
		return room[:0]
	}
	if in.hit = bound; in.parsed.Replayable() {
		in.hit = replayable
	}
	in.results = appendResults(room[:0], in.parsed)
	return in.results
}

func appendResults(dst []Result, hit gnutella.Hit) []Result {
	addr := hit.Provider.Addr().As4()
	provider := maphash.Bytes(resultSeed, hit.ServentID[:]) + maphash.Bytes(resultSeed, addr[:]) + uint64(hit.Provider.Port())
	for r := range hit.Results {
		dst = append(dst, Result(maphash.Comparable(resultSeed, [3]uint64{provider, maphash.Bytes(resultSeed, r.Name), uint64(r.Size)})))
	}
	return dst
}

// results is a sorted set.
type results []Result

func (set results) with(more []Result) results {
	for _, r := range more {
		if at, found := slices.BinarySearch(set, r); !found {
			set = slices.Insert(set, at, r)
		}
	}
	return set
}

// lacks counts those of some results that are not in the set.
func (set results) lacks(some []Result) (n int) {
	for _, r := range some {
		if _, found := slices.BinarySearch(set, r); !found {
			n++
		}
	}
	return n
}
