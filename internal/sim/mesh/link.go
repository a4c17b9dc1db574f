package mesh

import (
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// The gateway is next to the inside servents, so a link's whole delay is on its outside leg.
const (
	lanDelay       = time.Millisecond
	shortestDelay  = 20 * time.Millisecond
	longestDelay   = 320 * time.Millisecond
	betweenArrival = time.Nanosecond // keeps a link's frames in order
)

// A link is one direction of a connection between two servents.
type link struct {
	from, to *servent
	back     *link
	delay    time.Duration
	closed   bool
	// lastArrival is when the latest frame reaches the far end, and lastAtGateway when the latest
	// from outside reaches the gateway.
	lastArrival, lastAtGateway time.Duration
	// lastAsked is when the receiver last accepted each text on this link.
	lastAsked map[repeatKey]time.Duration

	// These are set only if the link crosses the gateway.
	wan   *gnutella.Deflater
	cache *engine.Link // nil in the run without a cache
}

type repeatKey struct {
	text      int
	ttl, hops uint8
}

func (l *link) crossesGateway() bool { return l.from.side != l.to.side }

// connect returns the direction from the servent that opens the connection, which is the inside
// one if the connection crosses the gateway.
func (w *world) connect(opener, acceptor *servent) *link {
	delay := lanDelay
	if acceptor.side == engine.Outside {
		delay = shortestDelay + time.Duration(w.random.Int64N(int64(longestDelay-shortestDelay)))
	}
	there := &link{from: opener, to: acceptor, delay: delay, lastAsked: map[repeatKey]time.Duration{}}
	back := &link{from: acceptor, to: opener, delay: delay, lastAsked: map[repeatKey]time.Duration{}, back: there}
	there.back = back
	opener.links = append(opener.links, there)
	acceptor.links = append(acceptor.links, back)
	if there.crossesGateway() {
		w.openAtGateway(there)
	}
	return there
}

func (w *world) openAtGateway(outward *link) {
	toSide := [2]*link{engine.Inside: outward.back, engine.Outside: outward}
	var cache *engine.Link
	if w.engine != nil {
		ends := [2]engine.Endpoint{engine.Inside: outward.from.endpoint(), engine.Outside: outward.to.endpoint()}
		ends[engine.Inside].Opened = true
		cache = w.engine.Open(ends, func(to engine.Side, f gnutella.Frame) bool {
			w.leaveGateway(toSide[to], f)
			return true
		})
	}
	for _, l := range toSide {
		l.wan = new(gnutella.Deflater)
		l.cache = cache
		w.sendTable(l, nil)
	}
}

// disconnect loses the frames that are on their way.
func (w *world) disconnect(there *link) {
	for _, l := range []*link{there, there.back} {
		l.closed = true
		l.from.links = slices.DeleteFunc(l.from.links, func(other *link) bool { return other == l })
		if l.to.isLeaf() {
			w.updateTable(l.from, leafFilesDelay)
		}
	}
	if there.cache != nil {
		there.cache.Close(w.clock())
	}
}

// send puts a frame on a link. Nobody changes a frame once it has been sent.
func (w *world) send(l *link, f gnutella.Frame) {
	switch {
	case l.closed:
	case !l.crossesGateway():
		w.deliver(l, f, l.delay)
	case l.from.side == engine.Inside:
		w.reachGateway(l, f)
	default:
		w.countOnWAN(l, f)
		l.lastAtGateway = max(w.now+l.delay, l.lastAtGateway+betweenArrival)
		w.agenda.Add(l.lastAtGateway, func() { w.reachGateway(l, f) })
	}
}

func (w *world) deliver(l *link, f gnutella.Frame, delay time.Duration) {
	l.lastArrival = max(w.now+delay, l.lastArrival+betweenArrival)
	w.agenda.Add(l.lastArrival, func() { w.receive(l, f) })
}

func (w *world) reachGateway(l *link, f gnutella.Frame) {
	if l.closed {
		return
	}
	if l.cache == nil {
		w.leaveGateway(l, f)
		return
	}
	verdict := l.cache.Handle(engine.Arrival{From: l.from.side, Frame: f, At: w.clock()}, nil)
	if verdict.Forward != nil {
		w.leaveGateway(l, verdict.Forward)
	}
	for replies := verdict.Reply; len(replies) > 0; {
		var reply gnutella.Frame
		reply, replies = gnutella.CutFrame(replies)
		w.leaveGateway(l.back, reply)
	}
}

// leaveGateway sends a copy of a frame from the gateway to a link's far end.
func (w *world) leaveGateway(l *link, f gnutella.Frame) {
	f = slices.Clone(f)
	s := w.searches[f.MUID()]
	if s != nil && f.Type() == gnutella.TypeHit {
		s.noteCrossed(filesOf(f), l.to.side)
	}
	if l.to.side == engine.Inside {
		w.deliver(l, f, lanDelay)
		return
	}
	w.countOnWAN(l, f)
	w.deliver(l, f, l.delay)
}

// countOnWAN adds a frame's size on a deflated link that is flushed after each frame.
func (w *world) countOnWAN(l *link, f gnutella.Frame) {
	w.deflated = l.wan.Append(w.deflated[:0], f)
	w.outcome.wanBytes += len(w.deflated)
}
