package intercept

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// Interceptor is a listener and the rules that feed it. Once Install has returned,
// it is safe for concurrent use.
type Interceptor struct {
	config      Config // Install settles its Method and Lease
	listener    *net.TCPListener
	addr        netip.AddrPort
	transparent error              // why the listener cannot take TPROXY connections
	dialed      sync.Map           // of ownDial
	firewalls   map[bool]*firewall // by whether for IPv6

	mu    sync.Mutex // held while the rules change
	plans []plan     // what is to be in place
	claim net.Listener
}

// Listen checks that this host can intercept, and opens the listener. No rule is
// added before [Interceptor.Install].
func Listen(c Config) (in *Interceptor, err error) {
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	in = &Interceptor{config: c}
	if c.Method != None {
		if in.firewalls, err = openFirewalls(c); err != nil {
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

func openFirewalls(c Config) (firewalls map[bool]*firewall, err error) {
	if err := needPrivilege(); err != nil {
		return nil, errors.New(err.Error() + ", or use --upstream, which needs neither")
	}
	firewalls = map[bool]*firewall{}
	for _, p := range plans(c, netip.AddrPort{}) {
		if firewalls[p.ipv6], err = openFirewall(c.Backend, p.ipv6); err != nil {
			return nil, err
		}
	}
	return firewalls, nil
}

func needPrivilege() error {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	if err != nil || sets[0].Effective&(1<<unix.CAP_NET_ADMIN) == 0 {
		return errors.New("the firewall needs root or CAP_NET_ADMIN: run with sudo")
	}
	return nil
}

// claimRules fails while a gateway is intercepting. An abstract socket belongs to
// the network namespace, as the rules do, and goes when its process does.
func claimRules() (net.Listener, error) {
	claim, err := net.Listen("unix", "@gwproxy-rules")
	if err != nil {
		return nil, errors.New("another gwproxy is intercepting on this host: stop it first")
	}
	return claim, nil
}

// Running reports whether a gateway is intercepting on this host.
func Running() bool {
	sockets, _ := os.ReadFile("/proc/thread-self/net/unix")
	return bytes.Contains(sockets, []byte(" @gwproxy-rules\n"))
}

// Listener returns the socket at which diverted connections arrive.
func (in *Interceptor) Listener() *net.TCPListener { return in.listener }

// Method returns the method in use, which for [Auto] is known after Install.
func (in *Interceptor) Method() Method { return in.config.Method }

// Close removes the rules and closes the listener. Under TPROXY, connections
// that are still open stop working.
func (in *Interceptor) Close() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	defer in.listener.Close()
	if in.claim == nil {
		return nil
	}
	defer in.claim.Close()
	in.plans = nil
	return in.undo()
}
