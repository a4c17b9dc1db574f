package inline

import (
	"errors"
	"fmt"
	"time"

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

// plainAttacher works in the caller's network namespace, and removes what either method attached.
func plainAttacher() *attacher { return newAttacher(&netlink.Handle{}, false) }

// uninstall removes the cables first, so that no socket sends once the programs have gone.
func (a *attacher) uninstall(slots slot.Set) (from []string, err error) {
	err = removeCables(a.netlink, slots)
	from, failure := a.detachEverywhere(func(o occupant) bool { return slots[o.slot] })
	return from, errors.Join(err, failure)
}

// Uninstall takes out all that is in some slots, and returns the inside interfaces that had some.
func Uninstall(slots slot.Set) (from []string, err error) { return plainAttacher().uninstall(slots) }

// Remove is like Uninstall. If a run died with links, its programs first stay a while: a busy end
// can miss the reset of a socket that closes, and they answer its next segment with another.
// waiting is called as that time begins.
func Remove(slots slot.Set, waiting func(time.Duration)) (from []string, err error) {
	const retransmissions = 3 * time.Second
	a := plainAttacher()
	if HasOrphans(slots) && removeCables(a.netlink, slots) == nil {
		waiting(retransmissions)
		time.Sleep(retransmissions)
	}
	return a.uninstall(slots)
}
