package proxy

import (
	"io"
	"net"
	"os"
	"syscall"
)

// A socket reads or writes one direction of a link. Its system calls never block,
// so they skip the scheduler's bookkeeping for calls that might. That bookkeeping
// wakes another thread for most frames, and costs more than the frame itself.
type socket struct {
	raw syscall.RawConn
	// Bound once, so that a call allocates nothing.
	tryRead, tryWrite func(fd uintptr) (done bool)

	data  []byte
	n     int
	errno syscall.Errno
}

func newSocket(conn *net.TCPConn) *socket {
	s := &socket{}
	s.raw, _ = conn.SyscallConn() // fails only for a nil connection
	s.tryRead = func(fd uintptr) bool {
		for s.errno = syscall.EINTR; s.errno == syscall.EINTR; {
			s.n, s.errno = receive(fd, s.data)
		}
		return s.errno != syscall.EAGAIN
	}
	s.tryWrite = func(fd uintptr) bool {
		s.n, s.errno = send(fd, s.data)
		return true
	}
	return s
}

// Read needs room for at least one byte.
func (s *socket) Read(p []byte) (int, error) {
	s.data = p
	err := s.raw.Read(s.tryRead)
	switch s.data = nil; {
	case err != nil:
		return 0, err
	case s.errno != 0:
		return 0, os.NewSyscallError("read", s.errno)
	case s.n == 0:
		return 0, io.EOF
	}
	return s.n, nil
}

// offer writes what the socket will take without waiting. It leaves errors for an
// ordinary Write of the rest to meet.
func (s *socket) offer(p []byte) int {
	s.data = p
	err := s.raw.Write(s.tryWrite)
	if s.data = nil; err != nil || s.errno != 0 {
		return 0
	}
	return s.n
}
