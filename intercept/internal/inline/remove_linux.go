package inline

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

func removeCables(h *netlink.Handle, slots slot.Set) error {
	for s := range slot.Slot(slot.Count) {
		if !slots[s] {
			continue
		}
		cable, _ := h.LinkByName(CableName(s))
		if cable == nil || cable.Type() != "veth" {
			continue
		}
		if err := h.LinkDel(cable); err != nil && !errors.Is(err, unix.ENODEV) {
			return fmt.Errorf("removing %s: %w", CableName(s), err)
		}
	}
	return nil
}

// uninstall removes the cables first, so that no socket sends once the filters have gone.
func uninstall(h *netlink.Handle, slots slot.Set) (from []string, err error) {
	err = removeCables(h, slots)
	from, failure := detachAll(h, slots, nil)
	return from, errors.Join(err, failure)
}

// Uninstall takes out all that is in some slots, and returns the inside interfaces that had some.
func Uninstall(slots slot.Set) (from []string, err error) { return uninstall(&netlink.Handle{}, slots) }

// Remove is like Uninstall. If a run died with links, its filters first stay a while: a busy end
// can miss the reset of a socket that closes, and they answer its next segment with another.
// waiting is called as that time begins.
func Remove(slots slot.Set, waiting func(time.Duration)) (from []string, err error) {
	const retransmissions = 3 * time.Second
	h, hadLinks := &netlink.Handle{}, false
	for _, program := range latestPrograms(h, slots) {
		eachTakenLink(program, func(flow, link) { hadLinks = true })
	}
	if hadLinks && removeCables(h, slots) == nil {
		waiting(retransmissions)
		time.Sleep(retransmissions)
	}
	return uninstall(h, slots)
}

// latestPrograms returns the newest that each slot's filters run.
func latestPrograms(h *netlink.Handle, slots slot.Set) []ebpf.ProgramID {
	latest := map[slot.Slot]ebpf.ProgramID{}
	// Whatever is done next meets the same error.
	_ = eachFilter(h, slots, func(_ netlink.Link, _ side, f *netlink.BpfFilter) {
		latest[slotOf(f)] = max(latest[slotOf(f)], ebpf.ProgramID(f.Id))
	})
	return slices.Collect(maps.Values(latest))
}
