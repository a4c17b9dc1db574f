package inline

import (
	"errors"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	sweepEvery = 5 * time.Second
	// ClosedLinkTime is how long a link's packets are still kept from crossing. A closed socket
	// may deliver at up to two minutes between tries, and an end that missed a reset must meet another.
	ClosedLinkTime = 130 * time.Second
	// Held frames need their link until they have been released.
	passedLinkTime = 2 * time.Second
)

// A takenLink is what the process knows of a link beyond the programs' table.
type takenLink struct {
	synSeq  uint32
	sockets [2]*net.TCPConn // by the side of the end that each talks to
	// largestPacket is the size in bytes to which its sockets were limited at the takeover.
	largestPacket int

	// After the takeover, only the router's thread uses these four.
	route   insideRoute
	query   routeQuery // that route answers
	router  *Router    // as it was before that lookup
	movedAt time.Time  // when route last changed

	// interfaces names those that its packets use. takenLinks.mu guards it.
	interfaces [2]string
}

func (l *takenLink) reset() { reset(l.sockets[:]...) }

// takenLinks are the links of which a socket may still be open.
type takenLinks struct {
	mu     sync.Mutex
	byFlow map[flow]*takenLink
	// lastUsed is when a link last used each interface, by name.
	lastUsed map[string]time.Time
}

func (s *takenLinks) get(f flow) *takenLink {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byFlow[f]
}

// noteInterfaces records the interfaces that a link uses. An empty name leaves the earlier one,
// since an interface that has gone may be made again.
func (s *takenLinks) noteInterfaces(l *takenLink, names ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, name := range names {
		if name != "" {
			l.interfaces[i] = name
		}
	}
}

// interfacesInUse names those that a link uses, or has used within ClosedLinkTime.
func (s *takenLinks) interfacesInUse(now time.Time) map[string]bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.byFlow {
		s.markUsed(l, now)
	}
	maps.DeleteFunc(s.lastUsed, func(_ string, at time.Time) bool { return now.Sub(at) > ClosedLinkTime })
	used := map[string]bool{}
	for name := range s.lastUsed {
		used[name] = true
	}
	return used
}

// markUsed needs s.mu.
func (s *takenLinks) markUsed(l *takenLink, now time.Time) {
	for _, name := range l.interfaces {
		s.lastUsed[name] = now
	}
}

func (s *takenLinks) forgetClosed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for f, l := range s.byFlow {
		if !slices.ContainsFunc(l.sockets[:], isOpen) {
			s.markUsed(l, time.Now())
			delete(s.byFlow, f)
		}
	}
}

func isOpen(conn *net.TCPConn) bool {
	raw, err := conn.SyscallConn()
	return err == nil && raw.Control(func(uintptr) {}) == nil
}

// claim marks an offered link as taken, unless the programs have given it up.
func (t *Tap) claim(f flow, l *takenLink) error {
	if err := t.setRoute(f, l.synSeq, l.route.forPrograms()); err != nil {
		return err
	}
	t.taken.mu.Lock()
	defer t.taken.mu.Unlock()
	if err := t.settle(f, l.synSeq, taken); err != nil {
		return err
	}
	t.taken.byFlow[f] = l
	return nil
}

// eachLink visits the links' table in batches, which deletions do not restart.
func eachLink(links *ebpf.Map, visit func(flow, link)) error {
	const batch = 256
	var cursor ebpf.MapBatchCursor
	for flows, values := make([]flow, batch), make([]link, batch); ; {
		n, err := links.BatchLookup(&cursor, flows, values, nil)
		for i := range n {
			visit(flows[i], values[i])
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// eachOpenLink visits the taken links that may still have a socket.
func (t *Tap) eachOpenLink(visit func(flow, link, *takenLink)) error {
	t.taken.mu.Lock()
	none := len(t.taken.byFlow) == 0
	t.taken.mu.Unlock()
	if none {
		return nil // Listing even an empty table visits each of its buckets.
	}
	return eachLink(t.links, func(f flow, l link) {
		if carried := t.taken.get(f); carried != nil && carried.synSeq == l.SYNSeq {
			visit(f, l, carried)
		}
	})
}

// sweep forgets the links that nothing is sent on any more.
func (t *Tap) sweep(now time.Duration) error {
	t.taken.forgetClosed()
	isStale := func(l link) bool {
		if l.State == passed {
			return now-l.ActiveAt > passedLinkTime
		}
		return now-l.ActiveAt > ClosedLinkTime
	}
	return eachLink(t.links, func(f flow, l link) {
		if !isStale(l) {
			return
		}
		t.taken.mu.Lock()
		defer t.taken.mu.Unlock()
		if t.taken.byFlow[f] == nil && t.links.Lookup(&f, &l) == nil && isStale(l) {
			_ = t.links.Delete(&f) // unless a new connection on its ports just did
		}
	})
}

// cutOn resets the taken links that use some of these inside interfaces.
func (t *Tap) cutOn(ifindexes map[int]bool) {
	if len(ifindexes) == 0 {
		return
	}
	err := t.eachOpenLink(func(_ flow, l link, carried *takenLink) {
		if ifindexes[int(l.Path[inside].Ifindex)] || ifindexes[int(l.Route.Ifindex)] {
			carried.reset()
		}
	})
	if err != nil {
		t.CutAll()
	}
}

// CutAll resets every taken link, for when their packets may be crossing directly.
func (t *Tap) CutAll() {
	t.taken.mu.Lock()
	defer t.taken.mu.Unlock()
	for _, l := range t.taken.byFlow {
		l.reset()
	}
}

// awaitLastPackets gives closed sockets a moment to deliver what they still hold.
func (t *Tap) awaitLastPackets() {
	const patience, poll = time.Second, 10 * time.Millisecond
	delivering := func(family uint8) bool {
		var sockets []*netlink.Socket
		_ = t.namespace.do(func() (err error) { sockets, err = netlink.SocketDiagTCP(family); return err }) // if unknown, do not wait
		return slices.ContainsFunc(sockets, func(s *netlink.Socket) bool { return s.WQueue > 0 })
	}
	for began := time.Now(); time.Since(began) < patience && (delivering(unix.AF_INET) || delivering(unix.AF_INET6)); {
		time.Sleep(poll)
	}
}
