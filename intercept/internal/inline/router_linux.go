package inline

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// Router is a router's interfaces at one time. It does not change: after any change to the
// interfaces or the routes, the caller makes a new one.
type Router struct {
	Inside, All []netlink.Link

	byIndex  map[int]netlink.Link
	isInside map[int]bool
	ports    map[int][]netlink.Link // by the index of their master
}

// NewRouter takes all the interfaces, and a function that picks the inside ones. A port of a
// bridge or a bond is never inside: its master is.
func NewRouter(all []netlink.Link, isInside func(netlink.Link) bool) *Router {
	r := &Router{All: all, byIndex: map[int]netlink.Link{}, isInside: map[int]bool{}, ports: map[int][]netlink.Link{}}
	for _, l := range all {
		r.byIndex[l.Attrs().Index] = l
		r.ports[l.Attrs().MasterIndex] = append(r.ports[l.Attrs().MasterIndex], l)
	}
	for _, l := range all {
		if isInside(l) && !IsCable(l.Attrs().Name) && l.Attrs().Index != loopback && r.Master(l) == nil {
			r.Inside = append(r.Inside, l)
			r.isInside[l.Attrs().Index] = true
		}
	}
	return r
}

// Master returns the bridge or bond through which an interface's packets are routed, or nil.
func (r *Router) Master(l netlink.Link) netlink.Link {
	master := r.byIndex[l.Attrs().MasterIndex]
	if master == nil || master.Type() == "vrf" {
		return nil
	}
	return master
}

// name returns an interface's name, or "" if there is no such interface.
func (r *Router) name(ifindex int) string {
	if l := r.byIndex[ifindex]; l != nil {
		return l.Attrs().Name
	}
	return ""
}

// isRunning reports whether an interface exists, is up and has a carrier.
func (r *Router) isRunning(ifindex int) bool {
	l := r.byIndex[ifindex]
	return l != nil && l.Attrs().RawFlags&unix.IFF_RUNNING != 0
}

// A hook is where one side's packets are picked up.
type hook struct {
	link netlink.Link
	from side
	// insideIndex is the inside interface that the hook serves. It differs from link at a bridge's port.
	insideIndex int
}

type hookID struct {
	ifindex int
	from    side
}

func (h hook) id() hookID { return hookID{h.link.Attrs().Index, h.from} }

func (h hook) String() string {
	return h.link.Attrs().Name + " " + [2]string{"ingress", "egress"}[h.from]
}

// hooksFor returns where to watch an inside interface.
func (r *Router) hooksFor(l netlink.Link) []hook {
	index := l.Attrs().Index
	bridge, ok := l.(*netlink.Bridge)
	if !ok || bridge.VlanFiltering != nil && *bridge.VlanFiltering {
		return []hook{{l, inside, index}, {l, outside, index}}
	}
	// With br_netfilter, the firewall sees a frame before the bridge's own hook does,
	// and would see both legs of a link as one.
	hooks := []hook{{l, outside, index}}
	for _, port := range r.ports[index] {
		hooks = append(hooks, hook{port, inside, index})
	}
	return hooks
}

func (r *Router) insideHooks() (hooks []hook) {
	for _, l := range r.Inside {
		hooks = append(hooks, r.hooksFor(l)...)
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

func errUnwatchable(l netlink.Link) error {
	kind := cmp.Or(l.Type(), l.Attrs().EncapType)
	return fault.New(fmt.Sprintf("%s is a kind of interface (%s) that cannot be watched inline", l.Attrs().Name, kind), "name the others with --interface")
}

// Obstacle says why some inside interface cannot be watched at all, or returns nil.
func (r *Router) Obstacle(forceClsact bool) error {
	a := newAttacher(&netlink.Handle{}, forceClsact)
	for _, h := range r.insideHooks() {
		if h.program() == "" {
			return errUnwatchable(h.link)
		}
		if a.useTCX {
			continue
		}
		if kind, _ := a.hookQdisc(h.link.Attrs().Index); kind != "" && kind != "clsact" {
			return errIngressQdisc(h.link)
		}
	}
	return nil
}

// NotFirst names a program or filter that runs before a running gateway's, or that would run
// before a new one's. It returns nil if there is none.
func (r *Router) NotFirst(forceClsact bool, running bool) error {
	a := newAttacher(&netlink.Handle{}, forceClsact)
	for _, h := range r.insideHooks() {
		present, _, _ := a.occupants(h.id(), true) // An interface that cannot be listed has gone.
		at := slices.IndexFunc(present, func(o occupant) bool { return o.ours })
		if at >= 0 && running {
			present = present[:at]
		} else {
			present = slices.DeleteFunc(present, a.canGetAheadOf)
		}
		if ahead := firstForeign(present); ahead != nil {
			return errNotFirst(h, *ahead, NameOfProgram)
		}
	}
	return nil
}

// canGetAheadOf reports whether a program that is attached now would run before an occupant.
func (a *attacher) canGetAheadOf(o occupant) bool {
	if a.useTCX || o.filter == nil {
		return a.useTCX
	}
	// Within one priority, the newest BPF filter runs first.
	attrs := o.filter.Attrs()
	return attrs.Priority > 1 || o.filter.Type() == "bpf" && attrs.Protocol == unix.ETH_P_ALL
}

// Describe says where the inside interfaces would be watched.
func (r *Router) Describe(forceClsact bool) (lines []string) {
	byTCX := newAttacher(&netlink.Handle{}, forceClsact).useTCX
	for _, h := range r.insideHooks() {
		lines = append(lines, describe(h, byTCX)+": program "+h.program())
	}
	return lines
}
