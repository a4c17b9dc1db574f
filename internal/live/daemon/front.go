package daemon

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/base/fault"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/live/handover"
	"github.com/gwproxy/gwproxy/internal/live/proxy"
)

// A front is how connections reach the proxy.
type front interface {
	Listener() *net.TCPListener // nil if connections are offered instead
	Install() error
	Renew() error
	Release() error
	FailsOpen() bool
	Repair() (bool, error)
	SetPorts(intercept.Ports) error
	SetExempt([]netip.Prefix) error
	SetHandshakeTimeout(time.Duration)
	Interfaces() []string
	Sightings() *intercept.Sightings
	Warnings() []intercept.Finding
	StopHijacking() error
	Retire() error
	TakeOver() error
	Resume() error
	Close() error
	route(client *net.TCPConn) (proxy.Route, error)
	method() string
	describe() []any // as log attributes
}

func openFront(c Config, listeners *handover.Listeners) (front, error) {
	c.Intercept.OpenListener = func(how net.ListenConfig, address string) (net.Listener, error) {
		return listeners.Open("proxy", how, address)
	}
	if c.Upstream != "" {
		return openUpstream(c.Intercept, c.Upstream)
	}
	c.Intercept.Log = c.Log
	in, err := intercept.Listen(c.Intercept)
	return intercepting{in, c.Intercept}, err
}

type intercepting struct {
	*intercept.Interceptor
	config intercept.Config
}

func (f intercepting) route(client *net.TCPConn) (proxy.Route, error) {
	flow, err := f.Flow(client)
	from := engine.SideOf(flow.Client.Addr(), f.config.Inside)
	return proxy.Route{
		Dial:       func(ctx context.Context) (net.Conn, error) { return f.Dial(ctx, flow) },
		Server:     flow.Server,
		ClientSide: from,
		Tunnel:     from == engine.SideOf(flow.Server.Addr(), f.config.Inside),
	}, err
}

func (f intercepting) method() string { return string(f.Method()) }

func (f intercepting) describe() []any {
	return []any{"intercept", string(f.Method()), "inside", fmt.Sprint(f.config.Inside), "interfaces", fmt.Sprint(f.Interfaces()),
		"ports", f.config.Ports.String(), "fails_open", f.FailsOpen()}
}

// upstream is a plain listener whose clients all go to one address.
type upstream struct {
	listener *net.TCPListener
	address  string
}

func openUpstream(c intercept.Config, address string) (front, error) {
	var lc net.ListenConfig
	lc.SetMultipathTCP(false)
	l, err := c.OpenListener(lc, c.Listen)
	if err != nil {
		return nil, err
	}
	f := upstream{l.(*net.TCPListener), address}
	if f.loops() {
		l.Close()
		return nil, fault.Config(fmt.Sprintf("--upstream %s is the proxy's own address", address), "give the servent's, or change --listen")
	}
	return f, nil
}

func (f upstream) loops() bool {
	own := f.listener.Addr().(*net.TCPAddr)
	target, err := net.ResolveTCPAddr("tcp", f.address)
	switch {
	case err != nil || target.Port != own.Port:
		return false
	case target.IP == nil || target.IP.IsUnspecified() || target.IP.Equal(own.IP):
		return true
	}
	addrs, _ := net.InterfaceAddrs()
	return own.IP.IsUnspecified() && (target.IP.IsLoopback() || slices.ContainsFunc(addrs, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && target.IP.Equal(prefix.Addr().AsSlice())
	}))
}

func (f upstream) Listener() *net.TCPListener        { return f.listener }
func (f upstream) Install() error                    { return nil }
func (f upstream) Renew() error                      { return nil }
func (f upstream) Release() error                    { return nil }
func (f upstream) FailsOpen() bool                   { return false }
func (f upstream) Repair() (bool, error)             { return false, nil }
func (f upstream) SetPorts(intercept.Ports) error    { return nil }
func (f upstream) method() string                    { return "upstream" }
func (f upstream) SetExempt([]netip.Prefix) error    { return nil }
func (f upstream) SetHandshakeTimeout(time.Duration) {}
func (f upstream) Interfaces() []string              { return nil }
func (f upstream) Sightings() *intercept.Sightings   { return nil }
func (f upstream) Warnings() []intercept.Finding     { return nil }
func (f upstream) StopHijacking() error              { return nil }
func (f upstream) Retire() error                     { return nil }
func (f upstream) TakeOver() error                   { return nil }
func (f upstream) Resume() error                     { return nil }
func (f upstream) describe() []any                   { return []any{"upstream", f.address} }

func (f upstream) Close() error {
	f.listener.Close() // the proxy has closed it, if it ever served
	return nil
}

func (f upstream) route(client *net.TCPConn) (proxy.Route, error) {
	return proxy.Upstream(f.address)(client)
}
