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
	"strings"
	"time"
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
func ParseMethod(name string) (Method, error) { return parseName(name, Auto, TProxy, Redirect, None) }

// Hijack says which connections are diverted, by where they are opened.
type Hijack string

// The empty Hijack is Out.
const (
	Out      Hijack = "out" // from inside
	In       Hijack = "in"  // from outside
	BothWays Hijack = "both"
)

// ParseHijack reads a direction's name.
func ParseHijack(name string) (Hijack, error) { return parseName(name, Out, In, BothWays) }

// Backend is one of the kernel's two packet filters behind iptables.
type Backend string

// The empty Backend is HostBackend.
const (
	HostBackend Backend = "auto" // whichever the iptables in PATH uses
	NFT         Backend = "nft"
	Legacy      Backend = "legacy"
)

// ParseBackend reads a back end's name.
func ParseBackend(name string) (Backend, error) { return parseName(name, HostBackend, NFT, Legacy) }

func (b Backend) program(ipv6 bool) string {
	name := "iptables"
	if ipv6 {
		name = "ip6tables"
	}
	if b == NFT || b == Legacy {
		name += "-" + string(b)
	}
	return name
}

func parseName[T ~string](name string, known ...T) (T, error) {
	if slices.Contains(known, T(name)) {
		return T(name), nil
	}
	return "", fmt.Errorf("use one of: %s", strings.ReplaceAll(strings.Trim(fmt.Sprint(known), "[]"), " ", ", "))
}

// Config says what to intercept.
type Config struct {
	Method  Method
	Hijack  Hijack
	Backend Backend
	Inside  []netip.Prefix
	Ports   Ports
	// Listen is the listener's host and port.
	Listen string
	// Lease makes hijacking last only while [Interceptor.Renew] is called, so that
	// new connections route as usual once the process is dead or frozen.
	Lease bool
	// Log, unless nil, gets warnings.
	Log *slog.Logger
}

// LeaseTime is how long hijacking goes on after the last [Interceptor.Renew].
const LeaseTime = 3 * time.Second

// Flow is a connection as its client meant it.
type Flow struct {
	Client, Server netip.AddrPort
	// KeepSource says that the server can be dialed from the client's address.
	KeepSource bool
}

// ErrLoop is returned for a connection that would lead back to the listener.
var ErrLoop = errors.New("the connection is aimed at the proxy itself")
