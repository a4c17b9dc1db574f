package engine

import (
	"hash/maphash"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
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
type Result = searches.Result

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

// resultsOf returns the results of a cached hit. They are valid until the next call.
func (e *Engine) resultsOf(hit cachetable.Hit) []Result {
	e.results = e.results[:0]
	if parsed, err := gnutella.ParseHit(hit.Payload); err == nil {
		e.results = appendResults(e.results, parsed)
	}
	return e.results
}
