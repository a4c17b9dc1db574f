// Package slot lets several processes of one gateway intercept side by side, as they do
// after an upgrade. Each has a slot, whose number is in the names of all that it installs,
// so none ever touches what another needs.
package slot

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
)

// Count is how many there are.
const Count = 8

// Slot is a number below Count.
type Slot int

// Set holds some slots.
type Set [Count]bool

// Every returns them all.
func Every() Set { return Set{}.Others() }

// Set returns the one that holds only s.
func (s Slot) Set() Set { return Set{}.With(s) }

// With adds a slot.
func (set Set) With(s Slot) Set {
	set[s] = true
	return set
}

// Others returns those that are not in the set.
func (set Set) Others() Set {
	for s := range set {
		set[s] = !set[s]
	}
	return set
}

// A Claim is something that a process holds for its slot. It is an abstract socket, which
// belongs to the network namespace, as rules and filters do, and goes when its process does.
type Claim string

// The claims.
const (
	Place Claim = "slot"  // the slot itself
	Route Claim = "route" // a share in the one route that TPROXY needs
)

func (c Claim) name(s Slot) string { return fmt.Sprintf("@gwproxy-%s-%d", c, s) }

// Hold fails if another process has the claim.
func (c Claim) Hold(s Slot) (io.Closer, error) { return net.Listen("unix", c.name(s)) }

// Held returns the slots for which some process has the claim.
func (c Claim) Held() (held Set) {
	sockets, _ := os.ReadFile("/proc/thread-self/net/unix")
	for s := range Slot(Count) {
		held[s] = bytes.Contains(sockets, []byte(" "+c.name(s)+"\n"))
	}
	return held
}

// Take holds the first free slot.
func Take() (Slot, io.Closer, error) {
	for s := range Slot(Count) {
		if held, err := Place.Hold(s); err == nil {
			return s, held, nil
		}
	}
	return 0, nil, fmt.Errorf("%d gwproxy processes are intercepting on this host already: stop one", Count)
}
