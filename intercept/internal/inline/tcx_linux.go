package inline

import (
	"errors"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	bpflink "github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// From Linux 6.6, tcx runs programs before any tc filter, and needs no qdisc. The programs are
// attached directly and not by BPF links, which would vanish with a process that crashes.

var tcxTypes = [2]ebpf.AttachType{inside: ebpf.AttachTCXIngress, outside: ebpf.AttachTCXEgress}

func haveTCX() bool {
	_, err := queryTCX(hookID{loopback, inside})
	return err == nil
}

func queryTCX(h hookID) (*bpflink.QueryResult, error) {
	return bpflink.QueryPrograms(bpflink.QueryOptions{Target: h.ifindex, Attach: tcxTypes[h.from]})
}

// tcxOccupants returns a hook's programs in the order that they run, and the hook's revision,
// which every change increases.
func tcxOccupants(h hookID) (all []occupant, revision uint64, err error) {
	result, err := queryTCX(h)
	if err != nil {
		return nil, 0, err
	}
	for _, p := range result.Programs {
		s, ours := owners.identify(p.ID)
		all = append(all, occupant{id: p.ID, slot: s, ours: ours})
	}
	return all, result.Revision, nil
}

// attachTCX puts a program ahead of all other programs but the gateway's own.
func attachTCX(h hookID, p program, present []occupant) error {
	anchor := bpflink.Head()
	for _, o := range present {
		if !o.ours {
			break
		}
		anchor = bpflink.AfterProgramByID(o.id)
	}
	err := bpflink.RawAttachProgram(bpflink.RawAttachProgramOptions{Target: h.ifindex, Attach: tcxTypes[h.from], Program: p.Program, Anchor: anchor})
	if err == nil {
		return nil
	}
	// Without privilege the library hides why it failed, so ask whether the interface has gone.
	if _, gone := queryTCX(h); gone != nil {
		return gone
	}
	return err
}

// detachTCX removes a program by its position, because opening it by its id needs CAP_SYS_ADMIN.
// The hook's revision makes the kernel refuse if the positions have changed meanwhile.
func detachTCX(h hookID, id ebpf.ProgramID) error {
	const attempts = 10
	var err error
	for range attempts {
		present, revision, failure := tcxOccupants(h)
		at := slices.IndexFunc(present, func(o occupant) bool { return o.id == id })
		if at < 0 {
			return failure
		}
		request := detachRequest{ifindex: uint32(h.ifindex), attachType: uint32(tcxTypes[h.from]), flags: unix.BPF_F_BEFORE, revision: revision}
		if at > 0 {
			request.flags = unix.BPF_F_AFTER | unix.BPF_F_ID
			request.relativeID = uint32(present[at-1].id)
		}
		err = request.send()
		if !errors.Is(err, unix.ESTALE) {
			break
		}
	}
	return err
}

// A detachRequest is the argument of BPF_PROG_DETACH. The library can only name a program by its
// descriptor.
type detachRequest struct {
	ifindex, _        uint32
	attachType, flags uint32
	_, relativeID     uint32
	revision          uint64
}

func (r *detachRequest) send() error {
	_, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_DETACH, uintptr(unsafe.Pointer(r)), unsafe.Sizeof(*r))
	if errno != 0 {
		return errno
	}
	return nil
}
