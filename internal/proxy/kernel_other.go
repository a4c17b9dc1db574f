//go:build !linux

package proxy

import (
	"errors"
	"net"
	"syscall"
)

// Elsewhere the proxy serves only the demo and --upstream, and goes without the
// kernel's view: an error ends both directions at once, and the half-close limit
// counts from the half-close.

func isDead(*net.TCPConn) bool { return true }

func bytesDelivered(*net.TCPConn) uint64 { return 0 }

func hasUnsent(*net.TCPConn) bool { return false }

func receive(fd uintptr, p []byte) (int, syscall.Errno) { return result(syscall.Read(int(fd), p)) }

func send(fd uintptr, p []byte) (int, syscall.Errno) { return result(syscall.Write(int(fd), p)) }

func result(n int, err error) (int, syscall.Errno) {
	errno, _ := errors.AsType[syscall.Errno](err)
	return n, errno
}
