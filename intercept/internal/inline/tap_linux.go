package inline

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// MaxNetworks bounds the inside networks, and the exempt ones.
const MaxNetworks = 2048

// Config says what to take.
type Config struct {
	Slot                    slot.Slot
	Inside                  []netip.Prefix
	FromInside, FromOutside bool // where the connections may be opened
	// Offered is called for one offer at a time. An offer that it does not take crosses.
	Offered func(*Offer)
}

// Tap is the programs, the namespace and the cable. It takes nothing until it watches
// an interface, has ports, and holds a lease.
type Tap struct {
	kernel
	config    Config
	programs  map[string]program
	router    *netlink.Handle
	namespace *namespace
	hold      *hold
	cable     int // the index of the router's end
	hooks     hooks
	exempt    []netip.Prefix
	outcomes  [outcomeCount]atomic.Uint64

	// Inherited says that an earlier run had left its filters.
	Inherited bool

	linksMu sync.Mutex
	sockets map[flow][2]*net.TCPConn // of the taken links, until both are closed

	closing chan struct{}
	running sync.WaitGroup
}

// Open sets up a tap in the calling thread's network namespace, in place of any
// that has died. If it fails, it leaves nothing.
func Open(c Config) (*Tap, error) {
	t := &Tap{config: c, programs: map[string]program{}, sockets: map[flow][2]*net.TCPConn{}, closing: make(chan struct{})}
	t.hooks.names = map[string]bool{}
	if err := t.open(); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	t.running.Go(t.serveOffers)
	t.running.Go(func() {
		for tick := time.Tick(sweepEvery); ; {
			select {
			case <-tick:
				_ = t.sweep(monotonic()) // the next one may do better
			case <-t.closing:
				return
			}
		}
	})
	return t, nil
}

func (t *Tap) open() (err error) {
	if t.namespace, err = newNamespace(); err != nil {
		return err
	}
	if err := t.namespace.do(func() (err error) { t.hold, err = openHold(); return err }); err != nil {
		return explain("opening a packet socket", err, "modprobe af_packet, and let the service use AF_PACKET")
	}
	if err := t.load(); err != nil {
		return explain("loading the BPF programs", err, "use a little-endian Linux 6.1 or later, with CONFIG_BPF_SYSCALL")
	}
	if t.router, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	for _, earlier := range latestPrograms(t.router, t.abandoned()) {
		t.Inherited = true
		t.inherit(earlier)
	}
	return t.wire()
}

func (t *Tap) load() (err error) {
	if t.kernel, err = loadKernel(); err != nil {
		return err
	}
	for name, p := range t.Programs {
		info, err := p.Info()
		if err != nil {
			return err
		}
		id, _ := info.ID()
		t.programs[name] = program{p, id}
	}
	// The library tests the kernel on a call's first use, which needs privilege that the
	// process may soon give up.
	if err := cmp.Or(t.sweep(0), t.settle(flow{}, link{}, passed)); !errors.Is(err, errGivenUp) {
		return err
	}
	// At random, since the stamp outlasts a veth, and another gateway may be behind it.
	return cmp.Or(t.set("stamp", 1+rand.Uint32N(math.MaxUint16)), t.Offer(true), t.addNetworks(insideNetwork, t.config.Inside))
}

func (t *Tap) wire() error {
	if err := removeCables(t.router, t.config.Slot.Set()); err != nil {
		return err
	}
	ipv6 := slices.ContainsFunc(t.config.Inside, func(p netip.Prefix) bool { return p.Addr().Is6() })
	near, far, err := t.namespace.wire(t.router, CableName(t.config.Slot), ipv6)
	if err != nil {
		return explain("making the veth pair "+CableName(t.config.Slot), err, "modprobe veth, and use a kernel with policy routing")
	}
	t.hold.cable.Store(int32(far))
	if _, err := attach(t.router, &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Index: near}}, parents[inside], t.config.Slot, t.programs["from_cable"]); err != nil {
		return explain("adding a tc filter", err, "modprobe -a sch_ingress cls_bpf")
	}
	t.cable = near
	return cmp.Or(t.set("cable_ifindex", uint32(near)), t.Maps["cable"].Put(uint32(0), uint32(near)))
}

// Probe sets up a tap beside no real interface, to tell whether this host can.
func Probe(inside []netip.Prefix) error {
	ns, err := newNamespace()
	if err != nil {
		return err
	}
	defer ns.close()
	return ns.do(func() error {
		t, err := Open(Config{Inside: inside})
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
	if len(networks) > MaxNetworks {
		return &Fault{fmt.Sprintf("%d networks are too many for one list", len(networks)), fmt.Sprintf("merge them into at most %d", MaxNetworks)}
	}
	for _, p := range networks {
		err = cmp.Or(err, t.Maps["networks"].Put(newNetwork(kind, p), uint8(1)))
	}
	return err
}

// Lease lets connections be offered for this long from now.
func (t *Tap) Lease(lasting time.Duration) error {
	return t.set("lease_until", monotonic()+lasting)
}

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
	if t.router != nil {
		t.CutAll()
		t.awaitLastPackets()
		_, err = uninstall(t.router, t.config.Slot.Set())
		t.router.Close()
	}
	if t.Collection != nil {
		t.Collection.Close()
	}
	if t.namespace != nil {
		t.namespace.close()
	}
	return err
}
