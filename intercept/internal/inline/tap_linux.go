package inline

import (
	"cmp"
	"errors"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// Config says what to take.
type Config struct {
	Slot                    slot.Slot
	Inside                  []netip.Prefix
	FromInside, FromOutside bool // where the connections may be opened
	// ForceClsact attaches tc filters even where the kernel has tcx.
	ForceClsact bool

	// Offered is called for one offer at a time. An offer that it does not take crosses.
	Offered func(*Offer)
	// Ended, unless nil, delays each offer until the Gnutella handshake has shown that the link can
	// be read. It is told of the other connections, which are never taken.
	Ended func(Ended)
	// HooksChanged, unless nil, asks for a call of Watch. It must not block.
	HooksChanged func()
	// NameOfProgram, unless nil, names a BPF program once the process lacks the privilege to.
	NameOfProgram func(id uint32) string
}

// Tap is the programs, the namespace and the cable. It takes nothing until it watches
// an interface, has ports, and holds a lease.
type Tap struct {
	kernel
	config    Config
	namespace *namespace
	hold      *hold
	exempt    []netip.Prefix

	// Inherited says that an earlier run had left its programs.
	Inherited bool
	// guarding is set while only an earlier run's programs, or ours in their place, are sure to
	// keep the ends of that run's links apart. Close then leaves them all attached.
	guarding bool

	routerThread thread // in the router's network namespace; only it uses the next three
	hooks        hooks
	cable        int                // the index of the router's end
	mtus         map[netip.Addr]int // the limits that the namespace has, by inside host

	router   atomic.Pointer[Router] // as last watched
	notFirst atomic.Pointer[error]

	lookupsMu sync.Mutex
	lookups   *netlink.Handle // for routes, so that a takeover never waits for a Watch

	openings      openings
	handshakeTime atomic.Int64 // a time.Duration
	taken         takenLinks
	outcomes      [outcomeCount]atomic.Uint64

	closing chan struct{}
	running sync.WaitGroup
}

// Open sets up a tap in the calling thread's network namespace, in place of any
// that has died. If it fails, it leaves nothing of its own.
func Open(c Config) (*Tap, error) {
	t := &Tap{
		config:   c,
		openings: openings{byFlow: map[flow]*opening{}},
		taken:    takenLinks{byFlow: map[flow]*takenLink{}, lastUsed: map[string]time.Time{}},
		closing:  make(chan struct{}),
	}
	t.router.Store(NewRouter(nil, nil))
	t.SetHandshakeTime(defaultHandshakeTime)
	if err := t.open(); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	t.running.Go(t.serveHeld)
	t.running.Go(t.keepSweeping)
	if t.hooks.haveTCX && c.HooksChanged != nil {
		t.running.Go(t.pollHooks)
	}
	return t, nil
}

func (t *Tap) keepSweeping() {
	for tick := time.Tick(sweepEvery); ; {
		select {
		case <-tick:
			_ = t.sweep(t.now()) // the next one may do better
		case <-t.closing:
			return
		}
	}
}

func (t *Tap) open() (err error) {
	if t.namespace, err = newNamespace(); err != nil {
		return err
	}
	if err := t.namespace.do(func() (err error) { t.hold, err = openHold(); return err }); err != nil {
		return explain("opening a packet socket", err, "modprobe af_packet, and let the service use AF_PACKET")
	}
	if err := t.loadPrograms(); err != nil {
		return explain("loading the BPF programs", err, "use a little-endian Linux 6.1 or later, with CONFIG_BPF_SYSCALL")
	}
	if err := t.connectToRouter(); err != nil {
		return explain("opening the router's network namespace", err, "let the service use AF_NETLINK and setns")
	}
	return t.routerThread.do(func() error {
		t.adoptOrphans()
		return t.wire()
	})
}

func (t *Tap) connectToRouter() (err error) {
	if t.routerThread, err = newThreadHere(); err != nil {
		return err
	}
	if t.lookups, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	t.hooks.attacher = newAttacher(handle, t.config.ForceClsact)
	return nil
}

func (t *Tap) loadPrograms() error {
	if err := t.load(t.config.Slot); err != nil {
		return err
	}
	// The library tests the kernel on a call's first use, which needs privilege that the
	// process may soon give up.
	if err := t.sweep(0); err != nil {
		return err
	}
	// The stamp is random, since it outlasts a veth, and another gateway may be behind that.
	stamp := 2 + 2*rand.Uint32N(math.MaxUint16/2)
	return errors.Join(t.set("stamp", stamp), t.Offer(true), t.addNetworks(insideNetwork, t.config.Inside))
}

// wire makes the cable. It must run on the router's thread.
func (t *Tap) wire() error {
	if err := removeCables(t.hooks.netlink, t.config.Slot.Set()); err != nil {
		return err
	}
	name := CableName(t.config.Slot)
	ipv6 := slices.ContainsFunc(t.config.Inside, func(p netip.Prefix) bool { return p.Addr().Is6() })
	near, far, err := t.namespace.wire(t.hooks.netlink, name, cableAlias(t.programs), ipv6)
	if err != nil {
		return explain("making the veth pair "+name, err, "modprobe veth, and use a kernel with policy routing")
	}
	t.hold.cable.Store(int32(far))
	t.mtus = nil
	if _, err := t.hooks.ensure(hook{link: device(near), from: inside}, t.config.Slot, t.programs["from_cable"]); err != nil {
		return explain("attaching a program to "+name, err, "modprobe -a sch_ingress cls_bpf")
	}
	t.cable = near
	return errors.Join(t.set("cable_ifindex", uint32(near)), t.Maps["cable"].Put(uint32(0), uint32(near)))
}

// Probe sets up a tap beside no real interface, to tell whether this host can.
func Probe(inside []netip.Prefix, forceClsact bool) error {
	ns, err := newNamespace()
	if err != nil {
		return err
	}
	defer ns.close()
	return ns.do(func() error {
		t, err := Open(Config{Inside: inside, ForceClsact: forceClsact})
		if err != nil {
			return err
		}
		return t.Close()
	})
}

// SetPorts chooses the servers' ports on which connections are offered.
func (t *Tap) SetPorts(has func(port uint16) bool) error {
	var bits [1 << 16 / 8]byte
	for port := range 1 << 16 {
		if has(uint16(port)) {
			bits[port/8] |= 1 << (port % 8)
		}
	}
	return t.set("taken_ports", bits[:])
}

// SetExempt replaces the networks whose connections are never offered.
func (t *Tap) SetExempt(exempt []netip.Prefix) error {
	if err := t.addNetworks(exemptNetwork, exempt); err != nil {
		return err
	}
	for _, old := range t.exempt {
		if !slices.Contains(exempt, old) {
			_ = t.Maps["networks"].Delete(newNetwork(exemptNetwork, old)) // gone, if it was listed twice
		}
	}
	t.exempt = exempt
	return nil
}

func (t *Tap) addNetworks(kind networkKind, networks []netip.Prefix) (err error) {
	if err := CheckListSize(networks); err != nil {
		return err
	}
	for _, p := range networks {
		err = cmp.Or(err, t.Maps["networks"].Put(newNetwork(kind, p), uint8(1)))
	}
	return err
}

// Lease lets connections be offered for this long from now.
func (t *Tap) Lease(lasting time.Duration) error {
	return t.set("lease_until", t.now()+lasting)
}

const defaultHandshakeTime = 15 * time.Second

// SetHandshakeTime limits how long a Gnutella handshake is waited for.
func (t *Tap) SetHandshakeTime(limit time.Duration) { t.handshakeTime.Store(int64(limit)) }

// Offer turns offers off, so that all new connections cross whatever the lease, or on again.
func (t *Tap) Offer(on bool) error {
	return t.set("taken_openers", [2]bool{inside: on && t.config.FromInside, outside: on && t.config.FromOutside})
}

// Close resets the links that are left, and removes all that the tap installed.
func (t *Tap) Close() (err error) {
	close(t.closing)
	if t.hold != nil {
		t.hold.file.Close()
	}
	t.running.Wait()
	if t.hooks.attacher != nil {
		t.CutAll()
		t.awaitLastPackets()
		err = t.routerThread.do(t.uninstall)
		t.hooks.netlink.Close()
	}
	if t.lookups != nil {
		t.lookups.Close()
	}
	if t.routerThread.work != nil {
		t.routerThread.stop()
	}
	t.unload()
	if t.namespace != nil {
		t.namespace.close()
	}
	return err
}

func (t *Tap) uninstall() error {
	if t.guarding {
		return removeCables(t.hooks.netlink, t.config.Slot.Set())
	}
	_, err := t.hooks.uninstall(t.config.Slot.Set())
	return err
}
