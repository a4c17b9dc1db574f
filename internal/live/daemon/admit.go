package daemon

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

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

// adopt takes an offered connection, or else leaves it to cross.
func (d *Daemon) adopt(o intercept.Offer, inside []netip.Prefix) {
	const quietTime = 10 * time.Second
	route := proxy.Route{Server: o.Server, ClientSide: engine.SideOf(o.Client.Addr(), inside), Verbatim: o.Verbatim}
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
