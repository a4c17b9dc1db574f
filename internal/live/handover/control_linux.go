package handover

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"regexp"

	"golang.org/x/sys/unix"
)

// A control socket is how an operator and a successor reach one process, whatever becomes of
// the admin address. It is abstract, so it leaves no file. Anyone can bind such a name or dial
// it, so the name ends at random, and each end asks the kernel who the other is.

// ListenControl opens this process's. It lets in root and the process's own user.
func ListenControl() (net.Listener, error) {
	l, err := net.Listen("unix", fmt.Sprintf("@gwproxy-control-%d-%s", os.Getpid(), rand.Text()))
	if err != nil {
		return nil, err
	}
	return guarded{l}, nil
}

type guarded struct{ net.Listener }

func (g guarded) Accept() (net.Conn, error) {
	for {
		conn, err := g.Listener.Accept()
		if err != nil || mayControl(int(peer(conn).Uid), os.Geteuid()) {
			return conn, err
		}
		conn.Close()
	}
}

func mayControl(user, owner int) bool { return user == 0 || user == owner }

// peer is nobody if the kernel does not say.
func peer(conn net.Conn) *unix.Ucred {
	who := &unix.Ucred{Uid: ^uint32(0)}
	if raw, err := conn.(*net.UnixConn).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if told, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				who = told
			}
		})
	}
	return who
}

// DialControl connects to a process's.
func DialControl(ctx context.Context, pid int) (net.Conn, error) {
	sockets, err := os.ReadFile("/proc/thread-self/net/unix")
	if err != nil {
		return nil, err
	}
	for _, name := range regexp.MustCompile(fmt.Sprintf(`@gwproxy-control-%d-\w+`, pid)).FindAll(sockets, -1) {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", string(name))
		if err != nil {
			continue
		}
		who := peer(conn)
		if int(who.Pid) == pid && mayControl(os.Geteuid(), int(who.Uid)) {
			return conn, nil
		}
		if conn.Close(); int(who.Pid) == pid {
			return nil, ErrNotAllowed
		}
	}
	return nil, ErrNoGateway
}
