package engine

import (
	"math"
	"net/netip"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
)

// Outcome is what the cache made of a query.
type Outcome uint8

// The outcomes from OutOfBand on are the reasons to bypass the cache.
const (
	Unseen    Outcome = iota // not a query, or not in a cached direction
	CacheHit                 // answered from the cache
	Miss                     // forwarded for want of an answer
	Duplicate                // dropped: the cache or the neighbor has had its MUID
	Withheld                 // dropped by the policy's routing, or while it was delayed
	Joined                   // waiting for an answer that is still coming, and counted again by what becomes of it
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

func (o Outcome) isForwarded() bool {
	return !o.Saved() && o != Duplicate && o != Withheld && o != Held
}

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
	// Released counts the queries that followed another search, and went out after all.
	Released uint64
	// Comparisons counts the cache's answers that were set against the network's, and
	// Disagreements those that lacked a result.
	Comparisons, Disagreements uint64
	// Results counts those that askers got in a cached direction.
	Results uint64
	// Estimate is nil while there is none. Target is the recall to be kept, or 0.
	Estimate *recall.Estimate
	Target   float64
	Usage    cachetable.Usage
	Left     [cachetable.Removed + 1]uint64
	// Distrusted lists the neighbors whose answers are not cached, since they are new every time.
	Distrusted []netip.AddrPort
}

// CacheHits returns how many queries the cache has answered in place of the neighbor.
func (c *Counters) CacheHits() uint64 { return c.Outcomes[CacheHit] }

// Misses returns how many it has considered, and forwarded.
func (c *Counters) Misses() uint64 { return c.Outcomes[Miss] + c.Outcomes[Rechecked] }

// EstimatedRecall returns the cache's estimate of the share of results that it has kept, or nil if
// it has none.
func (c *Counters) EstimatedRecall() *float64 {
	if c.Estimate == nil {
		return nil
	}
	return new(c.Estimate.Total.Recall())
}

// A relayCost is, in reverse mode, what relaying a query put on the WAN: its frames' size, and
// their [Arrival.Price].
type relayCost struct{ bytes, price uint32 }

// chargeWAN notes a frame that crossed the WAN because the inside servent is
// relaying a query. Answering that query from the cache will save as much.
func (l *Link) chargeWAN(in *Arrival) {
	record := l.inflightAt(Inside, in)
	if record == nil {
		return
	}
	sum := func(a, b uint32) uint32 { return a + min(b, math.MaxUint32-a) }
	record.relays = relayCost{sum(record.relays.bytes, uint32(len(in.Frame))), sum(record.relays.price, in.Price)}
	if en := l.engine.filledEntry(record, in.At); en != nil {
		en.State.relays = record.relays
	}
}

// savedByReply returns what a reply keeps off the WAN, besides the query. For an inside asker that
// is the hits. For an outside one it is what relaying the query would cost.
func (q *query) savedByReply() (saved relayCost) {
	if q.in.From == Outside {
		return q.reply.parts[0].entry.State.relays
	}
	for _, p := range q.reply.parts {
		for _, hit := range p.hits {
			if fastEnough(hit.Payload, q.minSpeed) {
				saved.bytes += uint32(gnutella.HeaderSize + len(hit.Payload))
			}
		}
	}
	return saved
}

// count notes what has become of a query. Unseen is for one that has been counted as a cache hit,
// and has gone out after all.
func (q *query) count(outcome Outcome) {
	if outcome != Unseen {
		q.engine.counters.Outcomes[outcome]++
	}
	switch {
	case outcome.isForwarded():
		q.link.countForwarded(&q.in)
	case !q.delayed:
		q.engine.countSaved(&q.in, q.saved)
	}
}

func (l *Link) countForwarded(in *Arrival) {
	l.engine.counters.Queries.To[in.From.Other()]++
	if in.From == Inside {
		l.chargeWAN(in)
	}
}

// countSaved is for a query that will not go out, and what its reply has saved.
func (e *Engine) countSaved(in *Arrival, saved relayCost) {
	e.counters.WANBytesSaved += uint64(saved.bytes)
	e.counters.RelaysSpared += uint64(saved.price)
	if in.From == Inside {
		e.counters.WANBytesSaved += uint64(len(in.Frame))
	}
}
