package inline

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// An occupant is a program or a tc filter on a hook.
type occupant struct {
	id     ebpf.ProgramID // zero for a filter that is no BPF program
	filter netlink.Filter // nil under tcx
	ours   bool           // it belongs to some process of the gateway
	slot   slot.Slot      // only if ours
}

// An attacher puts programs on hooks and takes them off, by tcx or by clsact. It must be used on
// a thread in the router's network namespace.
type attacher struct {
	netlink   *netlink.Handle
	haveTCX   bool
	useTCX    bool
	qdiscs    map[int]string // see hookQdisc
	ownQdiscs map[int]bool   // by interface: whether the gateway has added its clsact qdisc
}

func newAttacher(h *netlink.Handle, forceClsact bool) *attacher {
	have := haveTCX()
	return &attacher{netlink: h, haveTCX: have, useTCX: have && !forceClsact, ownQdiscs: map[int]bool{}}
}

// occupants lists what runs on a hook, in order. Under tcx no tc filter can be ahead of ours, so
// filters are listed only if asked for. revision is zero without tcx.
func (a *attacher) occupants(h hookID, withFilters bool) (all []occupant, revision uint64, err error) {
	if a.haveTCX {
		all, revision, err = tcxOccupants(h)
	}
	if err != nil || a.useTCX && !withFilters {
		return all, revision, err
	}
	filters, err := a.filterOccupants(h)
	return append(all, filters...), revision, err
}

// A placement is how ensure has left a program.
type placement struct {
	wasMissing bool
	ahead      *occupant // another program that runs first, or nil
	revision   uint64
}

// ensure attaches a program if it is missing, and checks that it runs first.
func (a *attacher) ensure(h hook, own slot.Slot, p program) (placement, error) {
	isProgram := func(o occupant) bool { return o.id == p.id }
	present, revision, err := a.occupants(h.id(), false)
	if err != nil {
		return placement{}, err
	}
	missing := !slices.ContainsFunc(present, isProgram)
	if missing {
		if a.useTCX {
			err = attachTCX(h.id(), p, present)
		} else {
			err = a.attachFilter(h, own, p, present)
		}
		if err == nil {
			present, revision, err = a.occupants(h.id(), false)
		}
	}
	before := present[:max(slices.IndexFunc(present, isProgram), 0)]
	return placement{missing, firstForeign(before), revision}, err
}

// firstForeign returns the first occupant that is not the gateway's and sees IP packets, or nil.
func firstForeign(occupants []occupant) *occupant {
	for _, o := range occupants {
		if !o.ours && (o.filter == nil || seesIP(o.filter)) {
			return &o
		}
	}
	return nil
}

// errNotFirst names what runs before our program on a hook. nameOf may return "".
func errNotFirst(h hook, ahead occupant, nameOf func(id uint32) string) error {
	const consequence = "runs before gwproxy on %s, and could let a link's ends meet"
	if ahead.filter == nil {
		what := fmt.Sprint("BPF program ", ahead.id)
		if name := nameOf(uint32(ahead.id)); name != "" {
			what = fmt.Sprintf("BPF program %q (id %d)", name, ahead.id)
		}
		return fault.New(fmt.Sprintf("%s "+consequence, what, h), "attach it after gwproxy's, or run 'gwproxy upgrade', which takes the first place again")
	}
	what := fmt.Sprintf("the %s filter", ahead.filter.Type())
	if bpf, ok := ahead.filter.(*netlink.BpfFilter); ok {
		what += fmt.Sprintf(" %q", bpf.Name)
	}
	return fault.New(fmt.Sprintf("%s at priority %d "+consequence, what, ahead.filter.Attrs().Priority, h), "give it a later priority than gwproxy's filter, or use Linux 6.6 or later")
}

// detach removes those of the gateway's occupants from a hook that match, and a qdisc of ours
// that this leaves empty. It reports whether there were any.
func (a *attacher) detach(h hookID, matches func(occupant) bool) (found bool, err error) {
	present, _, _ := a.occupants(h, true) // An interface that cannot be listed has gone.
	for _, o := range present {
		if !o.ours || !matches(o) {
			continue
		}
		found = true
		var failure error
		if o.filter == nil {
			failure = detachTCX(h, o.id)
		} else {
			failure = a.detachFilter(o)
		}
		if !errors.Is(failure, unix.ENODEV) && !errors.Is(failure, unix.ENOENT) {
			err = errors.Join(err, failure)
		}
	}
	a.removeEmptyQdisc(h.ifindex)
	return found, err
}

// eachHook visits both hooks of every interface.
func (a *attacher) eachHook(visit func(hook)) error {
	links, err := a.netlink.LinkList()
	for _, l := range links {
		visit(hook{link: l, from: inside})
		visit(hook{link: l, from: outside})
	}
	return ignoreInterrupted(err)
}

// eachOfOurs visits the gateway's occupants of every hook.
func (a *attacher) eachOfOurs(visit func(hook, occupant)) error {
	return a.eachHook(func(h hook) {
		present, _, _ := a.occupants(h.id(), true) // An interface that cannot be listed has gone.
		for _, o := range present {
			if o.ours {
				visit(h, o)
			}
		}
	})
}

// detachEverywhere calls detach for every hook, and returns the interfaces that had a match.
func (a *attacher) detachEverywhere(matches func(occupant) bool) (from []string, err error) {
	listErr := a.eachHook(func(h hook) {
		found, failure := a.detach(h.id(), matches)
		if found {
			from = append(from, h.link.Attrs().Name)
		}
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("removing a program from %s: %w", h, failure))
		}
	})
	return slices.Compact(from), errors.Join(err, listErr)
}

// describe says how a program is attached to a hook.
func describe(h hook, byTCX bool) string {
	if byTCX {
		return "tcx program on " + h.String()
	}
	return "tc filter on " + h.String()
}

// Installed describes our programs as they are attached now.
func Installed() (lines []string, err error) {
	err = newAttacher(&netlink.Handle{}, false).eachOfOurs(func(h hook, o occupant) {
		line := fmt.Sprintf("%s: program %d", describe(h, o.filter == nil), o.id)
		if o.filter != nil {
			line += fmt.Sprint(", at priority ", o.filter.Attrs().Priority)
		}
		lines = append(lines, line)
	})
	return lines, err
}
