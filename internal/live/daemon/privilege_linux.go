package daemon

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
	"kernel.org/pub/linux/libs/security/libcap/psx"

	"github.com/gwproxy/gwproxy/intercept"
)

// capabilities is a set, one bit each.
type capabilities uint64

func neededCapabilities(method string) (needed capabilities) {
	switch intercept.Method(method) {
	case intercept.Inline:
		if needed = 1 << unix.CAP_NET_ADMIN; kernelOlderThan(5, 19) {
			needed |= 1 << unix.CAP_BPF // there, even to use a table that is open
		}
	case intercept.TProxy, intercept.Redirect, intercept.None:
		needed = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW
	}
	return needed
}

// keepOnlyNeededPrivilege gives up the other capabilities for good: in every thread,
// and for the programs that the process runs.
func keepOnlyNeededPrivilege(method string, rereads []string) error {
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return err
	}
	held := capabilities(sets[1].Permitted)<<32 | capabilities(sets[0].Permitted)
	inheritable := capabilities(sets[1].Inheritable)<<32 | capabilities(sets[0].Inheritable)
	if held == 0 {
		return nil
	}
	// Without this, root would get everything back with the next program that it ran.
	if _, _, errno := psx.Syscall6(unix.SYS_PRCTL, unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0, 0); errno != 0 {
		return errno
	}
	kept := held & neededCapabilities(method)
	if err := setCapabilities(kept, held, inheritable); err != nil {
		return err
	}
	if slices.ContainsFunc(rereads, isDenied) { // as with sudo, and a file in a user's home
		kept |= held & (1 << unix.CAP_DAC_READ_SEARCH)
	}
	return setCapabilities(kept, kept, inheritable&kept)
}

func setCapabilities(effective, permitted, inheritable capabilities) error {
	// On the heap, where it cannot move while other threads read it.
	call := &struct {
		header unix.CapUserHeader
		sets   [2]unix.CapUserData
	}{header: unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}}
	var pin runtime.Pinner
	pin.Pin(call)
	defer pin.Unpin()
	for i := range call.sets {
		call.sets[i] = unix.CapUserData{Effective: uint32(effective >> (32 * i)), Permitted: uint32(permitted >> (32 * i)), Inheritable: uint32(inheritable >> (32 * i))}
	}
	if _, _, errno := psx.Syscall3(unix.SYS_CAPSET, uintptr(unsafe.Pointer(&call.header)), uintptr(unsafe.Pointer(&call.sets)), 0); errno != 0 {
		return errno
	}
	return nil
}

func isDenied(path string) bool {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err == nil {
		file.Close()
	}
	return errors.Is(err, os.ErrPermission)
}

func kernelOlderThan(major, minor int) bool {
	var name unix.Utsname
	var running [2]int
	_ = unix.Uname(&name) // if unknown, it counts as old
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &running[0], &running[1])
	return slices.Compare(running[:], []int{major, minor}) < 0
}
