// Package inline takes over established TCP connections as they cross an inside
// interface, unseen by the router's firewall and routing.
//
//	servent ──▶ ingress ──▶ namespace ──▶ ingress again ──▶ FORWARD, NAT ──▶ WAN
//	servent ◀── egress  ◀── namespace ◀── egress        ◀── FORWARD, NAT ◀── WAN
//
// The programs in bpf/ follow each TCP handshake. Once a connection has sent "GNUTELLA CONNECT",
// they hold each of its packets for the process, which reads the Gnutella handshake and lets the
// packets through unchanged (opening_linux.go). If the handshake ends in a link that can be read,
// the process makes two established sockets in a private network namespace, each of which plays
// one end to the other (offer_linux.go). From then on the link's packets go to those sockets over
// a veth pair, the cable. Until then, whatever goes wrong, the connection crosses as it would have.
//
// [Tap.Watch] is called after each change to the router. It keeps the programs first on their
// hooks (hooks_linux.go), and each link's route as the router has it (routes_linux.go).
package inline

import "errors"

// ErrUnsure is returned for a connection whose handshake cannot be carried on faithfully.
var ErrUnsure = errors.New("the connection cannot be taken over safely")
