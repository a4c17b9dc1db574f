// Package inline takes over established TCP connections as they cross an inside
// interface, unseen by the router's firewall and routing.
//
//	servent ──▶ ingress ──▶ namespace ──▶ ingress again ──▶ FORWARD, NAT ──▶ WAN
//	servent ◀── egress  ◀── namespace ◀── egress        ◀── FORWARD, NAT ◀── WAN
//
// The programs in bpf/ follow each handshake, and hold the packet that completes
// "GNUTELLA CONNECT". The process then makes two established sockets in a private
// network namespace, each of which plays one end to the other, and marks the link as
// taken. From then on its packets go to those sockets over a veth pair, the cable.
// Until then, whatever goes wrong, the connection crosses as it would have.
package inline

import "errors"

// ErrUnsure is returned for a connection whose handshake cannot be carried on faithfully.
var ErrUnsure = errors.New("the connection cannot be taken over safely")
