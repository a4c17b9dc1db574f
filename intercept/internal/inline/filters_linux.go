package inline

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// A filter of ours is known by its handle and name. The name also records that the
// qdisc is ours, so that whoever cleans up after a crash knows to remove it.
const (
	firstHandle   = 0x6346 // each slot has the next
	filterName    = "gwproxy"
	ownsQdiscName = "gwproxy-with-qdisc"
)

// parents are the tc hooks that see each side's packets on an inside interface.
var parents = [2]uint32{inside: netlink.HANDLE_MIN_INGRESS, outside: netlink.HANDLE_MIN_EGRESS}

// A program is loaded, and known to tc by its id.
type program struct {
	*ebpf.Program
	id ebpf.ProgramID
}

// hookQdisc returns what holds an interface's tc hooks, or nil.
func hookQdisc(h *netlink.Handle, l netlink.Link) (netlink.Qdisc, error) {
	qdiscs, err := h.QdiscList(l)
	if i := slices.IndexFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Attrs().Parent == netlink.HANDLE_CLSACT }); i >= 0 {
		return qdiscs[i], nil
	}
	return nil, err
}

func slotOf(f *netlink.BpfFilter) slot.Slot { return slot.Slot(f.Handle - firstHandle) }

// filtersOn returns our filters on a hook, of every slot, and the other programs'.
func filtersOn(h *netlink.Handle, l netlink.Link, parent uint32) (ours []*netlink.BpfFilter, others []netlink.Filter, err error) {
	filters, err := h.FilterList(l, parent)
	for _, f := range filters {
		if bpf, ok := f.(*netlink.BpfFilter); ok && bpf.Handle-firstHandle < slot.Count && strings.HasPrefix(bpf.Name, filterName) {
			ours = append(ours, bpf)
		} else {
			others = append(others, f)
		}
	}
	return ours, others, err
}

// attach puts a program on a hook, ahead of other filters, and in one step in place
// of an earlier run's. It reports whether the program was missing.
func attach(h *netlink.Handle, l netlink.Link, parent uint32, own slot.Slot, p program) (missing bool, err error) {
	index := l.Attrs().Index
	filter := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: parent, Handle: firstHandle + uint32(own), Protocol: unix.ETH_P_ALL},
		Fd:          p.FD(), Name: filterName, DirectAction: true,
	}
	ours, _, err := filtersOn(h, l, parent)
	if err != nil {
		return false, err
	}
	if slices.ContainsFunc(ours, func(f *netlink.BpfFilter) bool { return f.Name == ownsQdiscName }) {
		filter.Name = ownsQdiscName // the last slot to leave removes it
	}
	for _, old := range ours {
		if old.Id == int(p.id) {
			return false, nil
		}
		if slotOf(old) == own {
			filter.Priority = old.Priority
			return true, h.FilterReplace(filter)
		}
	}

	qdisc, err := hookQdisc(h, l)
	madeQdisc := qdisc == nil && err == nil
	if madeQdisc {
		qdisc = &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
		filter.Name, err = ownsQdiscName, h.QdiscAdd(qdisc)
	}
	if errors.Is(err, unix.EEXIST) { // by another slot's process, which has seen the same interface come
		madeQdisc, err = false, nil
	}
	if err != nil {
		return true, err
	}
	if qdisc.Type() != "clsact" {
		return true, errIngressQdisc(l)
	}
	// A priority holds filters of one kind only.
	const lastPriority = 64
	for err = unix.EINVAL; errors.Is(err, unix.EINVAL) && filter.Priority < lastPriority; {
		filter.Priority++
		err = h.FilterAdd(filter)
	}
	if err != nil && madeQdisc {
		_ = h.QdiscDel(qdisc) // the first error is the one to tell
	}
	return true, err
}

func errIngressQdisc(l netlink.Link) error {
	return &Fault{Cause: l.Attrs().Name + " has an ingress qdisc, which has no hook for packets that leave", Remedy: "replace it with clsact, which takes the same filters"}
}

// eachFilter visits the filters of some slots, on every interface.
func eachFilter(h *netlink.Handle, slots slot.Set, visit func(l netlink.Link, from side, f *netlink.BpfFilter)) error {
	links, err := h.LinkList()
	for _, l := range links {
		for from, parent := range parents {
			ours, _, _ := filtersOn(h, l, parent)
			for _, f := range ours {
				if slots[slotOf(f)] {
					visit(l, side(from), f)
				}
			}
		}
	}
	return ignoreInterrupted(err)
}

// ignoreInterrupted accepts a listing during which something changed.
func ignoreInterrupted(err error) error {
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil
	}
	return err
}

// detachAll removes some slots' filters, but for those of the programs to keep, and the qdiscs
// that were made for them. It returns the interfaces that had some.
func detachAll(h *netlink.Handle, slots slot.Set, keep []program) (from []string, err error) {
	var ownQdiscs []netlink.Link
	listErr := eachFilter(h, slots, func(l netlink.Link, _ side, f *netlink.BpfFilter) {
		if slices.ContainsFunc(keep, func(p program) bool { return int(p.id) == f.Id }) {
			return
		}
		if f.Name == ownsQdiscName {
			ownQdiscs = append(ownQdiscs, l)
		}
		from, f.Fd = append(from, l.Attrs().Name), -1
		if failure := h.FilterDel(f); failure != nil && !errors.Is(failure, unix.ENODEV) && !errors.Is(failure, unix.ENOENT) {
			err = errors.Join(err, fmt.Errorf("removing a filter from %s: %w", l.Attrs().Name, failure))
		}
	})
	for _, l := range ownQdiscs {
		inUse := slices.ContainsFunc(parents[:], func(parent uint32) bool {
			ours, others, err := filtersOn(h, l, parent)
			return len(ours)+len(others) > 0 || err != nil
		})
		if qdisc, _ := hookQdisc(h, l); qdisc != nil && !inUse {
			_ = h.QdiscDel(qdisc) // an empty one does nothing
		}
	}
	return slices.Compact(from), errors.Join(err, listErr)
}

// Installed describes our filters as they are now.
func Installed() (lines []string, err error) {
	err = eachFilter(&netlink.Handle{}, slot.Every(), func(l netlink.Link, from side, f *netlink.BpfFilter) {
		lines = append(lines, fmt.Sprintf("%s: program %d, at priority %d", describeHook(l, from), f.Id, f.Priority))
	})
	return lines, err
}

func describeHook(l netlink.Link, from side) string {
	return "tc filter on " + l.Attrs().Name + " " + [2]string{"ingress", "egress"}[from]
}
