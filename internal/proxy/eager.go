package proxy

import (
	"net"
	"syscall"
)

// An eagerWriter writes what a socket will take without waiting.
type eagerWriter struct {
	raw     syscall.RawConn
	attempt func(fd uintptr) bool // bound once, so that a write allocates nothing
	data    []byte
	written int
}

func newEagerWriter(conn *net.TCPConn) *eagerWriter {
	w := &eagerWriter{}
	w.raw, _ = conn.SyscallConn() // fails only for a nil connection
	w.attempt = func(fd uintptr) bool {
		n, _ := syscall.Write(int(fd), w.data)
		w.written = max(n, 0)
		return true
	}
	return w
}

// write leaves errors for an ordinary Write of the rest to meet.
func (w *eagerWriter) write(p []byte) int {
	w.data, w.written = p, 0
	_ = w.raw.Write(w.attempt)
	w.data = nil
	return w.written
}
