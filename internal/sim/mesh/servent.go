package mesh

import (
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/sim/draw"
)

// An ultrapeer drops a query whose text it has had on the same link within these times, as
// gtk-gnutella does. From another ultrapeer, the TTL and the hops must be the same too.
const (
	leafRepeatTime      = 1700 * time.Second
	ultrapeerRepeatTime = 7500 * time.Millisecond
)

// A servent is an ultrapeer or a leaf.
type servent struct {
	id    uint64
	side  engine.Side
	role  gnutella.Role
	links []*link // from it
	files []file
	spams bool
	// lateBy is how long it takes to answer.
	lateBy time.Duration
	routing
}

// A search is one MUID, with what each servent remembers of it.
type search struct {
	muid   gnutella.MUID
	text   int
	routes map[*servent]*route
	*record
}

// A route is what one servent remembers of a search.
type route struct {
	back    *link // by which the first copy came; nil at the searcher
	ttl     uint8 // the highest that it has seen
	results int   // that it has passed back
	stopped bool
}

func (w *world) newServent(side engine.Side, role gnutella.Role) *servent {
	const soonest, spread = 12 * time.Second, 18 * time.Second
	s := &servent{id: uint64(len(w.servents) + 1), side: side, role: role}
	w.servents = append(w.servents, s)
	if w.random.Float64() < w.slowShare {
		s.lateBy = soonest + time.Duration(w.random.Int64N(int64(spread)))
	}
	return s
}

func (s *servent) isLeaf() bool { return s.role == gnutella.RoleLeaf }

func (s *servent) isLinkedTo(other *servent) bool {
	return slices.ContainsFunc(s.links, func(l *link) bool { return l.to == other })
}

// receive handles a frame at the far end of a link.
func (w *world) receive(l *link, f gnutella.Frame) {
	if l.closed || f.Type() == gnutella.TypeQRP {
		return // Routing reads the sender's published table directly.
	}
	s := w.searches[f.MUID()]
	if s == nil {
		return
	}
	r := s.routes[l.to]
	switch {
	case f.Type() == gnutella.TypeQuery:
		w.receiveQuery(l, s, f)
	case r == nil:
	case f.Type() == gnutella.TypeHit:
		w.receiveHit(l.to, s, r, f)
	case f.StopsSearch() && r.back == l.back:
		r.stopped = true
	}
}

// receiveQuery answers a MUID once. A later copy with a higher TTL is relayed, but not answered.
func (w *world) receiveQuery(l *link, s *search, query gnutella.Frame) {
	receiver := l.to
	r := s.routes[receiver]
	isFirst := r == nil
	if isFirst {
		r = &route{back: l.back}
		s.routes[receiver] = r
	} else if r.back == nil || query.TTL() <= r.ttl {
		return
	}
	r.ttl = query.TTL()
	if !receiver.isLeaf() && !receiver.spams && w.throttle(l, s, query) {
		return
	}
	relayed := relay(query)
	if isFirst {
		w.answer(receiver, s, query, l.back)
		w.handToLeaves(receiver, s, relayed, l.back)
	}
	if !receiver.isLeaf() && relayed.TTL() > 0 {
		w.askNeighbors(l, s, r, relayed)
	}
}

// throttle notes a query's text, and reports whether the query is a repeat that must be dropped.
func (w *world) throttle(l *link, s *search, query gnutella.Frame) (drop bool) {
	key := repeatKey{s.text, query.TTL(), query.Hops()}
	window := ultrapeerRepeatTime
	if l.from.isLeaf() {
		window = leafRepeatTime
	}
	last, seen := l.lastAsked[key]
	if seen && w.now-last < window {
		return true
	}
	l.lastAsked[key] = w.now
	return false
}

// handToLeaves passes a query to the leaves whose tables match it, even if its TTL is spent.
func (w *world) handToLeaves(ultrapeer *servent, s *search, query gnutella.Frame, except *link) {
	for _, l := range ultrapeer.links {
		if l != except && l.to.isLeaf() && l.to.mayHave(s.text) {
			w.send(l, gnutella.AppendFrame(nil, s.muid, gnutella.TypeQuery, max(query.TTL(), 1), query.Hops(), query.Payload()))
		}
	}
}

// askNeighbors relays a query to the other ultrapeers. A leaf's search may be paced.
func (w *world) askNeighbors(arrival *link, s *search, r *route, query gnutella.Frame) {
	pace := w.querying
	isPaced := arrival.from.isLeaf() && pace.firstRound > 0
	turn := 0
	for _, l := range arrival.to.links {
		if l == arrival.back || l.to.isLeaf() {
			continue
		}
		if query.TTL() == 1 && !l.to.mayHave(s.text) {
			continue // The last hop is routed by QRP.
		}
		turn++
		if !isPaced || turn <= pace.firstRound {
			w.send(l, query)
			continue
		}
		w.after(pace.pause+time.Duration(turn-pace.firstRound-1)*pace.interval, func() {
			if !r.stopped && r.results < pace.enough {
				w.send(l, query)
			}
		})
	}
}

func (w *world) answer(provider *servent, s *search, query gnutella.Frame, back *link) {
	const spamResults = 10
	var found []file
	for _, f := range provider.files {
		if f.text == s.text {
			found = append(found, f)
		}
	}
	if provider.spams {
		for i := range uint64(spamResults) {
			found = append(found, file{id: firstSpam | fileID(draw.Mix(uint64(s.began), i)), text: s.text})
		}
	}
	if len(found) > 0 {
		hit := hitFrame(provider, query, found)
		w.after(provider.lateBy, func() { w.send(back, hit) })
	}
}

// receiveHit passes a hit back along the path of the search's first copy.
func (w *world) receiveHit(receiver *servent, s *search, r *route, hit gnutella.Frame) {
	switch {
	case r.stopped:
	case r.back == nil:
		if !isFrom(receiver, hit) { // A servent rejects a hit that bears its own id.
			s.noteReceived(filesOf(hit), w.now)
		}
	case hit.TTL() > 1:
		r.results += int(hit.Payload()[0])
		w.send(r.back, relay(hit))
	}
}
