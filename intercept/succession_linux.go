package intercept

import (
	"errors"
	"time"

	"github.com/gwproxy/gwproxy/intercept/internal/inline"
	"github.com/gwproxy/gwproxy/intercept/internal/slot"
	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// Running reports whether a gateway is intercepting on this host.
func Running() bool { return slot.LeadIsHeld() }

func (in *Interceptor) takeLead() (err error) {
	if in.lead != nil {
		return nil
	}
	in.lead, err = slot.HoldLead()
	if errors.Is(err, slot.ErrHeld) {
		return fault.New("another gwproxy is intercepting on this host", "stop it first")
	}
	return err
}

func (in *Interceptor) giveUpLead() {
	if in.lead != nil {
		in.lead.Close()
		in.lead = nil
	}
}

// Retire leaves new connections to another process, which has [Config.Successor] set.
// Running ones go on, and Repair keeps up what they need.
func (in *Interceptor) Retire() error {
	return in.change(func(d diverter) error {
		defer in.giveUpLead()
		in.retired.Store(true)
		return d.stopHijacking()
	})
}

// TakeOver has a successor take new connections, once the other process has retired.
func (in *Interceptor) TakeOver() error {
	return in.change(func(d diverter) error {
		if err := in.takeLead(); err != nil {
			return err
		}
		s, err := in.currentSides()
		if err == nil {
			err = d.begin(s)
		}
		if err == nil {
			in.sides.Store(s)
			in.noteOthers(slot.Place.Held())
			go in.watcher.run(in.followInterfaces)
		}
		return err
	})
}

// Resume takes new connections again after a successor has failed and ended, and removes
// what that has left. It is right whether or not Retire was called.
func (in *Interceptor) Resume() error {
	return in.change(func(d diverter) error {
		vacant := slot.Place.Held().Others()
		in.noteOthers(vacant)
		in.settleListener()
		if in.retired.Swap(false) {
			if err := errors.Join(in.takeLead(), d.resumeHijacking()); err != nil {
				return err
			}
		}
		_, err := removeRules(firewallsWithOurRules(), vacant)
		return err
	})
}

// noteOthers remembers slots in which something may be left.
func (in *Interceptor) noteOthers(others slot.Set) {
	for s := range slot.Slot(slot.Count) {
		if others[s] && s != in.slot {
			in.lastSeen[s] = time.Now()
		}
	}
}

// reap removes what other processes have left, once they have been gone for some time.
func (in *Interceptor) reap(goneFor time.Duration) error {
	held := slot.Place.Held()
	in.noteOthers(held)
	held[in.slot] = false // It is noted only if an earlier run's programs were left in it.
	var due slot.Set
	for s, at := range in.lastSeen {
		due[s] = !held[s] && !at.IsZero() && time.Since(at) >= goneFor
		if due[s] {
			in.lastSeen[s] = time.Time{}
		}
	}
	var err error
	if due[in.slot] {
		_, err = inline.Uninstall(in.slot.Set())
		due[in.slot] = false
	}
	return errors.Join(err, whileVacant(due, func(vacant slot.Set) error {
		_, noRules := removeRules(firewallsWithOurRules(), vacant)
		_, noFilters := inline.Uninstall(vacant)
		return errors.Join(noRules, noFilters)
	}))
}

// whileVacant works on those of some slots that no process has, and keeps them so meanwhile.
func whileVacant(slots slot.Set, work func(vacant slot.Set) error) error {
	var vacant slot.Set
	for s := range slot.Slot(slot.Count) {
		if !slots[s] {
			continue
		}
		if held, err := slot.Place.Hold(s); err == nil {
			defer held.Close()
			vacant[s] = true
		}
	}
	if vacant == (slot.Set{}) {
		return nil
	}
	return work(vacant)
}
