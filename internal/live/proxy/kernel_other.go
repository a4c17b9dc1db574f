//go:build !linux

package proxy

import (
	"errors"
	"net"
	"syscall"
)

// Elsewhere the proxy serves only the demo and --upstream, and goes without the
// kernel's view: an error ends both directions at once, the half-close limit counts
// from the half-close, and only a write that blocks is a stall.

func isDead(*net.TCPConn) bool { return true }

func bytesDelivered(*net.TCPConn) uint64 { return 0 }

func progress(conn *net.TCPConn) (delivered, written uint64, open bool) {
	raw, err := conn.SyscallConn()
	return 0, 0, err == nil && raw.Control(func(uintptr) {}) == nil
}

func dataPackets(*net.TCPConn) uint64 { return 0 }

func segmentSize(*net.TCPConn) int { return 64 << 10 }

func limitUnsent(conn *net.TCPConn, _ int) { _ = conn.SetWriteBuffer(outsideReadBuffer) }

func hasUnsent(*net.TCPConn) bool { return false }

func receive(fd uintptr, p []byte) (int, syscall.Errno) { return result(syscall.Read(int(fd), p)) }

func send(fd uintptr, p []byte) (int, syscall.Errno) { return result(syscall.Write(int(fd), p)) }

func result(n int, err error) (int, syscall.Errno) {
	errno, _ := errors.AsType[syscall.Errno](err)
	return n, errno
}
