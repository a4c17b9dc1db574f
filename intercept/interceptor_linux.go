package intercept

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// Interceptor is a listener and the rules that feed it. Flow and Dial are safe
// for concurrent use.
type Interceptor struct {
	config      Config
	listener    *net.TCPListener
	addr        netip.AddrPort
	transparent error    // why the listener cannot take TPROXY connections
	dialed      sync.Map // of ownDial

	method    Method
	firewalls map[bool]*firewall // by whether for IPv6
	claim     net.Listener
}

// Listen checks that this host can intercept, and opens the listener. No rule is
// added before [Interceptor.Install].
func Listen(c Config) (*Interceptor, error) {
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	in := &Interceptor{config: c, method: c.Method, firewalls: map[bool]*firewall{}}
	if c.Method != None {
		if err := in.openFirewalls(); err != nil {
			return nil, err
		}
	}
	lc := net.ListenConfig{Control: func(network, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { in.transparent = setTransparent(int(fd), network == "tcp6") })
	}}
	lc.SetMultipathTCP(false) // MPTCP sockets lack options that we need
	l, err := lc.Listen(context.Background(), "tcp", c.Listen)
	if err != nil {
		return nil, err
	}
	in.listener, in.addr = l.(*net.TCPListener), addrPort(l.Addr())
	return in, nil
}

func (in *Interceptor) openFirewalls() (err error) {
	if !hasCapability(unix.CAP_NET_ADMIN) {
		return errors.New("changing the firewall needs root or CAP_NET_ADMIN: run with sudo, or use --upstream, which needs neither")
	}
	for _, p := range plans(in.config, TProxy, in.addr) {
		if in.firewalls[p.ipv6], err = openFirewall(p.ipv6); err != nil {
			return err
		}
	}
	return nil
}

func hasCapability(capability int) bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err == nil && sets[0].Effective&(1<<capability) != 0
}

// Listener returns the socket at which diverted connections arrive.
func (in *Interceptor) Listener() *net.TCPListener { return in.listener }

// Method returns the method in use, which for [Auto] is known after Install.
func (in *Interceptor) Method() Method { return in.method }

// Install adds the rules, in place of any that an earlier run left. If it fails,
// none stay.
func (in *Interceptor) Install() (err error) {
	if in.method == None {
		return nil
	}
	// An abstract socket belongs to the network namespace, as the rules do, and
	// goes when its process does.
	if in.claim, err = net.Listen("unix", "@gwproxy-rules"); err != nil {
		return errors.New("another gwproxy is intercepting on this host: stop it first")
	}
	if in.method != Auto {
		return in.install(in.method)
	}
	cause := in.install(TProxy)
	if cause == nil {
		return nil
	}
	if err := in.install(Redirect); err != nil {
		return err
	}
	in.config.Log.Warn("TPROXY does not work here, so using REDIRECT: neighbors see every client at the gateway's address, and may refuse the second",
		"error", cause)
	return nil
}

func (in *Interceptor) install(method Method) error {
	switch ip := in.addr.Addr(); {
	case method == TProxy && in.transparent != nil:
		return fmt.Errorf("cannot use tproxy: making the listener transparent: %w", in.transparent)
	case method == Redirect && ip.IsLoopback():
		return fmt.Errorf("cannot redirect to %v: listen on all addresses, or on an inside one", ip)
	case !ip.IsUnspecified() && in.firewalls[!ip.Is6()] != nil:
		return fmt.Errorf("a listener on %v cannot take the other IP version in --inside: listen on all addresses", ip)
	}
	if err := in.removeRules(); err != nil {
		return fmt.Errorf("removing an earlier run's rules: %w", err)
	}
	for _, p := range plans(in.config, method, in.addr) {
		if err := in.firewalls[p.ipv6].install(p); err != nil {
			return oneLine(errors.Join(fmt.Errorf("cannot install the %s rules: %w", method, err), in.removeRules()))
		}
	}
	in.method = method
	return nil
}

// StopHijacking lets new connections route as usual. Running ones go on.
func (in *Interceptor) StopHijacking() (err error) {
	for _, f := range in.firewalls {
		err = errors.Join(err, f.removeChain(tproxyHook), f.removeChain(redirectHook))
	}
	return oneLine(err)
}

// Close removes the rules and closes the listener. Under TPROXY, connections
// that are still open stop working.
func (in *Interceptor) Close() error {
	defer in.listener.Close()
	if in.claim == nil {
		return nil
	}
	defer in.claim.Close()
	return oneLine(in.removeRules())
}

func (in *Interceptor) removeRules() (err error) {
	for _, f := range in.firewalls {
		err = errors.Join(err, f.remove())
	}
	return err
}
