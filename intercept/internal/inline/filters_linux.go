package inline

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A filter of ours is known by its handle and name. The name also records that the
// qdisc is ours, so that whoever cleans up after a crash knows to remove it.
const (
	filterHandle  = 0x6346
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

// filtersOn returns our filter on a hook, or nil, and the other programs'.
func filtersOn(h *netlink.Handle, l netlink.Link, parent uint32) (ours *netlink.BpfFilter, others []netlink.Filter, err error) {
	filters, err := h.FilterList(l, parent)
	for _, f := range filters {
		if bpf, ok := f.(*netlink.BpfFilter); ok && bpf.Handle == filterHandle && strings.HasPrefix(bpf.Name, filterName) {
			ours = bpf
		} else {
			others = append(others, f)
		}
	}
	return ours, others, err
}

// attach puts a program on a hook, ahead of other filters, and in one step in place
// of an earlier run's. It reports whether the program was missing.
func attach(h *netlink.Handle, l netlink.Link, parent uint32, p program) (missing bool, err error) {
	index := l.Attrs().Index
	filter := &netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: parent, Handle: filterHandle, Protocol: unix.ETH_P_ALL},
		Fd:          p.FD(), Name: filterName, DirectAction: true,
	}
	old, _, err := filtersOn(h, l, parent)
	switch {
	case err != nil || old != nil && old.Id == int(p.id):
		return false, err
	case old != nil:
		filter.Priority, filter.Name = old.Priority, old.Name
		return true, h.FilterReplace(filter)
	}

	qdisc, err := hookQdisc(h, l)
	if qdisc == nil && err == nil {
		qdisc = &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
		filter.Name, err = ownsQdiscName, h.QdiscAdd(qdisc)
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
	if err != nil && filter.Name == ownsQdiscName {
		_ = h.QdiscDel(qdisc) // the first error is the one to tell
	}
	return true, err
}

func errIngressQdisc(l netlink.Link) error {
	return &Fault{Cause: l.Attrs().Name + " has an ingress qdisc, which has no hook for packets that leave", Remedy: "replace it with clsact, which takes the same filters"}
}

// eachFilter visits our filters, on every interface.
func eachFilter(h *netlink.Handle, visit func(l netlink.Link, from side, f *netlink.BpfFilter)) error {
	links, err := h.LinkList()
	for _, l := range links {
		for from, parent := range parents {
			if ours, _, _ := filtersOn(h, l, parent); ours != nil {
				visit(l, side(from), ours)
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

// detachAll removes our filters, but for those of the programs to keep, and the qdiscs
// that were made for them. It returns the interfaces that had some.
func detachAll(h *netlink.Handle, keep []program) (from []string, err error) {
	var ownQdiscs []netlink.Link
	listErr := eachFilter(h, func(l netlink.Link, _ side, f *netlink.BpfFilter) {
		if slices.ContainsFunc(keep, func(p program) bool { return int(p.id) == f.Id }) {
			return
		}
		if f.Name == ownsQdiscName {
			ownQdiscs = append(ownQdiscs, l)
		}
		from, f.Fd = append(from, l.Attrs().Name), -1
		if failure := h.FilterDel(f); failure != nil && !errors.Is(failure, unix.ENODEV) {
			err = errors.Join(err, fmt.Errorf("removing a filter from %s: %w", l.Attrs().Name, failure))
		}
	})
	for _, l := range ownQdiscs {
		inUse := slices.ContainsFunc(parents[:], func(parent uint32) bool {
			ours, others, err := filtersOn(h, l, parent)
			return ours != nil || len(others) > 0 || err != nil
		})
		if qdisc, _ := hookQdisc(h, l); qdisc != nil && !inUse {
			_ = h.QdiscDel(qdisc) // an empty one does nothing
		}
	}
	return slices.Compact(from), errors.Join(err, listErr)
}

func removeCable(h *netlink.Handle) error {
	cable, _ := h.LinkByName(CableName)
	if cable == nil || cable.Type() != "veth" {
		return nil
	}
	if err := h.LinkDel(cable); err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("removing %s: %w", CableName, err)
	}
	return nil
}

// uninstall removes the cable first, so that no socket sends once the filters have gone.
func uninstall(h *netlink.Handle) (from []string, err error) {
	err = removeCable(h)
	from, failure := detachAll(h, nil)
	return from, errors.Join(err, failure)
}

// Remove takes out all that a run has left, and returns the inside interfaces that had some.
// If that run died with links, its filters first stay a while: a busy end can miss the reset
// of a socket that closes, and they answer its next segment with another.
func Remove() (from []string, err error) {
	const retransmissions = 3 * time.Second
	h, hadLinks := &netlink.Handle{}, false
	if program, ok := latestProgram(h); ok {
		eachTakenLink(program, func(flow, link) { hadLinks = true })
	}
	if hadLinks && removeCable(h) == nil {
		time.Sleep(retransmissions)
	}
	return uninstall(h)
}

// latestProgram returns the newest that one of our filters runs.
func latestProgram(h *netlink.Handle) (latest ebpf.ProgramID, ok bool) {
	// Whatever is done next meets the same error.
	_ = eachFilter(h, func(_ netlink.Link, _ side, f *netlink.BpfFilter) {
		latest, ok = max(latest, ebpf.ProgramID(f.Id)), true
	})
	return latest, ok
}

// Installed describes our filters as they are now.
func Installed() (lines []string, err error) {
	err = eachFilter(&netlink.Handle{}, func(l netlink.Link, from side, f *netlink.BpfFilter) {
		lines = append(lines, fmt.Sprintf("%s: program %d, at priority %d", describeHook(l, from), f.Id, f.Priority))
	})
	return lines, err
}

func describeHook(l netlink.Link, from side) string {
	return "tc filter on " + l.Attrs().Name + " " + [2]string{"ingress", "egress"}[from]
}
