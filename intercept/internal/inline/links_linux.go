package inline

import (
	"encoding/binary"
	"errors"
	"net"
	"slices"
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
	untakenLinkTime = 2 * time.Second
)

// claim marks an offered link as taken, unless the programs have given it up.
func (t *Tap) claim(o *Offer, client, server *net.TCPConn) error {
	t.linksMu.Lock()
	defer t.linksMu.Unlock()
	err := t.settle(o.flow, o.link, taken)
	if err == nil {
		t.sockets[o.flow] = [2]*net.TCPConn{client, server}
	}
	return err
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

// sweep forgets the links that nothing is sent on any more.
func (t *Tap) sweep(now time.Duration) error {
	t.linksMu.Lock()
	for f, conns := range t.sockets {
		if !slices.ContainsFunc(conns[:], isOpen) {
			delete(t.sockets, f)
		}
	}
	t.linksMu.Unlock()

	isStale := func(l link) bool {
		return now-l.ActiveAt > ClosedLinkTime || l.State != taken && now-l.ActiveAt > untakenLinkTime
	}
	return eachLink(t.links, func(f flow, l link) {
		if !isStale(l) {
			return
		}
		t.linksMu.Lock()
		defer t.linksMu.Unlock()
		_, open := t.sockets[f]
		if !open && t.links.Lookup(&f, &l) == nil && isStale(l) {
			_ = t.links.Delete(&f) // unless a new connection on its ports just did
		}
	})
}

func isOpen(conn *net.TCPConn) bool {
	raw, err := conn.SyscallConn()
	return err == nil && raw.Control(func(uintptr) {}) == nil
}

// cut resets the taken links that match.
func (t *Tap) cut(matches func(link) bool) {
	t.linksMu.Lock()
	defer t.linksMu.Unlock()
	for f, conns := range t.sockets {
		var l link
		if t.links.Lookup(&f, &l) == nil && matches(l) {
			reset(conns[:]...)
		}
	}
}

// CutAll resets every taken link, for when their packets may be crossing directly.
func (t *Tap) CutAll() { t.cut(func(link) bool { return true }) }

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

// inherit takes on the links of a process that died. They have no sockets here, so an
// end that still sends is reset, and never reaches the other.
func (t *Tap) inherit(program ebpf.ProgramID) {
	eachTakenLink(program, func(f flow, l link) {
		l.ActiveAt = monotonic()
		_ = t.links.Put(&f, &l) // the tables are of one size
	})
}

// eachTakenLink visits the links in the table of another process's program, if it can be read.
func eachTakenLink(program ebpf.ProgramID, visit func(flow, link)) {
	old, err := ebpf.NewProgramFromID(program)
	if err != nil {
		return
	}
	defer old.Close()
	info, err := old.Info()
	if err != nil {
		return
	}
	tables, _ := info.MapIDs()
	for _, id := range tables {
		table, err := ebpf.NewMapFromID(id)
		if err != nil {
			continue
		}
		if table.Type() == ebpf.Hash && int(table.KeySize()) == binary.Size(flow{}) && int(table.ValueSize()) == binary.Size(link{}) {
			_ = eachLink(table, func(f flow, l link) { // their sockets have sent resets already
				if l.State == taken {
					visit(f, l)
				}
			})
		}
		table.Close()
	}
}
