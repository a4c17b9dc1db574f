package daemon

import (
	"context"
	"errors"
	"runtime"
	"runtime/debug"
	"sync"
	"time"
)

// stuckAfter is how many renewals may pass without an answer from the engines. It is a count
// and not a time, because a process that was frozen would exceed any time.
const stuckAfter = 5

// Each chore has a goroutine of its own, so that a firewall command that waits
// for its lock never lets the lease lapse.
func (d *Daemon) startChores() {
	ctx, stop := context.WithCancel(context.Background())
	d.stopChores = stop
	every := func(group *sync.WaitGroup, period time.Duration, chore func()) {
		group.Go(func() {
			for tick := time.Tick(period); ; {
				select {
				case <-tick:
					d.Guard(chore)
				case <-ctx.Done():
					return
				}
			}
		})
	}
	periods := d.config.Periods.withDefaults()
	d.sample()
	every(&d.chores, periods.Renew, d.renew)
	every(&d.chores, periods.Repair, d.repair)
	every(&d.chores, time.Second, d.trimmer())
	// These can wait for an engine, so a stop does not wait for them.
	var unawaited sync.WaitGroup
	every(&unawaited, periods.Renew, d.ping)
	every(&unawaited, sampleEvery, d.sample)
	every(&unawaited, time.Second, d.followEarlier)
}

var (
	errFull  = errors.New("at the connection limit, or out of descriptors")
	errStuck = errors.New("the cache does not answer")
)

func (d *Daemon) ping() {
	for _, e := range d.Engines() {
		e.Ping()
	}
	d.unpinged.Store(0)
}

// renew holds the lease, and feeds the watchdog, only while the proxy can serve. It goes
// by the latest ping, and never waits for an engine itself.
func (d *Daemon) renew() {
	var err error
	if d.unpinged.Add(1) > stuckAfter {
		err = errStuck
	} else if d.feedWatchdog(); !d.HasRoom() {
		err = errFull
	}
	if err == nil {
		err = d.front.Renew()
	} else {
		_ = d.front.Release() // or else it lapses
	}
	d.note(&d.leaseErr, err, "not taking new connections", "taking new connections again")
}

// feedWatchdog leaves that to the current process, the only one that systemd hears.
func (d *Daemon) feedWatchdog() {
	if !d.isRetired() {
		d.manager.notify("WATCHDOG=1")
	}
}

func (d *Daemon) repair() {
	repaired, err := d.front.Repair()
	if repaired && err == nil {
		d.Log.Warn("our rules or filters were missing or changed, and are back")
		d.mu.Lock()
		d.repairs++
		d.mu.Unlock()
	}
	d.note(&d.rulesErr, err, "cannot repair our rules or filters", "our rules or filters are whole again")
	d.ruleChecks.Add(1)
}

// note keeps a chore's outcome, and logs only its changes.
func (d *Daemon) note(last *error, err error, failing, recovered string) {
	d.mu.Lock()
	was := *last
	*last = err
	d.mu.Unlock()
	if err != nil && was == nil {
		d.Log.Error(failing, "error", err)
	} else if err == nil && was != nil {
		d.Log.Info(recovered)
	}
}

func (d *Daemon) sample() { d.add(d.Report().Runs) }

// trimmer returns a chore that gives memory back once most links have left. An
// idle process would otherwise keep it until the next collection.
func (d *Daemon) trimmer() func() {
	const worthIt = 100 // connections
	peak, falling := 0, false
	return func() {
		active := d.Active()
		if active > peak {
			peak, falling = active, false
		}
		// A fall that has begun is followed to its end, or its last part would stay.
		if (peak >= worthIt || falling) && active < peak && active <= peak/4 {
			peak, falling = active, true
			runtime.GC() // the first only moves the pools' buffers aside
			debug.FreeOSMemory()
		}
	}
}
