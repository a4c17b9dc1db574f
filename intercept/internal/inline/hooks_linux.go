package inline

import (
	"errors"
	"maps"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// hooks is where the programs are attached. It is used only on the router's thread.
type hooks struct {
	*attacher
	// revisions has each hook that holds a program of ours, with its tcx revision at the last look.
	revisions map[hookID]uint64
	// bridges is what the programs' table of that name holds: each port's bridge.
	bridges map[int]int
	// changeReported is set from a call of Config.HooksChanged until the next Watch.
	changeReported bool
}

// Watch brings the tap up to date with the router: it keeps the programs on the inside interfaces,
// resets the links whose packets may have got past them, and follows the routes of the others.
// It reports whether another program had removed anything.
func (t *Tap) Watch(r *Router) (repaired bool, err error) {
	err = t.routerThread.do(func() error {
		t.hooks.forgetQdiscs()
		t.hooks.changeReported = false
		t.router.Store(r)
		wanted := t.wantedHooks(r)
		cableRepaired, cableErr := t.keepCable()
		bridgesErr := t.setBridges(wanted)
		hooksRepaired, hooksErr := t.keepHooks(wanted)
		repaired = cableRepaired || hooksRepaired
		return errors.Join(cableErr, bridgesErr, hooksErr, t.followRoutes(r, wanted))
	})
	return repaired, err
}

// wantedHooks are those of the inside interfaces, and of any other interface that a link has
// used lately. Those go by name, so that an interface is watched as soon as it is made again.
func (t *Tap) wantedHooks(r *Router) []hook {
	wanted := r.insideHooks()
	used := t.taken.interfacesInUse(time.Now())
	for _, l := range r.All {
		if used[l.Attrs().Name] && !r.isInside[l.Attrs().Index] && r.Master(l) == nil {
			wanted = append(wanted, r.hooksFor(l)...)
		}
	}
	return wanted
}

// setBridges must come before a port's program is attached.
func (t *Tap) setBridges(wanted []hook) error {
	table := t.Maps["bridges"]
	bridges := map[int]int{}
	for _, h := range wanted {
		port := h.link.Attrs().Index
		if port == h.insideIndex {
			continue
		}
		bridges[port] = h.insideIndex
		if t.hooks.bridges[port] == h.insideIndex {
			continue
		}
		if err := table.Put(uint32(port), uint32(h.insideIndex)); err != nil {
			return err
		}
	}
	for port := range t.hooks.bridges {
		if bridges[port] == 0 {
			_ = table.Delete(uint32(port)) // It fails only if the entry is gone already.
		}
	}
	t.hooks.bridges = bridges
	return nil
}

// keepHooks makes the wanted hooks the only ones with our programs, and checks that those run first.
func (t *Tap) keepHooks(wanted []hook) (repaired bool, err error) {
	before := t.hooks.revisions
	t.hooks.revisions = map[hookID]uint64{}
	var notFirst error
	bypassed := map[int]bool{} // inside interfaces on which packets may have got past the programs
	for _, h := range wanted {
		p, known := t.programs[h.program()]
		if !known {
			err = errors.Join(err, errUnwatchable(h.link))
			continue
		}
		_, wasAttached := before[h.id()]
		delete(before, h.id())
		placed, failure := t.hooks.ensure(h, t.config.Slot, p)
		if errors.Is(failure, unix.ENODEV) {
			continue // The interface has just gone.
		}
		if placed.wasMissing && wasAttached {
			repaired = true
			bypassed[h.insideIndex] = true
		}
		if failure != nil {
			err = errors.Join(err, explain("watching "+h.link.Attrs().Name, failure, "modprobe -a sch_ingress cls_bpf"))
			continue
		}
		t.hooks.revisions[h.id()] = placed.revision
		if placed.ahead == nil {
			continue
		}
		bypassed[h.insideIndex] = true
		if notFirst == nil {
			// Naming the program may take a while, and the links must not wait for that.
			t.cutOn(bypassed)
			notFirst = errNotFirst(h, *placed.ahead, t.nameOfProgram)
		}
	}
	t.notFirst.Store(&notFirst)
	t.cutOn(bypassed)

	for unwanted := range before {
		_, failure := t.hooks.detach(unwanted, t.isOwn)
		err = errors.Join(err, failure)
	}
	return repaired, err
}

func (t *Tap) nameOfProgram(id uint32) string {
	name := NameOfProgram(id)
	if name == "" && t.config.NameOfProgram != nil {
		return t.config.NameOfProgram(id)
	}
	return name
}

// NotFirst names another program that runs before ours, or returns nil. While there is one, the
// tap takes no link.
func (t *Tap) NotFirst() error {
	if problem := t.notFirst.Load(); problem != nil {
		return *problem
	}
	return nil
}

// isOwn reports whether an occupant is one of this process's programs.
func (t *Tap) isOwn(o occupant) bool {
	for p := range maps.Values(t.programs) {
		if p.id == o.id {
			return true
		}
	}
	return false
}

// pollHooks calls Config.HooksChanged when a tcx hook has changed, because the kernel sends no
// event for that. With many hooks it slows down, to use at most a hundredth of a core.
func (t *Tap) pollHooks() {
	const shortestPause, idleFactor = 100 * time.Millisecond, 100
	pause := shortestPause
	for {
		select {
		case <-t.closing:
			return
		case <-time.After(pause):
		}
		_ = t.routerThread.do(func() error {
			began := threadTime()
			if !t.hooks.changeReported && t.hooks.changed() {
				t.hooks.changeReported = true
				t.config.HooksChanged()
			}
			pause = max(shortestPause, idleFactor*(threadTime()-began))
			return nil
		})
	}
}

func (h *hooks) changed() bool {
	for id, revision := range h.revisions {
		now, err := queryTCX(id)
		if err == nil && now.Revision != revision {
			return true
		}
	}
	return false
}

// threadTime is the CPU time of the calling thread, which a busy machine does not inflate.
func threadTime() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now) // Every kernel has it.
	return time.Duration(now.Nano())
}

// RemoveLeftovers takes out an earlier run's programs. Call it once Watch has succeeded, since
// ours then keep the ends of that run's links apart.
func (t *Tap) RemoveLeftovers() error {
	t.guarding = false
	return t.routerThread.do(func() error {
		abandoned := t.abandoned()
		_, err := t.hooks.detachEverywhere(func(o occupant) bool { return abandoned[o.slot] && !t.isOwn(o) })
		return err
	})
}

// abandoned are the slots in which an earlier run may have left programs.
func (t *Tap) abandoned() slot.Set { return slot.Place.Held().Others().With(t.config.Slot) }

// keepCable asks the kernel afresh, since a listing can be older than the cable.
func (t *Tap) keepCable() (repaired bool, err error) {
	cable, err := t.hooks.netlink.LinkByIndex(t.cable)
	_, gone := errors.AsType[netlink.LinkNotFoundError](err)
	if gone || err == nil && cable.Attrs().RawFlags&unix.IFF_UP == 0 {
		t.CutAll()
		return true, t.wire()
	}
	if err != nil {
		return false, err
	}
	placed, err := t.hooks.ensure(hook{link: cable, from: inside}, t.config.Slot, t.programs["from_cable"])
	return placed.wasMissing, err
}
