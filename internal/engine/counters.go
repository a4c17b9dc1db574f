package engine

import (
	"math"

	"github.com/gwproxy/gwproxy/cachetable"
)

// Outcome is what the cache made of a query.
type Outcome uint8

// The outcomes from OutOfBand on are the reasons to bypass the cache.
const (
	Unseen    Outcome = iota // not a query, or not in a cached direction
	CacheHit                 // answered from the cache
	Miss                     // forwarded for want of an answer
	Duplicate                // dropped: the cache had answered its MUID
	Withheld                 // dropped by the policy's routing
	Joined                   // answered from the cache while that answer is still coming
	Rechecked                // answered from the cache, and forwarded too
	Held                     // kept back by the policy, and counted again by what then becomes of it

	OutOfBand // its hits travel by UDP
	LastHop   // it goes no further, so caching it saves nothing
	Listing   // it asks for a library, or for what is new
	Unknown   // it is malformed, or has an unknown flag or extension
	Unready   // the link is ending, or cannot take a reply now

	outcomes
)

func (o Outcome) String() string {
	return [...]string{
		"unseen", "hit", "miss", "duplicate", "withheld", "joined", "rechecked", "held",
		"out_of_band", "last_hop", "listing", "unknown", "unready",
	}[o]
}

// Saved reports whether the cache answered in place of the neighbor.
func (o Outcome) Saved() bool { return o == CacheHit || o == Joined }

func (o Outcome) forwarded() bool { return !o.Saved() && o != Duplicate && o != Withheld && o != Held }

// Flow counts one kind of message by the [Side] that it came from or went to.
type Flow struct{ From, To [2]uint64 }

// Counters is an engine's account of itself.
type Counters struct {
	Queries, Hits Flow
	Outcomes      [outcomes]uint64
	// WANBytesSaved counts frames at their uncompressed size.
	WANBytesSaved uint64
	// RelaysSpared adds up the prices of the frames that answering outside askers has spared.
	RelaysSpared uint64
	// Unshared counts answers that found the queue for the fleet full.
	Unshared uint64
	// Released counts joined queries that went out after all.
	Released uint64
	// Undecided counts those that joined an unconfirmed silence and have had nothing from the
	// cache, and JoinedInVain those of them that never will.
	Undecided, JoinedInVain uint64
	// Comparisons counts the cache's answers that were set against the network's, and
	// Disagreements those that lacked a result.
	Comparisons, Disagreements uint64
	// Results counts those that askers got in a cached direction.
	Results uint64
	// Estimate is nil while there is none. Target is the recall to be kept, or 0.
	Estimate *Estimate
	Target   float64
	Usage    cachetable.Usage
	Left     [cachetable.Removed + 1]uint64
}

// CacheHits returns how many queries the cache has answered in place of the neighbor.
func (c *Counters) CacheHits() uint64 { return c.Outcomes[CacheHit] + c.Outcomes[Joined] - c.Undecided }

// EstimatedRecall returns the cache's own estimate since the start, or nil while it has none.
func (c *Counters) EstimatedRecall() *float64 {
	if c.Estimate == nil {
		return nil
	}
	return new(Recall(float64(c.Results), c.Estimate.Lost))
}

// Misses returns how many it has considered, and forwarded.
func (c *Counters) Misses() uint64 { return c.Outcomes[Miss] + c.Outcomes[Rechecked] + c.JoinedInVain }

func (c *Counters) add(other *Counters) {
	sum := func(into, more []uint64) {
		for i, n := range more {
			into[i] += n
		}
	}
	sum(c.Queries.From[:], other.Queries.From[:])
	sum(c.Queries.To[:], other.Queries.To[:])
	sum(c.Hits.From[:], other.Hits.From[:])
	sum(c.Hits.To[:], other.Hits.To[:])
	sum(c.Outcomes[:], other.Outcomes[:])
	sum(c.Left[:], other.Left[:])
	c.WANBytesSaved += other.WANBytesSaved
	c.RelaysSpared += other.RelaysSpared
	c.Unshared += other.Unshared
	c.Undecided += other.Undecided
	c.JoinedInVain += other.JoinedInVain
	c.Released += other.Released
	c.Comparisons += other.Comparisons
	c.Disagreements += other.Disagreements
	c.Results += other.Results
	c.Usage = cachetable.Usage{Entries: c.Usage.Entries + other.Usage.Entries, Hits: c.Usage.Hits + other.Usage.Hits, Bytes: c.Usage.Bytes + other.Usage.Bytes}
}

// A relayCost is, in reverse mode, what relaying a query put on the WAN: its frames' size, and
// their [Arrival.Price].
type relayCost struct{ bytes, price uint32 }

// chargeWAN notes a frame that crossed the WAN because the inside servent is
// relaying a query. Answering that query from the cache will save as much.
func (l *Link) chargeWAN(in *Arrival) {
	m := l.missOf(Inside, in)
	if m == nil {
		return
	}
	sum := func(a, b uint32) uint32 { return a + min(b, math.MaxUint32-a) }
	m.relays = relayCost{sum(m.relays.bytes, uint32(len(in.Frame))), sum(m.relays.price, in.Price)}
	if en := l.ends[Inside].shard.table.Resolve(m.entry, in.At); en != nil && (m.isSource || empty(en)) {
		en.State.relays = m.relays
	}
}

// count notes what has become of a query, once that is settled.
func (l *Link) count(in *Arrival, v *Verdict) {
	to := in.From.Other()
	if v.Outcome == Held {
		return
	}
	if v.Outcome != Unseen {
		l.home.counters.Outcomes[v.Outcome]++
	}
	switch {
	case v.Forward != nil:
		l.home.counters.Queries.To[to]++
		if to == Outside {
			l.chargeWAN(in)
		}
	case to == Outside:
		l.home.counters.WANBytesSaved += uint64(len(in.Frame))
	}
}
