// Package slot lets several processes of one gateway intercept side by side, as they do
// after an upgrade. Each has a slot, whose number is in the names of all that it installs,
// so none ever touches what another needs.
package slot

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
