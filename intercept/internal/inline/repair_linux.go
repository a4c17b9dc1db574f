package inline

import (
	"encoding/binary"
	"math"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A forge makes an established socket in repair mode, in which nothing is sent. After
// its first error it does nothing more.
type forge struct {
	fd  int
	err error
}

func (f *forge) try(what string, call func() error) {
	if f.err == nil {
		f.err = os.NewSyscallError(what, call())
	}
}

func (f *forge) set(what string, level, option, value int) {
	f.try("setting "+what, func() error { return unix.SetsockoptInt(f.fd, level, option, value) })
}

func (f *forge) selectQueue(queue int) {
	f.set("the queue", unix.SOL_TCP, unix.TCP_REPAIR_QUEUE, queue)
}

const receiveQueue, sendQueue = 1, 2

// impersonate returns a socket that plays one end of a link to the other. It starts with
// received waiting to be read. now is the time by the programs' clock.
func impersonate(fd int, t terms, played side, received []byte, now time.Duration) (*net.TCPConn, error) {
	file := os.NewFile(uintptr(fd), "link")
	defer file.Close()
	f, self, peer := forge{fd: fd}, t.party[played], t.party[played.other()]
	if self.addr.Addr().Is4() {
		f.set("transparency", unix.SOL_IP, unix.IP_TRANSPARENT, 1)
		f.set("the TTL", unix.SOL_IP, unix.IP_TTL, int(self.ttl))
		f.set("the type of service", unix.SOL_IP, unix.IP_TOS, int(self.tos))
	} else {
		f.set("transparency", unix.SOL_IPV6, unix.IPV6_TRANSPARENT, 1)
		f.set("the hop limit", unix.SOL_IPV6, unix.IPV6_UNICAST_HOPS, int(self.ttl))
		f.set("the traffic class", unix.SOL_IPV6, unix.IPV6_TCLASS, int(self.tos))
	}
	f.set("repair mode", unix.SOL_TCP, unix.TCP_REPAIR, unix.TCP_REPAIR_ON)
	f.set("the segment size", unix.SOL_TCP, unix.TCP_MAXSEG, t.mss)
	f.selectQueue(sendQueue)
	f.set("a sequence number", unix.SOL_TCP, unix.TCP_QUEUE_SEQ, int(self.oldestSeq()))
	f.selectQueue(receiveQueue)
	f.set("a sequence number", unix.SOL_TCP, unix.TCP_QUEUE_SEQ, int(peer.firstSeq))
	f.try("bind", func() error { return unix.Bind(fd, sockaddr(self.addr)) })
	f.try("connect", func() error { return unix.Connect(fd, sockaddr(peer.addr)) })

	options := []unix.TCPRepairOpt{
		{Code: unix.TCPOPT_MAXSEG, Val: uint32(t.mss)},
		{Code: unix.TCPOPT_WINDOW, Val: uint32(self.scale)<<16 | uint32(peer.scale)},
	}
	if t.sack {
		options = append(options, unix.TCPRepairOpt{Code: unix.TCPOPT_SACK_PERMITTED})
	}
	if t.timestamps {
		options = append(options, unix.TCPRepairOpt{Code: unix.TCPOPT_TIMESTAMP})
		f.set("the clock", unix.SOL_TCP, unix.TCP_TIMESTAMP, int(self.clockAt(now)))
	}
	f.try("setting the options", func() error { return unix.SetsockoptTCPRepairOpt(fd, unix.SOL_TCP, unix.TCP_REPAIR_OPTIONS, options) })
	if len(received) > 0 {
		f.try("queueing", func() error { _, err := unix.Write(fd, received); return err })
	}
	// No SYN can promise more than 64 KiB, so all that is on its way is accepted.
	windows, _ := binary.Append(nil, binary.NativeEndian, struct{ sendUpdate, send, largest, receive, receiveUpdate uint32 }{
		peer.firstSeq - 1, peer.window, peer.window, math.MaxUint16, peer.firstSeq,
	})
	f.try("setting the windows", func() error { return unix.SetsockoptString(fd, unix.SOL_TCP, unix.TCP_REPAIR_WINDOW, string(windows)) })
	if len(self.unacked) > 0 {
		// These count as sent, and go out again only if no acknowledgement comes.
		f.selectQueue(sendQueue)
		f.try("queueing", func() error { _, err := unix.Write(fd, self.unacked); return err })
	}
	f.set("repair mode off", unix.SOL_TCP, unix.TCP_REPAIR, unix.TCP_REPAIR_OFF_NO_WP)
	if f.err != nil {
		return nil, f.err
	}
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

func sockaddr(ap netip.AddrPort) unix.Sockaddr {
	if ap.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: ap.Addr().As4(), Port: int(ap.Port())}
	}
	return &unix.SockaddrInet6{Addr: ap.Addr().As16(), Port: int(ap.Port())}
}

// probe makes a socket send a window probe, which its peer answers at once.
func probe(conn *net.TCPConn) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return
	}
	// Leaving repair mode sends the probe, even if the socket was not in that mode.
	_ = raw.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.SOL_TCP, unix.TCP_REPAIR, unix.TCP_REPAIR_OFF)
	})
}

func reset(conns ...*net.TCPConn) {
	for _, conn := range conns {
		if conn != nil {
			_ = conn.SetLinger(0) // fails if it is closed already
			conn.Close()
		}
	}
}
