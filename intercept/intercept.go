// Package intercept diverts TCP connections that cross a Linux gateway to a
// local listener, and tells where each was going.
//
//	in, err := intercept.Listen(intercept.Config{Method: intercept.Auto, Inside: lan, Ports: ports, Listen: ":9347"})
//	defer in.Close()
//	err = in.Install()
//	for {
//		client, err := in.Listener().AcceptTCP()
//		flow, err := in.Flow(client)
//		server, err := in.Dial(ctx, flow)
//		...
//	}
//
// Its firewall rules live in chains whose names begin with GWPROXY. It touches
// no others, beyond one jump to each.
package intercept

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
)

// Method is how connections reach the listener.
type Method string

// The methods.
const (
	Auto     Method = "auto"     // TProxy where it works, else Redirect
	TProxy   Method = "tproxy"   // servers see each client's own address
	Redirect Method = "redirect" // servers see the gateway's address
	None     Method = "none"     // the operator's own rules, of either kind
)

// ParseMethod reads a method's name.
func ParseMethod(name string) (Method, error) {
	if m := Method(name); slices.Contains([]Method{Auto, TProxy, Redirect, None}, m) {
		return m, nil
	}
	return "", fmt.Errorf("unknown method %q: use auto, tproxy, redirect or none", name)
}

// Config says what to intercept.
type Config struct {
	Method Method
	// Inside lists the networks whose outgoing connections are diverted.
	Inside []netip.Prefix
	Ports  Ports
	// Listen is the listener's host and port.
	Listen string
	// Log, unless nil, gets warnings.
	Log *slog.Logger
}

// Flow is a connection as its client meant it.
type Flow struct {
	Client, Server netip.AddrPort
	// KeepSource says that the server can be dialed from the client's address.
	KeepSource bool
}

// ErrLoop is returned for a connection that would lead back to the listener.
var ErrLoop = errors.New("the connection is aimed at the proxy itself")
