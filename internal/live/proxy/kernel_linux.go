package proxy

import (
	"net"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The kernel is asked because spliced bytes never pass through the proxy. Every busy link asks
// each second, so the call skips the scheduler's bookkeeping, as those of a [socket] do.
func tcpInfo(conn *net.TCPConn) *unix.TCPInfo {
	info := &unix.TCPInfo{State: unix.BPF_TCP_CLOSE}
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			size := uint32(unix.SizeofTCPInfo)
			_, _, _ = syscall.RawSyscall6(unix.SYS_GETSOCKOPT, fd, unix.IPPROTO_TCP, unix.TCP_INFO, uintptr(unsafe.Pointer(info)), uintptr(unsafe.Pointer(&size)), 0)
		})
	}
	return info
}

func isDead(conn *net.TCPConn) bool { return tcpInfo(conn).State == unix.BPF_TCP_CLOSE }

func bytesDelivered(conn *net.TCPConn) uint64 { return tcpInfo(conn).Bytes_acked }

// progress returns how many bytes the peer's host has taken, of how many have been written.
func progress(conn *net.TCPConn) (delivered, written uint64, open bool) {
	info := tcpInfo(conn)
	written = info.Bytes_acked
	if info.Notsent_bytes+info.Unacked > 0 { // the counts differ by a SYN, so only then
		written = max(info.Bytes_sent-info.Bytes_retrans+uint64(info.Notsent_bytes), info.Bytes_acked+1)
	}
	return info.Bytes_acked, written, info.State != unix.BPF_TCP_CLOSE
}

// dataPackets returns how many packets with payload have come and gone, those sent again apart.
func dataPackets(conn *net.TCPConn) uint64 {
	info := tcpInfo(conn)
	return uint64(info.Data_segs_in) + uint64(info.Data_segs_out-min(info.Total_retrans, info.Data_segs_out))
}

// segmentSize is the largest segment that the peer may send.
func segmentSize(conn *net.TCPConn) int { return int(tcpInfo(conn).Advmss) }

// limitUnsent makes a write wait while this many bytes have yet to be sent.
func limitUnsent(conn *net.TCPConn, bytes int) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes) })
	}
}

func hasUnsent(conn *net.TCPConn) bool {
	info := tcpInfo(conn)
	return info.State != unix.BPF_TCP_CLOSE && info.Notsent_bytes+info.Unacked > 0
}

// recv and send also skip the file layer that read and write go through.

func receive(fd uintptr, p []byte) (int, syscall.Errno) {
	n, _, errno := syscall.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), 0, 0, 0)
	return int(n), errno
}

func send(fd uintptr, p []byte) (int, syscall.Errno) {
	n, _, errno := syscall.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0)
	return int(n), errno
}
