// Package reassembly turns captured TCP segments back into two streams a
// connection, in bounded memory and on the capture's clock.
//
// gopacket has two such packages. One corrupts a retransmission across the
// sequence wrap. The other follows each direction alone, and so cannot keep an
// answer behind its question.
package reassembly

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/capture"
)

// The bounds. When a table is full, the connection idle the longest gives way.
const (
	MaxFollowed = 2048     // connections whose bytes are wanted
	maxKnown    = 1 << 16  // others: unanswered, ignored or closed
	maxHeld     = 32 << 20 // bytes waiting for earlier ones, in all
	maxHeldEach = 4 << 20  // and in one direction
)

// Ending is why a direction delivers no more.
type Ending uint8

// The endings. After a Gap or Snapped, the other direction goes on.
const (
	Closed  Ending = iota // by FIN or RST, or the ports were used again
	Gap                   // the capture lacks a packet
	Snapped               // the snap length cut a packet short
	Crowded               // more than MaxFollowed were open
	Over                  // the capture ended
)

// Stream receives one connection.
type Stream interface {
	// Data gets the next bytes from one end, and says whether any more are wanted.
	Data(from gnutella.End, p []byte, at time.Time) (more bool)
	// End is called once for each direction.
	End(from gnutella.End, why Ending, at time.Time)
}

// Conn describes a connection at its first payload.
type Conn struct {
	Client, Server netip.AddrPort
	// Midstream says that no SYN was seen. Client is then whoever spoke first.
	Midstream bool
}

// flow names a connection in both directions.
type flow struct{ low, high netip.AddrPort }

// Assembler follows the connections of one capture.
type Assembler struct {
	open     func(Conn) Stream
	followed *simplelru.LRU[flow, *connection]
	known    *simplelru.LRU[flow, *connection]
	waiting  map[*connection]struct{} // those that hold segments
	held     int
	serial   uint64
	now      time.Time
	swept    time.Time
}

// New returns an assembler that calls open for each connection with a payload.
func New(open func(Conn) Stream) *Assembler {
	a := &Assembler{open: open, waiting: map[*connection]struct{}{}}
	a.followed, _ = simplelru.NewLRU[flow, *connection](MaxFollowed, nil)
	a.known, _ = simplelru.NewLRU[flow, *connection](maxKnown, nil)
	return a
}

// Add takes the next segment, and keeps no reference to it.
func (a *Assembler) Add(s *capture.Segment) {
	if s.Time.After(a.now) {
		a.now = s.Time
	}
	if a.now.Sub(a.swept) >= sweepEvery {
		a.sweep()
	}
	key := flow{s.Src, s.Dst}
	if s.Src.Compare(s.Dst) > 0 {
		key = flow{s.Dst, s.Src}
	}
	c, ok := a.followed.Get(key)
	if !ok {
		c, ok = a.known.Get(key)
	}
	if ok && c.supersededBy(s) {
		c.finish(Closed)
		ok = false
	}
	if !ok {
		if !s.SYN && len(s.Payload)+s.Missing == 0 {
			return
		}
		a.serial++
		c = newConnection(a, key, s)
		a.known.Add(key, c)
	}
	c.add(s)
}

// Close ends every connection.
func (a *Assembler) Close() {
	for _, c := range a.followed.Values() {
		c.finish(Over)
	}
}

func (a *Assembler) follow(c *connection) {
	if _, idlest, _ := a.followed.GetOldest(); a.followed.Len() == MaxFollowed {
		idlest.finish(Crowded)
	}
	a.known.Remove(c.key)
	a.followed.Add(c.key, c)
	c.stream = a.open(c.Conn)
}

// forget keeps only what is needed to know the connection's stragglers.
func (a *Assembler) forget(c *connection) {
	a.followed.Remove(c.key)
	a.known.Add(c.key, c)
	delete(a.waiting, c)
}

func (a *Assembler) sweep() {
	a.swept = a.now
	if len(a.waiting) == 0 {
		return
	}
	byAge := func(x, y *connection) int { return cmp.Compare(x.serial, y.serial) }
	for _, c := range slices.SortedFunc(maps.Keys(a.waiting), byAge) {
		c.release(false)
	}
}
