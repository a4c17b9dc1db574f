package inline

import (
	"errors"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// Before Linux 6.6, the programs are tc filters under a clsact qdisc.

// A filter of ours is known by its handle and name. The name also records that the
// qdisc is ours, so that whoever cleans up after a crash knows to remove it.
const (
	firstHandle   = 0x6346 // each slot has the next
	filterName    = "gwproxy"
	ownsQdiscName = "gwproxy-with-qdisc"
)

// parents are the tc hooks that see each side's packets on an inside interface.
var parents = [2]uint32{inside: netlink.HANDLE_MIN_INGRESS, outside: netlink.HANDLE_MIN_EGRESS}

func device(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

// filterOccupants returns a hook's tc filters in the order that they run.
func (a *attacher) filterOccupants(h hookID) (all []occupant, err error) {
	filters, err := a.netlink.FilterList(device(h.ifindex), parents[h.from])
	for _, f := range filters {
		o := occupant{filter: f}
		if bpf, ok := f.(*netlink.BpfFilter); ok {
			o.id = ebpf.ProgramID(bpf.Id)
			o.slot = slot.Slot(bpf.Handle - firstHandle)
			o.ours = bpf.Handle-firstHandle < slot.Count && strings.HasPrefix(bpf.Name, filterName)
		}
		all = append(all, o)
	}
	return all, ignoreInterrupted(err)
}

// seesIP reports whether the kernel gives a filter the IP packets that reach its priority.
func seesIP(f netlink.Filter) bool {
	attrs := f.Attrs()
	if attrs.Chain != nil && *attrs.Chain != 0 {
		return false
	}
	return slices.Contains([]uint16{unix.ETH_P_ALL, unix.ETH_P_IP, unix.ETH_P_IPV6}, attrs.Protocol)
}

func (o occupant) ownsQdisc() bool {
	bpf, ok := o.filter.(*netlink.BpfFilter)
	return ok && o.ours && bpf.Name == ownsQdiscName
}

// hookQdisc returns the type of the qdisc that holds an interface's tc hooks, or "". The kernel
// can only list the qdiscs of all interfaces, so one listing serves until forgetQdiscs.
func (a *attacher) hookQdisc(ifindex int) (string, error) {
	if a.qdiscs == nil {
		all, err := a.netlink.QdiscList(nil)
		if ignoreInterrupted(err) != nil {
			return "", err
		}
		a.qdiscs = map[int]string{}
		for _, q := range all {
			if q.Attrs().Parent == netlink.HANDLE_CLSACT {
				a.qdiscs[q.Attrs().LinkIndex] = q.Type()
			}
		}
	}
	return a.qdiscs[ifindex], nil
}

func (a *attacher) forgetQdiscs() { a.qdiscs = nil }

func clsact(ifindex int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: ifindex, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

// ensureClsact adds the qdisc if the interface has none, and finds out whether it is ours.
func (a *attacher) ensureClsact(l netlink.Link) error {
	ifindex := l.Attrs().Index
	kind, err := a.hookQdisc(ifindex)
	if err != nil {
		return err
	}
	if kind != "" && kind != "clsact" {
		return errIngressQdisc(l)
	}
	if kind == "" {
		a.qdiscs[ifindex] = "clsact"
		err := a.netlink.QdiscAdd(clsact(ifindex))
		a.ownQdiscs[ifindex] = err == nil
		// Another slot's process may have seen the same interface come, and added it first.
		if !errors.Is(err, unix.EEXIST) {
			return err
		}
	}
	for _, from := range []side{inside, outside} {
		present, _ := a.filterOccupants(hookID{ifindex, from}) // Adding the filter meets the same error.
		if slices.ContainsFunc(present, occupant.ownsQdisc) {
			a.ownQdiscs[ifindex] = true
		}
	}
	return nil
}

// attachFilter adds a program at the first priority that can hold it. It replaces an earlier
// run's filter of the same slot in one step.
func (a *attacher) attachFilter(h hook, own slot.Slot, p program, present []occupant) error {
	if err := a.ensureClsact(h.link); err != nil {
		return err
	}
	ifindex := h.link.Attrs().Index
	filter := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: ifindex, Parent: parents[h.from], Handle: firstHandle + uint32(own), Protocol: unix.ETH_P_ALL},
		Fd:          p.FD(), Name: filterName, DirectAction: true,
	}
	if a.ownQdiscs[ifindex] {
		filter.Name = ownsQdiscName // The last slot to leave removes the qdisc.
	}
	for _, old := range present {
		if old.filter != nil && old.ours && old.slot == own {
			filter.Priority = old.filter.Attrs().Priority
			return a.netlink.FilterReplace(filter)
		}
	}
	// A priority holds filters of one kind only, and refuses another with EINVAL.
	const lastPriority = 64
	var err error
	for filter.Priority = 1; filter.Priority <= lastPriority; filter.Priority++ {
		err = a.netlink.FilterAdd(filter)
		if !errors.Is(err, unix.EINVAL) {
			break
		}
	}
	if err != nil {
		a.removeEmptyQdisc(ifindex)
	}
	return err
}

func errIngressQdisc(l netlink.Link) error {
	return fault.New(l.Attrs().Name+" has an ingress qdisc, which has no hook for packets that leave", "replace it with clsact, which takes the same filters, or use Linux 6.6 or later")
}

func (a *attacher) detachFilter(o occupant) error {
	filter := o.filter.(*netlink.BpfFilter)
	if o.ownsQdisc() {
		a.ownQdiscs[filter.LinkIndex] = true
	}
	filter.Fd = -1
	return a.netlink.FilterDel(filter)
}

// removeEmptyQdisc removes a qdisc that is ours, unless some filter still needs it.
func (a *attacher) removeEmptyQdisc(ifindex int) {
	if !a.ownQdiscs[ifindex] {
		return
	}
	for _, from := range []side{inside, outside} {
		present, err := a.filterOccupants(hookID{ifindex, from})
		if len(present) > 0 || err != nil {
			return
		}
	}
	_ = a.netlink.QdiscDel(clsact(ifindex)) // If it stays, an empty one does nothing.
	delete(a.ownQdiscs, ifindex)
	delete(a.qdiscs, ifindex)
}

// ignoreInterrupted accepts a listing during which something changed.
func ignoreInterrupted(err error) error {
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil
	}
	return err
}
