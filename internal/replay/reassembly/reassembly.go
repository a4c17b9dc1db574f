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
	"github.com/gwproxy/gwproxy/internal/replay/capture"
)

// The bounds. When a table is full, the connection idle the longest gives way.
const (
	MaxFollowed = 2048     // links, and as many other connections whose bytes are wanted
	maxKnown    = 1 << 16  // others: unanswered, ignored or closed
	maxHeld     = 32 << 20 // bytes waiting for earlier ones, in all
	maxHeldEach = 4 << 20  // and in one direction
)

// Ending is why a direction delivers no more.
type Ending uint8

// The endings. A direction ends at a Gap or Snapped only if its stream cannot do without the
// bytes, and the other then goes on.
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
	// Lost says that bytes are missing, which followed those delivered at since. The stream says
	// whether it wants what comes after them.
	Lost(from gnutella.End, why Ending, since time.Time) (more bool)
	// Late says that the other end has had bytes which the capture has yet to show.
	Late(from gnutella.End, since time.Time)
	// End is called once for each direction.
	End(from gnutella.End, why Ending, at time.Time)
}

// Conn describes a connection, from its first payload on.
type Conn struct {
	Client, Server netip.AddrPort
	// Midstream says that no SYN was seen. Client is then whoever spoke first.
	Midstream bool
	// First is the sequence and acknowledgment number of that payload.
	First [2]uint32
	// Heard says which ends have sent any packet.
	Heard [2]bool
	// Conflict says that a link has had different bytes under the same numbers.
	Conflict bool
	// Link is for the stream to set. Other connections cannot crowd a link out.
	Link bool
}

// Address returns one end's.
func (c *Conn) Address(end gnutella.End) netip.AddrPort {
	if end == gnutella.Client {
		return c.Client
	}
	return c.Server
}

// HeardBoth reports whether the capture has both directions.
func (c *Conn) HeardBoth() bool { return c.Heard[gnutella.Client] && c.Heard[gnutella.Server] }

// flow names a connection in both directions.
type flow struct{ low, high netip.AddrPort }

// Assembler follows the connections of one capture.
type Assembler struct {
	open            func(*Conn) Stream
	links, followed *simplelru.LRU[flow, *connection]
	known           *simplelru.LRU[flow, *connection]
	waiting         map[*connection]struct{} // those that hold segments
	held            int
	serial          uint64
	now             time.Time
	swept           time.Time
}

// New returns an assembler that calls open for each connection with a payload.
func New(open func(*Conn) Stream) *Assembler {
	a := &Assembler{open: open, waiting: map[*connection]struct{}{}}
	a.links, _ = simplelru.NewLRU[flow, *connection](MaxFollowed, nil)
	a.followed, _ = simplelru.NewLRU[flow, *connection](MaxFollowed, nil)
	a.known, _ = simplelru.NewLRU[flow, *connection](maxKnown, nil)
	return a
}

// Advance tells the time. Segments do that too, so it is for when none come.
func (a *Assembler) Advance(now time.Time) {
	if due := a.now.Add(reorderWait); len(a.waiting) > 0 && now.After(due) { // not as late as now
		a.now = due
		a.sweep()
	}
	if now.After(a.now) {
		a.now = now
	}
	if a.now.Sub(a.swept) >= sweepEvery {
		a.sweep()
	}
}

// Add takes the next segment, and keeps no reference to it.
func (a *Assembler) Add(s *capture.Segment) {
	a.Advance(s.Time)
	key := flow{s.Src, s.Dst}
	if s.Src.Compare(s.Dst) > 0 {
		key = flow{s.Dst, s.Src}
	}
	c, ok := a.links.Get(key)
	if !ok {
		c, ok = a.followed.Get(key)
	}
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
	// One that is undecided may yet turn out to be a link.
	for _, c := range append(a.followed.Values(), a.links.Values()...) {
		c.finish(Over)
	}
}

// move puts a connection in a table of those whose bytes are wanted.
func (a *Assembler) move(c *connection, from, to *simplelru.LRU[flow, *connection]) {
	if _, idlest, _ := to.GetOldest(); to.Len() == MaxFollowed {
		idlest.finish(Crowded)
	}
	from.Remove(c.key)
	to.Add(c.key, c)
}

// forget keeps only what is needed to know the connection's stragglers.
func (a *Assembler) forget(c *connection) {
	a.links.Remove(c.key)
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
