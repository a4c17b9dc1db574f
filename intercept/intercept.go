// Package intercept hands a program the TCP connections that cross a Linux gateway.
//
// [Inline] takes a connection over once its first bytes are Gnutella's, and leaves the
// router's firewall and routing as they were:
//
//	in, err := intercept.Listen(intercept.Config{Method: intercept.Inline, Inside: lan, Ports: ports,
//		Offered: func(o intercept.Offer) {
//			if client, server, err := o.Take(); err == nil {
//				go relay(client, server)
//			}
//		}})
//	defer in.Close()
//	err = in.Install()
//
// The other methods divert every connection on some ports to a listener:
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
// Their firewall rules live in chains whose names begin with GWPROXY. They touch
// no others, beyond one jump to each.
package intercept

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/intercept/internal/inline"
	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// Method is how connections reach the program.
type Method string

// The methods.
const (
	Auto     Method = "auto"     // the first of the next three that works; Inline only with Config.Offered
	Inline   Method = "inline"   // the router sees each connection as it always did
	TProxy   Method = "tproxy"   // servers see each client's own address
	Redirect Method = "redirect" // servers see the gateway's address
	None     Method = "none"     // the operator's own rules, of either kind
)

// ParseMethod reads a method's name.
func ParseMethod(name string) (Method, error) {
	return parseName(name, Auto, Inline, TProxy, Redirect, None)
}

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
	HostBackend Backend = "auto" // that of the iptables in PATH, but Legacy beside native nftables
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
	if lower := T(strings.ToLower(name)); slices.Contains(known, lower) {
		return lower, nil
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
	// Interfaces names the inside interfaces. A name that ends in * stands for all that
	// begin so. If there are none, they are those that route to Inside.
	Interfaces []string
	// Exempt holds the networks whose connections are never taken, at either end.
	Exempt []netip.Prefix
	// Listen is the listener's host and port. [Inline] has no listener.
	Listen string
	// Offered gets the connections that [Inline] could take, one at a time, while their
	// first bytes are held. It must not block. An offer that it leaves crosses untouched.
	Offered func(Offer)
	// Uncacheable, unless nil, makes [Inline] read each Gnutella handshake as it crosses. A
	// connection is then offered only once it has turned out to be a link whose frames can be
	// read. The others stay with the kernel, and Uncacheable is told of them. It must not block.
	Uncacheable func(Uncacheable)
	// ForceClsact makes [Inline] attach tc filters, even where the kernel has tcx.
	ForceClsact bool
	// NameOfProgram, unless nil, stands in for the function of that name once the process has
	// given up the privilege that this needs.
	NameOfProgram func(id uint32) string
	// Lease makes hijacking last only while [Interceptor.Renew] is called, so that
	// new connections route as usual once the process is dead or frozen.
	Lease bool
	// OpenListener, unless nil, opens the listener. It may return one that another process shares.
	OpenListener func(how net.ListenConfig, address string) (net.Listener, error)
	// Successor installs beside a process that is intercepting. That one then calls
	// [Interceptor.Retire], and this one [Interceptor.TakeOver].
	Successor bool
	// Log, unless nil, gets warnings.
	Log *slog.Logger
}

// Validate names a mistake that can be told from the configuration alone, or returns nil.
func (c Config) Validate() error {
	if c.Ports.Any() && !c.triesInline() {
		return errAnyPort
	}
	for flag, networks := range map[string][]netip.Prefix{"--inside": c.Inside, "--exempt": c.Exempt} {
		if err := inline.CheckListSize(networks); err != nil && c.triesInline() {
			return fmt.Errorf("%s: %w", flag, err)
		}
	}
	return nil
}

// triesInline reports whether [Inline] is the first method to try.
func (c Config) triesInline() bool { return c.Method == Inline || c.Method == Auto && c.Offered != nil }

// onlyInline reports whether no other method would do.
func (c Config) onlyInline() bool { return c.Method == Inline || c.Ports.Any() }

// LeaseTime is how long hijacking goes on after the last [Interceptor.Renew].
const LeaseTime = 3 * time.Second

// Flow is a connection as its client meant it.
type Flow struct {
	Client, Server netip.AddrPort
	// KeepSource says that the server can be dialed from the client's address.
	KeepSource bool
}

// Offer is a connection that has begun as Gnutella. It is valid until [Config.Offered] returns.
type Offer struct {
	Flow
	// Verbatim is how many of the client's first bytes must be relayed unchanged: split
	// or out of order, some may have reached the server before it was known what they were.
	Verbatim int
	// Take returns a connection to each end, from its first byte that is not in [Offer.Crossed].
	// After an error, the ends go on undisturbed.
	Take func() (client, server *net.TCPConn, err error)

	crossed *[2][]byte
}

// Crossed returns the bytes of its Gnutella handshake that an end has sent to the other already.
// There are none unless [Config.Uncacheable] is set.
func (o Offer) Crossed(from gnutella.End) []byte {
	if o.crossed == nil {
		return nil
	}
	return o.crossed[from]
}

// Uncacheable is a connection that began as Gnutella, and was left to the kernel because it went
// on in TLS or G2, was refused, or never finished its handshake.
type Uncacheable struct {
	Flow
	Protocol  gnutella.Protocol
	Handshake *gnutella.Handshake
	// Bytes is how much the two ends had sent by then. Nothing later is counted.
	Bytes int
}

// Sightings is what [Inline] has seen of Gnutella.
type Sightings struct {
	// Handshakes counts the connections that began as Gnutella, by what became of them.
	Handshakes map[string]uint64 `json:"handshakes"`
	// OtherPorts holds the busiest ten ports on which they are not taken.
	OtherPorts []PortCount `json:"other_ports"`
}

// PortCount is how many Gnutella handshakes went to a port.
type PortCount struct {
	Port       uint16 `json:"port"`
	Handshakes uint64 `json:"handshakes"`
}

// ErrUnsure is returned by [Offer.Take] for a connection, such as one of MPTCP, that
// another socket could not carry on.
var ErrUnsure = inline.ErrUnsure

var errAnyPort = fault.Config("--ports any needs --intercept inline", "under the other methods, list the ports")

// ErrLoop is returned for a connection that would lead back to the listener.
var ErrLoop = errors.New("the connection is aimed at the proxy itself")
