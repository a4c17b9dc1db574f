package inline

import (
	"errors"
	"net"
	"net/netip"
	"os"

	"golang.org/x/sys/unix"
)

const greeting = "GNUTELLA CONNECT"

// Offer is a connection whose greeting is being held.
type Offer struct {
	Client, Server netip.AddrPort
	// Verbatim is how many of the client's first bytes the server may have already.
	Verbatim int

	tap       *Tap
	flow      flow
	link      link
	handshake handshake
	outcome   Outcome
}

// serveOffers runs until the hold is closed.
func (t *Tap) serveOffers() {
	for buffer := make(frame, largestFrame); ; {
		n, err := t.hold.file.Read(buffer)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		var l link
		f, ok := buffer[:n].flow()
		if !ok || t.links.Lookup(&f, &l) != nil {
			continue
		}
		if l.State == offered {
			t.decide(&Offer{tap: t, flow: f, link: l, outcome: Declined})
		}
		t.hold.release(buffer[:n])
	}
}

func (t *Tap) decide(o *Offer) {
	h := &o.handshake
	if t.handshakes.Lookup(&o.flow, h) != nil || h.End[h.Opener].SYNSeq != o.link.SYNSeq {
		o.outcome = TableFull // a flood of SYNs has pushed it out
	} else {
		_ = t.handshakes.Delete(&o.flow) // or it is pushed out later
		o.Client, o.Server = o.flow.end(h.Opener), o.flow.end(h.Opener.other())
		o.Verbatim = max(int(h.Crossed), int(h.Ahead))
		t.config.Offered(o)
	}
	// An offer that the programs gave up is in their count.
	if o.outcome == Taken || t.settle(o.flow, o.link, passed) == nil {
		t.outcomes[o.outcome].Add(1)
	}
}

// Take returns a connection to each end. After an error, the ends go on undisturbed.
func (o *Offer) Take() (client, server *net.TCPConn, err error) {
	if o.outcome != Declined {
		return nil, nil, errors.New("an offer can be taken only once")
	}
	t, opener := o.tap, o.handshake.Opener
	terms, err := agree(o.flow, o.handshake, t.hooks.mtu(o.link))
	if err != nil {
		o.outcome = Unsure
		return nil, nil, err
	}
	// The part of the greeting that has crossed is read and sent again, from the first
	// sequence number. The server drops it as a duplicate, unless it was lost.
	o.outcome = Failed
	if client, err = t.socket(terms, opener.other(), []byte(greeting[:o.handshake.Crossed])); err == nil {
		server, err = t.socket(terms, opener, nil)
	}
	if err == nil {
		err = t.claim(o, client, server)
	}
	if err != nil {
		reset(client, server) // the cable drops what an untaken link's sockets send
		return nil, nil, err
	}
	if o.outcome = Taken; terms.timestamps {
		// Repair mode cannot set the timestamp to echo, and SYN cookies depend on it.
		t.hold.release(bareACK(terms, opener.other()))
	}
	return client, server, nil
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
	return impersonate(fd, terms, played, received)
}
