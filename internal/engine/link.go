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
	peer      *peer
	shard     *shard // nil if no query to this side is cached
	name      uint64 // the peer's name in the miss table
	host      uint64 // and its name as a host
	announced netip.AddrPort
	gone      bool                  // it has said Bye or closed
	unheard   bool                  // its frames are not getting through
	hopsAsked [ttlsApart + 1]uint16 // for each TTL, a bit for the hops of each query to it
	routes    routeTable
	taught    chain // the queries to it that are being recorded

	// Room for what is made of its latest frame.
	scratch, inBand []byte
	rewrite         gnutella.Frame
	results         []Result
}

func (n *end) missKey(muid gnutella.MUID) cmt.Key { return cmt.Key{Neighbor: n.name, MUID: muid} }

// Link is one Gnutella connection across the gateway. Its two sides may be
// handled at once, each by one goroutine.
type Link struct {
	engine  *Engine
	id      uint32
	ends    [2]end
	courier Courier
	// home is the first shard to lock, and has the link's counters.
	home, second *shard

	held      []*held
	heldBytes int

	cuts   []cut // still to be followed up
	untidy atomic.Bool
}

// Neighbor names the servent on one side.
func (l *Link) Neighbor(side Side) cachetable.Neighbor { return l.ends[side].ID }

// A Courier takes a frame for one side of a link that is no reply to that link's latest: a
// late hit, a query that had waited, or a Push. It is called under a lock from any goroutine,
// so it must only queue a copy. It reports false if there is no room for that.
type Courier func(to Side, f gnutella.Frame) (taken bool)

// Open tells the engine of a link whose handshake is done. With a nil courier, the link takes
// no part in what needs one.
func (e *Engine) Open(ends [2]Endpoint, courier Courier) *Link {
	l := &Link{engine: e, courier: courier}
	for side, p := range ends {
		n := &l.ends[side]
		n.Peer = policy.Peer{ID: p.Identity(Side(side)), Servent: p.Servent}
		n.name, n.shard = e.name(n.ID), e.shardOf(n.ID)
		n.host, n.announced = e.name(p.Host(Side(side))), p.Announced
		if l.home == nil {
			l.home = n.shard
		} else if n.shard != l.home {
			l.second = n.shard
		}
	}
	l.lock()
	defer l.release()
	e.register(l)
	if e.watcher != nil {
		e.guard(func() { e.watcher.Linked(&l.ends[Inside].Peer, &l.ends[Outside].Peer) })
	}
	return l
}

func (e *Engine) openLink(id uint32) *Link {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.links[id]
}

// Verdict is what to do about an arrival.
type Verdict struct {
	// Forward is what goes on to the other side: the frame itself, a rewritten
	// copy valid until that side's next arrival, or nil.
	Forward gnutella.Frame
	// Reply is the caller's buffer, with frames for the sender appended.
	Reply   []byte
	Outcome Outcome
	// Wants, unless nil, is the whole verdict: the topics to ask the fleet about. The
	// driver imports what it gets, and hands the query in again without MayWait.
	Wants []string
}

// Handle decides about one frame. It neither changes nor keeps it. A frame that
// is not [gnutella.Frame.Whole] is always forwarded as it is.
func (l *Link) Handle(in Arrival, reply []byte) Verdict {
	v := Verdict{Forward: in.Frame, Reply: reply}
	switch in.Frame.Type() {
	case gnutella.TypeQuery:
		l.handleQuery(&in, &v)
	case gnutella.TypeHit:
		l.handleHit(&in, &v)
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

// Hangup tells the engine that one side will send no more. Calling it again
// does nothing.
func (l *Link) Hangup(side Side, now time.Time) {
	e, n := l.engine, &l.ends[side]
	// A query that was waiting on this link must go out before its driver closes it.
	defer l.hurryJoiners(now)
	defer l.wakeAll(now)
	l.lock()
	defer l.unlock(now)
	if n.gone {
		return
	}
	n.gone = true
	l.interrupt(now)
	if e.unregister(l, side) {
		l.purge(n, (*table).Disown, true, now)
		if e.relay != nil && (e.mode.Caches(side.Other()) || e.eavesdropper != nil) {
			e.relay.Left(n.ID)
		}
	}
	if e.watcher != nil && !l.ends[side.Other()].gone {
		e.guard(func() { e.watcher.Unlinked(&l.ends[Inside].Peer, &l.ends[Outside].Peer) })
	}
}

// Stall tells the engine that what one side sends has not been getting through since some
// time, because the other side does not read, or that it does again.
func (l *Link) Stall(side Side, stalled bool, since time.Time) {
	l.lock()
	defer l.unlock(since)
	if l.ends[side].unheard = stalled; stalled {
		l.interrupt(since)
	}
}

// Close hangs up both sides.
func (l *Link) Close(now time.Time) {
	l.Hangup(Inside, now)
	l.Hangup(Outside, now)
}

// Tidy finishes what a hangup, a stall or a purge has begun. That takes time in proportion
// to the cache, so it goes in slices, and only the link that caused it waits.
func (l *Link) Tidy() {
	for first := true; l.untidy.Load(); first = false {
		if !first {
			letOthersIn()
		}
		func() {
			l.lock()
			defer l.release()
			l.untidy.Store(l.followCuts() || l.home.table.Sweep() || l.second != nil && l.second.table.Sweep())
		}()
	}
}
