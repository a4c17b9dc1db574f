package testkit

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

var tcxHooks = map[string]ebpf.AttachType{"ingress": ebpf.AttachTCXIngress, "egress": ebpf.AttachTCXEgress}

// HasTCX reports whether the kernel has tcx hooks, as it does from Linux 6.6.
func (h *Host) HasTCX() (has bool) {
	h.Do(func() {
		_, err := link.QueryPrograms(link.QueryOptions{Target: 1, Attach: ebpf.AttachTCXIngress})
		has = err == nil
	})
	return has
}

// eachTCXProgram visits the programs on an interface's "ingress" or "egress" hook. It must run on
// the interface's host.
func eachTCXProgram(ifindex int, hook string, visit func(*ebpf.Program)) {
	attached, err := link.QueryPrograms(link.QueryOptions{Target: ifindex, Attach: tcxHooks[hook]})
	if err != nil {
		return // The kernel has no tcx, or the interface has gone.
	}
	for _, entry := range attached.Programs {
		if p, err := ebpf.NewProgramFromID(entry.ID); err == nil {
			visit(p)
			p.Close()
		}
	}
}

// tcxPrograms returns a line for each program on the host's tcx hooks, which tc does not show.
func (h *Host) tcxPrograms() string {
	var lines strings.Builder
	h.Do(func() {
		for _, face := range Must(net.Interfaces()) {
			for _, hook := range []string{"ingress", "egress"} {
				eachTCXProgram(face.Index, hook, func(p *ebpf.Program) {
					fmt.Fprintf(&lines, "tcx on %s %s: %s\n", face.Name, hook, Must(p.Info()).Name)
				})
			}
		}
	})
	return lines.String()
}

// DetachTCX removes every program from a tcx hook, as another tool might.
func (h *Host) DetachTCX(name, hook string) {
	h.Do(func() {
		ifindex := Must(net.InterfaceByName(name)).Index
		eachTCXProgram(ifindex, hook, func(p *ebpf.Program) {
			// It fails only if its owner has just removed it.
			_ = link.RawDetachProgram(link.RawDetachProgramOptions{Target: ifindex, Attach: tcxHooks[hook], Program: p})
		})
	})
}

// AttachFirst attaches a program that accepts every packet, so that no later one sees any. It
// uses tcx, or else a filter of priority 1 under a clsact qdisc that must be there.
func (h *Host) AttachFirst(t testing.TB, program, name, hook string, byTCX bool) (detach func()) {
	t.Helper()
	p, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Name: program, Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()},
	})
	Check(t, err)
	defer p.Close()
	h.Do(func() {
		ifindex := Must(net.InterfaceByName(name)).Index
		if byTCX {
			attached := Must(link.AttachTCX(link.TCXOptions{Interface: ifindex, Program: p, Attach: tcxHooks[hook], Anchor: link.Head()}))
			detach = func() { attached.Close() }
			return
		}
		parent := map[string]uint32{"ingress": netlink.HANDLE_MIN_INGRESS, "egress": netlink.HANDLE_MIN_EGRESS}[hook]
		filter := &netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: ifindex, Parent: parent, Handle: 7, Priority: 1, Protocol: unix.ETH_P_ALL},
			Fd:          p.FD(), Name: program, DirectAction: true,
		}
		Check(t, netlink.FilterAdd(filter))
		filter.Fd = -1
		detach = func() { h.Do(func() { Check(t, netlink.FilterDel(filter)) }) }
	})
	return detach
}
