package intercept

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// dialMemory is how long a dial is remembered, in case it comes back to us.
const dialMemory = 10 * time.Second

// ownDial is what a connection of ours looks like if a rule sends it back.
type ownDial struct {
	port   uint16
	server netip.AddrPort
}

// Flow tells where an accepted connection was going. It returns [ErrLoop] for
// one that must not be dialed.
func (in *Interceptor) Flow(client *net.TCPConn) (Flow, error) {
	local := addrPort(client.LocalAddr())
	f := Flow{Client: addrPort(client.RemoteAddr()), Server: local, KeepSource: in.transparent == nil}
	if original, ok := originalDestination(client, f.Client.Addr().Is6()); ok && original != local {
		f.Server, f.KeepSource = original, false
	}
	// Under TPROXY a socket's local address is the destination, wherever that is.
	// Only the routing table can tell it from one of our own.
	suspect := f.Server.Port() == in.addr.Port() || in.config.Method == None && f.Server == local
	if suspect && isLocal(f.Server.Addr()) {
		return Flow{}, fmt.Errorf("%w, at %v", ErrLoop, f.Server)
	}
	if _, ours := in.dialed.Load(ownDial{f.Client.Port(), f.Server}); ours && isLocal(f.Client.Addr()) {
		return Flow{}, fmt.Errorf("%w: a rule redirects our own connections; exempt mark %#x/%#[2]x from it", ErrLoop, dialMark)
	}
	return f, nil
}

// originalDestination asks conntrack what a NAT rule replaced. The option goes
// by the client's IP version, not the socket's: a [::] listener takes both.
func originalDestination(conn *net.TCPConn, ipv6 bool) (original netip.AddrPort, ok bool) {
	raw, err := conn.SyscallConn() // unlike File, it leaves deadlines working
	if err != nil {
		return original, false
	}
	// These two getters are used only for the size of what they return.
	_ = raw.Control(func(fd uintptr) {
		if ipv6 {
			if got, err := unix.GetsockoptIPv6MTUInfo(int(fd), unix.SOL_IPV6, unix.SO_ORIGINAL_DST); err == nil {
				port := binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, got.Addr.Port))
				original = netip.AddrPortFrom(netip.AddrFrom16(got.Addr.Addr), port)
			}
		} else if got, err := unix.GetsockoptIPv6Mreq(int(fd), unix.SOL_IP, unix.SO_ORIGINAL_DST); err == nil {
			sockaddr := got.Multiaddr[:]
			original = netip.AddrPortFrom(netip.AddrFrom4([4]byte(sockaddr[4:])), binary.BigEndian.Uint16(sockaddr[2:]))
		}
	})
	return original, original.IsValid()
}

var errClientsPort = errors.New("drew the client's own port")

// Dial connects to a flow's server, from the client's address where it can. If that
// fails, the client's connections to that server cross directly for the next ten
// minutes: it was told of a success, and must learn how they really fail.
func (in *Interceptor) Dial(ctx context.Context, f Flow) (net.Conn, error) {
	d := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		if failed := raw.Control(func(fd uintptr) { err = in.prepare(int(fd), f) }); failed != nil {
			return failed
		}
		return err
	}}
	for tries := 1; ; tries++ {
		conn, err := d.DialContext(ctx, "tcp", f.Server.String())
		if errors.Is(err, errClientsPort) && tries < 3 {
			continue
		}
		if err != nil && !errors.Is(err, context.Canceled) {
			in.detour(f)
		}
		return conn, err
	}
}

func (in *Interceptor) prepare(fd int, f Flow) error {
	// Without privilege this fails, and the check in Flow is what stops a loop.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, dialMark)
	ipv6 := f.Server.Addr().Is6()
	switch {
	case f.KeepSource:
		if err := setTransparent(fd, ipv6); err != nil {
			return err
		}
		port, err := bindAnyPort(fd, f.Client.Addr(), ipv6)
		if err == nil && port == f.Client.Port() {
			return errClientsPort // to conntrack, the two legs would be one connection
		}
		return err
	case in.config.Method == None:
		port, err := bindAnyPort(fd, netip.Addr{}, ipv6)
		key := ownDial{port, f.Server}
		in.dialed.Store(key, nil)
		time.AfterFunc(dialMemory, func() { in.dialed.Delete(key) })
		return err
	}
	return nil
}

// bindAnyPort binds to addr, or to all addresses for the zero Addr.
func bindAnyPort(fd int, addr netip.Addr, ipv6 bool) (port uint16, err error) {
	ip := addr.As16()
	var sa unix.Sockaddr = &unix.SockaddrInet4{Addr: [4]byte(ip[12:])}
	if ipv6 {
		sa = &unix.SockaddrInet6{Addr: ip}
	}
	if err := unix.Bind(fd, sa); err != nil {
		return 0, fmt.Errorf("bind: %w", err)
	}
	sa, err = unix.Getsockname(fd)
	switch bound := sa.(type) {
	case *unix.SockaddrInet4:
		port = uint16(bound.Port)
	case *unix.SockaddrInet6:
		port = uint16(bound.Port)
	}
	return port, err
}

func setTransparent(fd int, ipv6 bool) error {
	if ipv6 {
		return unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_TRANSPARENT, 1)
	}
	return unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_TRANSPARENT, 1)
}
