package inline

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// A hook is where one side's packets are picked up.
type hook struct {
	link netlink.Link
	from side
}

// hooksFor returns where to watch an inside interface, given all of the router's.
func hooksFor(l netlink.Link, all []netlink.Link) []hook {
	bridge, ok := l.(*netlink.Bridge)
	if !ok || bridge.VlanFiltering != nil && *bridge.VlanFiltering {
		return []hook{{l, inside}, {l, outside}}
	}
	// With br_netfilter, the firewall sees a frame before the bridge's own hook does,
	// and would see both legs of a link as one.
	hooks := []hook{{l, outside}}
	for _, port := range all {
		if port.Attrs().MasterIndex == bridge.Index {
			hooks = append(hooks, hook{port, inside})
		}
	}
	return hooks
}

// program names the one for a hook, or "" if none can read its packets.
func (h hook) program() string {
	direction := [2]string{"_in", "_out"}[h.from]
	switch encap := h.link.Attrs().EncapType; {
	case slices.Contains([]string{"xfrm", "vti", "vti6"}, h.link.Type()):
		return "" // IPsec would not know a packet that we put back as one of its own
	case encap == "ether":
		return "ethernet" + direction
	case slices.Contains([]string{"none", "void", "ppp", "ipip", "tunnel6", "sit", "gre"}, encap):
		return "bare" + direction
	}
	return ""
}

// Suits says why an inside interface cannot be watched, or returns nil.
func Suits(l netlink.Link, all []netlink.Link) error {
	for _, h := range hooksFor(l, all) {
		if h.program() == "" {
			return &Fault{Cause: fmt.Sprintf("%s is a kind of interface (%s) that cannot be watched inline", h.link.Attrs().Name, cmp.Or(h.link.Type(), h.link.Attrs().EncapType)), Remedy: "name the others with --interface"}
		}
		if qdisc, _ := hookQdisc(&netlink.Handle{}, h.link); qdisc != nil && qdisc.Type() != "clsact" {
			return errIngressQdisc(h.link)
		}
	}
	return nil
}

// Describe says where an inside interface would be watched.
func Describe(l netlink.Link, all []netlink.Link) (lines []string) {
	for _, h := range hooksFor(l, all) {
		lines = append(lines, describeHook(h.link, h.from)+": program "+h.program())
	}
	return lines
}

// namesKept bounds the absent interfaces whose return is awaited.
const namesKept = 1024

// hooks are those in place. An interface stays watched once it has been inside, and is
// again as soon as its name is back, since links that were taken there may still use it.
type hooks struct {
	names    map[string]bool
	attached map[hookKey]bool

	mu   sync.Mutex
	mtus map[uint32]int
}

type hookKey struct {
	ifindex uint32
	from    side
}

// mtu is the largest packet that a link's interfaces take. What we put back is not
// checked against it by the router.
func (h *hooks) mtu(l link) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return min(cmp.Or(h.mtus[l.Path[inside].Ifindex], math.MaxUint16), cmp.Or(h.mtus[l.Path[outside].Ifindex], math.MaxUint16))
}

// Watch puts the programs on the inside interfaces, given all of the router's, and
// reports whether another program had removed anything. Calls must not overlap.
func (t *Tap) Watch(insides, all []netlink.Link) (repaired bool, err error) {
	repaired, err = t.keepCable()
	for _, l := range insides {
		t.hooks.names[l.Attrs().Name] = true
	}
	present, attached, mtus := map[string]bool{}, map[hookKey]bool{}, map[uint32]int{}
	var wanted []hook
	for _, l := range all {
		if mtus[uint32(l.Attrs().Index)] = l.Attrs().MTU; t.hooks.names[l.Attrs().Name] {
			present[l.Attrs().Name], wanted = true, append(wanted, hooksFor(l, all)...)
		}
	}
	if len(t.hooks.names) > len(present)+namesKept {
		t.hooks.names = present
	}
	t.hooks.mu.Lock()
	t.hooks.mtus = mtus
	t.hooks.mu.Unlock()

	for _, h := range wanted {
		p, known := t.programs[h.program()]
		if !known {
			err = errors.Join(err, Suits(h.link, all))
			continue
		}
		key := hookKey{uint32(h.link.Attrs().Index), h.from}
		missing, failure := attach(t.router, h.link, parents[h.from], t.config.Slot, p)
		if errors.Is(failure, unix.ENODEV) {
			continue // it has just gone
		}
		if missing && t.hooks.attached[key] {
			// Packets may have crossed directly, so its links can no longer be trusted.
			repaired = true
			t.cut(func(l link) bool { return l.Path[h.from].Ifindex == key.ifindex })
		}
		if attached[key] = failure == nil; failure != nil {
			err = errors.Join(err, explain("watching "+h.link.Attrs().Name, failure, "modprobe -a sch_ingress cls_bpf"))
		}
	}
	t.hooks.attached = attached
	return repaired, err
}

// RemoveLeftovers takes out an earlier run's filters where Watch has not replaced them.
func (t *Tap) RemoveLeftovers() error {
	_, err := detachAll(t.router, t.abandoned(), slices.Collect(maps.Values(t.programs)))
	return err
}

// abandoned are the slots in which an earlier run may have left filters.
func (t *Tap) abandoned() slot.Set { return slot.Place.Held().Others().With(t.config.Slot) }

// keepCable asks the kernel afresh, since a listing can be older than the cable.
func (t *Tap) keepCable() (repaired bool, err error) {
	cable, err := t.router.LinkByIndex(t.cable)
	if _, gone := errors.AsType[netlink.LinkNotFoundError](err); gone || err == nil && cable.Attrs().RawFlags&unix.IFF_UP == 0 {
		t.CutAll()
		return true, t.wire()
	}
	if err != nil {
		return false, err
	}
	return attach(t.router, cable, parents[inside], t.config.Slot, t.programs["from_cable"])
}
