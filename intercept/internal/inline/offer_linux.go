package inline

import (
	"errors"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

const greeting = "GNUTELLA CONNECT"

// Offer is a connection whose latest packet is being held.
type Offer struct {
	Client, Server netip.AddrPort
	// Verbatim is how many of the client's first bytes the server may have already. They are read
	// from the client's connection again.
	Verbatim int
	// Crossed holds the bytes of the Gnutella handshake that the client, and then the server,
	// have sent to each other already. The connections begin after them.
	Crossed [2][]byte

	tap     *Tap
	opening *opening
	link    link
	// replayed is the start of the greeting, if that has crossed and is to be read again.
	replayed []byte
	outcome  Outcome
}

// offer lets the program take a connection, and leaves it to the kernel otherwise.
func (t *Tap) offer(opened *opening, l link) {
	f, h := opened.flow, opened.tcp
	o := &Offer{Client: f.end(h.Opener), Server: f.end(h.Opener.other()), tap: t, opening: opened, link: l, outcome: Declined}
	if t.config.Ended == nil {
		// The server drops the bytes that are sent again as duplicates, unless they were lost.
		o.Verbatim = max(int(h.Crossed), int(h.Ahead))
		o.replayed = []byte(greeting[:h.Crossed])
	} else {
		o.Crossed = [2][]byte{opened.streams[h.Opener].crossed, opened.streams[h.Opener.other()].crossed}
	}
	t.config.Offered(o)
	if o.outcome == Taken {
		t.outcomes[Taken].Add(1)
	} else {
		t.pass(f, l.SYNSeq, o.outcome)
	}
}

// Take returns a connection to each end. After an error, the ends go on undisturbed.
func (o *Offer) Take() (client, server *net.TCPConn, err error) {
	if o.outcome != Declined {
		return nil, nil, errors.New("an offer can be taken only once")
	}
	t, f, opener := o.tap, o.opening.flow, o.opening.tcp.Opener
	if err := t.NotFirst(); err != nil {
		o.outcome = Paused
		return nil, nil, err
	}

	l := &takenLink{synSeq: o.link.SYNSeq, query: newRouteQuery(f, o.link), router: t.router.Load()}
	l.route, err = t.routeAtTakeover(l.query, l.router)
	if err != nil {
		o.outcome = Unroutable
		return nil, nil, err
	}
	l.interfaces = [2]string{l.router.name(l.route.ifindex), l.router.name(int(o.link.Path[inside].Ifindex))}

	terms, err := agree(f, o.opening.tcp, l.route.mtu)
	if err != nil {
		o.outcome = Unsure
		return nil, nil, err
	}
	o.opening.advance(&terms)
	l.largestPacket = terms.mss + headersSize(f)

	o.outcome = Failed
	l.sockets[opener], err = t.socket(terms, opener.other(), o.replayed)
	if err == nil {
		l.sockets[opener.other()], err = t.socket(terms, opener, nil)
	}
	if err == nil {
		err = t.claim(f, l)
	}
	if err != nil {
		l.reset() // The cable drops what an untaken link's sockets send.
		return nil, nil, err
	}
	o.outcome = Taken
	if terms.timestamps {
		// Repair mode cannot set the timestamp to echo, and SYN cookies depend on it.
		t.hold.release(bareACK(terms, opener.other()))
	}
	return l.sockets[opener], l.sockets[opener.other()], nil
}

func (t *Tap) socket(terms terms, played side, received []byte) (*net.TCPConn, error) {
	family, fd := unix.AF_INET, -1
	if terms.party[played].addr.Addr().Is6() {
		family = unix.AF_INET6
	}
	if err := t.namespace.do(func() (err error) {
		fd, err = unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, unix.IPPROTO_TCP)
		return os.NewSyscallError("socket", err)
	}); err != nil {
		return nil, err
	}
	return impersonate(fd, terms, played, received, t.now())
}
