package daemon

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/live/proxy"
)

// Interception is the configuration as a running gateway has it, for checking and showing.
func (c Config) Interception() intercept.Config {
	c.Intercept.Offered = func(intercept.Offer) {}
	return c.Intercept
}

// route also honours the exemptions, for connections that no rule of ours has sent here.
func (d *Daemon) route(client *net.TCPConn) (proxy.Route, error) {
	route, err := d.front.route(client)
	from, _ := client.RemoteAddr().(*net.TCPAddr)
	route.Tunnel = route.Tunnel || slices.ContainsFunc(*d.exempt.Load(), func(n netip.Prefix) bool {
		return n.Contains(from.AddrPort().Addr().Unmap()) || n.Contains(route.Server.Addr())
	})
	return route, err
}

// countRouted counts a connection that interception has left to the kernel.
func (d *Daemon) countRouted(u intercept.Uncacheable, inside []netip.Prefix) {
	d.Routed(u.Handshake, u.Protocol, u.Client, u.Server, engine.SideOf(u.Client.Addr(), inside), u.Bytes)
}

// nameOfProgram asks the launcher, which still has the privilege to read a BPF program's name.
func (d *Daemon) nameOfProgram(id uint32) string {
	launcher := d.launcher.Load()
	if launcher == nil {
		return ""
	}
	return launcher.NameOfProgram(id)
}

// adopt takes an offered connection, or else leaves it to cross.
func (d *Daemon) adopt(o intercept.Offer, inside []netip.Prefix) {
	const quietTime = 10 * time.Second
	route := proxy.Route{Server: o.Server, ClientSide: engine.SideOf(o.Client.Addr(), inside)}
	route.Crossed = [2][]byte{o.Crossed(gnutella.Client), o.Crossed(gnutella.Server)}
	err := d.Adopt(o.Client.Addr(), route, o.Take)
	switch {
	case err == nil, errors.Is(err, net.ErrClosed):
	case errors.Is(err, intercept.ErrUnsure) || time.Since(d.takeFailedAt) < quietTime:
		d.Log.Debug("connection left to cross", "client", o.Client, "server", o.Server, "error", err)
	default:
		d.takeFailedAt = time.Now()
		d.Log.Warn("connection left to cross", "client", o.Client, "server", o.Server, "error", err)
	}
}
