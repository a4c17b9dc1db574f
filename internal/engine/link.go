package engine

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// An end is a peer on one link.
type end struct {
	policy.Peer
	peer *peer
	// host is the peer's identity without a source port, so that it is the same on all its links.
	host cachetable.Neighbor
	// peerHash and hostHash stand for the two identities in the engine's tables.
	peerHash, hostHash uint64
	announced          netip.AddrPort

	closed  bool // it has said Bye, or will send no more
	stalled bool // its frames are not getting through
	routes  routeTable
	fills   fillList // the queries to it whose hits are being recorded

	// These hold what is made of the end's latest frame. They are used outside the lock, by the
	// one goroutine that handles its frames.
	parser  parser
	results []Result
}

func (n *end) inflightKey(muid gnutella.MUID) cmt.Key {
	return cmt.Key{Neighbor: n.peerHash, MUID: muid}
}

// Link is one Gnutella connection across the gateway. Its two sides may be handled at once, each by
// one goroutine.
type Link struct {
	engine *Engine
	id     uint32
	ends   [2]end
	send   SendFunc

	delayed      []*delayedQuery
	delayedBytes int

	aborted      []abortedList
	needsCleanup atomic.Bool
}

// Neighbor names the servent on one side.
func (l *Link) Neighbor(side Side) cachetable.Neighbor { return l.ends[side].ID }

// isHealthy reports whether frames get through in both directions.
func (l *Link) isHealthy() bool {
	in, out := &l.ends[Inside], &l.ends[Outside]
	return !in.closed && !out.closed && !in.stalled && !out.stalled
}

// A SendFunc takes a frame for one side of a link that is not a reply to that link's latest frame:
// a late hit, a query that had been delayed, or a Push. It is called under the engine's lock from
// any goroutine, so it must only queue a copy. It reports false if there is no room for that.
type SendFunc func(to Side, f gnutella.Frame) (taken bool)

// Open tells the engine of a link whose handshake is done. If send is nil, the link's queries are
// never delayed, and it gets no late hits.
func (e *Engine) Open(ends [2]Endpoint, send SendFunc) *Link {
	l := &Link{engine: e, send: send}
	for side, p := range ends {
		n := &l.ends[side]
		n.Peer = policy.Peer{ID: p.Identity(Side(side)), Servent: p.Servent}
		n.host = p.Host(Side(side))
		n.peerHash = e.hashOf(n.ID)
		n.hostHash = e.hashOf(n.host)
		n.announced = p.Announced
	}
	e.mu.Lock()
	defer e.unlock()
	e.peers.register(l)
	if e.watcher != nil {
		e.guard(func() { e.watcher.Linked(&l.ends[Inside].Peer, &l.ends[Outside].Peer) })
	}
	return l
}

// Verdict is what to do about an arrival.
type Verdict struct {
	// Forward is what goes on to the other side: the frame itself, a rewritten copy that is valid
	// until that side's next arrival, or nil.
	Forward gnutella.Frame
	// Reply is the caller's buffer, with frames for the sender appended.
	Reply   []byte
	Outcome Outcome
	// Delayed says that the engine has kept the query, and may yet give it to the link's SendFunc.
	Delayed bool
	// Wants, unless nil, is the whole verdict: the topics to ask the fleet about. The driver
	// imports what it gets, and hands the query in again without MayWait.
	Wants []string
}

// Handle decides about one frame. It neither changes nor keeps it. A frame that is not
// [gnutella.Frame.Whole] is always forwarded as it is.
func (l *Link) Handle(in Arrival, reply []byte) Verdict {
	v := Verdict{Forward: in.Frame, Reply: reply}
	switch in.Frame.Type() {
	case gnutella.TypeQuery:
		v = l.handleQuery(&in, reply)
	case gnutella.TypeHit:
		if !l.handleHit(&in) {
			v.Forward = nil
		}
	case gnutella.TypeQRP:
		l.handleQRP(&in)
	case gnutella.TypePush:
		l.handlePush(&in)
	case gnutella.TypeBye:
		l.Hangup(in.From, in.At)
	default:
		if in.Frame.StopsSearch() {
			l.handleStop(&in)
		}
	}
	return v
}

// Hangup tells the engine that one side will send no more. Calling it again does nothing.
func (l *Link) Hangup(side Side, now time.Time) {
	// The link's delayed queries must go out before its driver closes it.
	defer l.engine.inBatches(func() bool { return l.flushDelayed(now) })

	e, n := l.engine, &l.ends[side]
	e.mu.Lock()
	defer l.unlock()
	if n.closed {
		return
	}
	n.closed = true
	l.abortFills(now)
	wasLastLink := e.peers.unregister(l, side)
	if wasLastLink {
		l.purge(n, e.table.Disown)
		e.addTombstone(n.ID, now)
		if e.relay != nil && (e.mode.Caches(side.Other()) || e.eavesdropper != nil) {
			e.relay.Left(n.ID)
		}
	}
	if e.watcher != nil && !l.ends[side.Other()].closed {
		e.guard(func() { e.watcher.Unlinked(&l.ends[Inside].Peer, &l.ends[Outside].Peer) })
	}
}

// Stall tells the engine that what one side sends has not been getting through since some time,
// because the other side does not read, or that it does again.
func (l *Link) Stall(side Side, stalled bool, since time.Time) {
	l.engine.mu.Lock()
	defer l.unlock()
	l.ends[side].stalled = stalled
	if stalled {
		l.abortFills(since)
	}
}

// Close hangs up both sides.
func (l *Link) Close(now time.Time) {
	l.Hangup(Inside, now)
	l.Hangup(Outside, now)
}

// purge removes a neighbor's answers in one of the table's ways, if the rules ask for that.
func (l *Link) purge(neighbor *end, remove func(cachetable.Neighbor) (needsSweep bool)) {
	if !l.engine.rules.Purge {
		return
	}
	needsSweep := remove(neighbor.ID)
	if needsSweep {
		l.needsCleanup.Store(true)
	}
}

// unlock releases the engine's lock, and then does the cleanup that the link has made necessary.
func (l *Link) unlock() {
	l.engine.unlock()
	if !l.engine.manualCleanup {
		l.Cleanup()
	}
}

// Cleanup finishes what a hangup, a stall or a purge has begun. That takes time in proportion to
// the cache, so it goes in batches, and only the link that caused it waits.
func (l *Link) Cleanup() {
	if !l.needsCleanup.Load() {
		return
	}
	l.engine.inBatches(func() bool {
		more := l.abortSomeFills() || l.engine.table.Sweep() || len(l.engine.brokenSets) > 0
		l.needsCleanup.Store(more)
		return more
	})
}
