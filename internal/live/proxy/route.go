package proxy

import (
	"context"
	"net"
	"net/netip"

	"github.com/gwproxy/gwproxy/internal/engine"
)

// Route is where an accepted connection goes.
type Route struct {
	Dial       func(context.Context) (net.Conn, error) // must return a *net.TCPConn
	Server     netip.AddrPort                          // if it is known before the dial
	ClientSide engine.Side
	// Tunnel marks a connection that is not to be read: it is exempt, or does not cross
	// the gateway.
	Tunnel bool
	// Crossed holds, by gnutella.End, the start of the handshake if the ends have exchanged it
	// before the proxy took their connection over.
	Crossed [2][]byte
}

// Router finds a client's route. A client that gets an error is reset.
type Router func(client *net.TCPConn) (Route, error)

// Upstream routes every client, as inside, to one outside address.
func Upstream(address string) Router {
	route := Route{Dial: func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}}
	route.Server, _ = netip.ParseAddrPort(address)
	return func(*net.TCPConn) (Route, error) { return route, nil }
}
