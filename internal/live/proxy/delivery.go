package proxy

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

// stallAfter is how long bytes may wait for an end before the engine is told. It is told
// within twice that.
const stallAfter = time.Second

// lookGrid makes many links' looks fall due together. To wake for each alone would add a
// seventh to the CPU of 500 busy links.
const lookGrid = 20 * time.Millisecond

// A delivery watches whether one end of a link takes what is written to it. A write does
// not tell: the kernel accepts many queries for an end that has stopped reading.
type delivery struct {
	conn    *connection
	to      gnutella.End
	watched atomic.Bool   // a look is due; an idle link has none
	begun   atomic.Uint64 // writes
	ended   atomic.Uint64

	mu      sync.Mutex
	since   time.Time // all that was written before then has arrived
	last    look
	stalled bool
}

// A look is how far writing had come at some time.
type look struct {
	at           time.Time
	writes, sent uint64
}

func (d *delivery) beginWrite() {
	if d.begun.Add(1); !d.watched.Load() && d.watched.CompareAndSwap(false, true) {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.since, d.last = d.conn.server.Now(), look{}
		d.lookLater()
	}
}

func (d *delivery) lookLater() {
	time.AfterFunc(stallAfter-time.Duration(time.Now().UnixNano())%lookGrid, d.check)
}

func (d *delivery) endWrite() { d.ended.Add(1) }

func (d *delivery) check() {
	d.mu.Lock()
	defer d.mu.Unlock()
	c := d.conn
	now := look{at: c.server.Now(), writes: d.begun.Load()}
	ended := d.ended.Load()
	delivered, sent, open := progress(c.legs[d.to])
	if now.sent = sent; !open {
		return
	}

	stalled := delivered < d.last.sent || ended < d.last.writes
	if stalled != d.stalled {
		d.stalled = stalled
		c.stall(d.to.Other(), stalled, d.since)
	}
	if !stalled && !d.last.at.IsZero() {
		d.since = d.last.at
	}
	idle := !stalled && delivered == sent && now.writes == d.last.writes
	if d.last = now; idle {
		// A write that began meanwhile has not armed a look of its own.
		if d.watched.Store(false); d.begun.Load() == now.writes || !d.watched.CompareAndSwap(false, true) {
			return
		}
		d.since = now.at
	}
	d.lookLater()
}

// stall tells the engine that one end's frames are not getting through, or are again.
// There can be several causes at once.
func (c *connection) stall(from gnutella.End, stalled bool, since time.Time) {
	c.stallMu.Lock()
	defer c.stallMu.Unlock()
	if stalled {
		c.stalls[from]++
	} else if c.stalls[from]--; c.stalls[from] > 0 {
		return
	}
	_ = c.guard(func() error {
		if c.link != nil {
			c.link.Stall(c.side(from), stalled, since)
		} else {
			c.scored.Stall(c.side(from), stalled, since)
		}
		return nil
	})
}
