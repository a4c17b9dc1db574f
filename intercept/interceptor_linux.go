package intercept

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/inline"
	"github.com/gwproxy/gwproxy/intercept/internal/slot"
	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// Interceptor is a way for connections to reach the program, and what keeps it in
// place. Once Install has returned, it is safe for concurrent use.
type Interceptor struct {
	config        Config // Install settles its Method and Lease
	listener      *net.TCPListener
	addr          netip.AddrPort
	transparent   error                 // why the listener cannot take TPROXY connections
	dialed        sync.Map              // of ownDial
	firewalls     map[bool]*firewall    // by whether for IPv6
	diverter      diverter              // nil before Install, and for None
	sides         atomic.Pointer[sides] // as the diverter has last followed them
	detouring     atomic.Int32          // failed dials that wait for the firewall
	retired       atomic.Bool           // the lease is another process's
	notForwarding atomic.Pointer[error] // as Repair last found
	slot          slot.Slot

	mu       sync.Mutex // held while anything installed changes
	place    io.Closer  // the claim to the slot, from Install to Close
	lead     io.Closer
	lastSeen [slot.Count]time.Time // when each slot last had another process
	watcher  *watcher
	seen     *sides // as last listed
	repaired bool   // by the watcher, since the last Repair
}

// A diverter is what a method has installed. Only renew and release are called
// without the interceptor's lock, and they never wait.
type diverter interface {
	renew() error
	release() error
	// begin does what must wait until no other process takes new connections.
	begin(*sides) error
	// follow takes the interfaces as they are now.
	follow(*sides) (repaired bool, err error)
	repair(*sides) (repaired bool, err error)
	setPorts(Ports) error
	setExempt([]netip.Prefix) error
	stopHijacking() error
	resumeHijacking() error
	close() error
}

// Listen checks that this host can intercept, and opens the listener. Where [Inline]
// is to be tried, that is left to [Interceptor.Install], which opens one only if it
// falls back. Nothing is changed before Install.
func Listen(c Config) (*Interceptor, error) {
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	if c.Method == Inline && c.Offered == nil {
		return nil, errors.New("inline interception needs Config.Offered")
	}
	if err := c.Validate(); err != nil {
		return nil, err
	}
	if c.Method != None {
		if err := needPrivilege(); err != nil {
			return nil, fmt.Errorf("%w, or use --upstream, which needs neither", err)
		}
		if err := checkNamedInterfaces(c); err != nil {
			return nil, err
		}
	}
	in := &Interceptor{config: c}
	if !c.triesInline() {
		if err := in.listen(); err != nil {
			return nil, err
		}
	}
	return in, nil
}

func (in *Interceptor) listen() (err error) {
	if in.config.Method != None {
		if prefersLegacy(in.config) && legacyWorks(in.config) {
			in.config.Backend = Legacy
		}
		if in.firewalls, err = openFirewalls(in.config); err != nil {
			return err
		}
	}
	// Transparent from the start, it can be bound to an address that is not up yet.
	lc := net.ListenConfig{Control: func(network, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = setTransparent(int(fd), network == "tcp6") })
	}}
	lc.SetMultipathTCP(false) // MPTCP sockets lack options that we need
	var l net.Listener
	if open := in.config.OpenListener; open != nil {
		l, err = open(lc, in.config.Listen)
	} else {
		l, err = lc.Listen(context.Background(), "tcp", in.config.Listen)
	}
	if err == nil {
		in.listener, in.addr = l.(*net.TCPListener), addrPort(l.Addr())
		in.transparent = in.makeTransparent(true)
	}
	return err
}

// makeTransparent serves both IP versions, which share the setting.
func (in *Interceptor) makeTransparent(on bool) error {
	raw, err := in.listener.SyscallConn()
	if err != nil {
		return err
	}
	value := map[bool]int{true: 1}[on]
	if failed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_TRANSPARENT, value) }); failed != nil {
		return failed
	}
	return err
}

func openFirewalls(c Config) (firewalls map[bool]*firewall, err error) {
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
		return fault.New("interception needs root or CAP_NET_ADMIN", "run with sudo")
	}
	return nil
}

// Listener returns the socket at which diverted connections arrive, or nil under [Inline].
func (in *Interceptor) Listener() *net.TCPListener { return in.listener }

// Method returns the method in use, which for [Auto] is known after Install.
func (in *Interceptor) Method() Method { return in.config.Method }

// Interfaces names the inside interfaces as they are now.
func (in *Interceptor) Interfaces() []string {
	if s := in.sides.Load(); s != nil {
		return s.names()
	}
	return nil
}

// FailsOpen reports whether new connections cross by themselves once the process has
// died or frozen.
func (in *Interceptor) FailsOpen() bool {
	return in.config.Method == Inline || in.config.Lease && in.config.Method != None
}

// Renew keeps new connections coming for another [LeaseTime], or says why none will.
// It never waits for the firewall.
func (in *Interceptor) Renew() error {
	if in.diverter == nil || in.retired.Load() {
		return nil
	}
	if err := in.diverter.renew(); err != nil {
		return oneLine(err)
	}
	if err := in.sides.Load().lacking(in.config); err != nil {
		return err
	}
	return load(&in.notForwarding)
}

// Release ends the lease at once. The next Renew takes it up again.
func (in *Interceptor) Release() error {
	if in.diverter == nil || in.retired.Load() {
		return nil
	}
	return oneLine(in.diverter.release())
}

// change runs a step on what is installed, if anything is.
func (in *Interceptor) change(step func(diverter) error) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.diverter == nil || in.place == nil {
		return nil
	}
	return oneLine(step(in.diverter))
}

// Repair puts back what another program has removed or changed, and reports
// whether there was any such thing. Call it every few seconds.
func (in *Interceptor) Repair() (repaired bool, err error) {
	err = in.change(func(d diverter) error {
		s, err := in.currentSides()
		if err == nil {
			repaired, err = d.repair(s)
			in.sides.Store(s)
		}
		repaired, in.repaired = repaired || in.repaired, false
		in.notForwarding.Store(new(checkForwarding(in.config)))
		return errors.Join(err, in.reap(inline.ClosedLinkTime))
	})
	return repaired, err
}

// SetPorts changes which new connections are hijacked. Running ones go on. If it
// fails, the old ports stay.
func (in *Interceptor) SetPorts(ports Ports) error {
	if ports.Any() && in.config.Method != Inline {
		return errAnyPort
	}
	return in.change(func(d diverter) error { return d.setPorts(ports) })
}

// SetExempt replaces [Config.Exempt], for new connections.
func (in *Interceptor) SetExempt(exempt []netip.Prefix) error {
	return in.change(func(d diverter) error { return d.setExempt(exempt) })
}

// StopHijacking lets new connections route as usual. Running ones go on.
func (in *Interceptor) StopHijacking() error { return in.change(diverter.stopHijacking) }

// Close removes all that was installed, and closes the listener. Under [Inline] and
// [TProxy], connections that are still open stop working.
func (in *Interceptor) Close() (err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.listener != nil {
		defer in.listener.Close()
	}
	defer in.giveUpLead()
	if in.place == nil {
		return nil
	}
	defer in.place.Close()
	if in.place = nil; in.watcher != nil {
		in.watcher.close()
	}
	if in.diverter == nil {
		return nil
	}
	if err = in.diverter.close(); in.lead != nil {
		err = errors.Join(err, in.reap(0))
	}
	return oneLine(err)
}
