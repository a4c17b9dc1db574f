//go:build !linux

package proxy

import "net"

// Elsewhere the proxy serves only the demo and --upstream, and goes without the
// kernel's view: an error ends both directions at once, and the half-close limit
// counts from the half-close.

func isDead(*net.TCPConn) bool { return true }

func bytesDelivered(*net.TCPConn) uint64 { return 0 }

func hasUnsent(*net.TCPConn) bool { return false }
