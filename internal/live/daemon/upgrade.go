package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"
)

// maxProcesses bounds those of one gateway, each with a cache of its own.
const maxProcesses = 8

// Upgrade hands over to a new process, which runs the program and the configuration as they
// are on disk. This one carries its links until they end. If the new one fails, this one goes on.
func (d *Daemon) Upgrade() (pid int, err error) {
	d.changing.Lock()
	defer d.changing.Unlock()
	if err := d.mayChange(); err != nil {
		return 0, err
	}
	if pid, err = d.upgrade(); err != nil {
		d.Log.Error("upgrade failed, so this process goes on", "error", err)
	}
	return pid, err
}

func (d *Daemon) mayChange() (err error) {
	switch {
	case d.isRetired():
		err = fmt.Errorf("process %d has handed over, and only carries its last links", os.Getpid())
	case d.ending.Err() != nil:
		err = errors.New("the gateway is stopping")
	default:
		return nil
	}
	d.Log.Info("neither reloading nor upgrading", "why", err)
	return err
}

func (d *Daemon) upgrade() (pid int, err error) {
	defer func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.upgradeErr = err
	}()
	launcher := d.launcher.Load()
	if launcher == nil {
		return 0, errors.New("upgrades are off: restart the gateway instead")
	}
	d.followEarlier()
	carrying := append([]int{os.Getpid()}, d.earlier.pids()...)
	if len(carrying) >= maxProcesses {
		return 0, fmt.Errorf("%d earlier processes still carry links: wait, or end the oldest with 'kill %d'", len(carrying)-1, carrying[len(carrying)-1])
	}
	d.Log.Info("upgrading")
	successor, err := launcher.HandOver(d.ending, carrying, d.listeners, func() {
		if err := d.front.Retire(); err != nil {
			d.Log.Warn("cannot stop hijacking", "error", err) // repair tries again, and the new rules come first
		}
	})
	if err != nil {
		return 0, errors.Join(fmt.Errorf("the new process failed: %w", err), d.front.Resume(), writePID(d.config.PIDFile))
	}
	d.retire(successor.PID, successor.Drain)
	return successor.PID, nil
}

func (d *Daemon) retire(successor int, drain time.Duration) {
	until := time.Now().Add(drain)
	d.mu.Lock()
	d.retiredUntil = until
	d.mu.Unlock()
	d.StopAccepting()
	d.admin.leave()
	// First, since systemd sees only its own children end.
	d.launcher.Load().Close()
	d.manager.notify(fmt.Sprint("MAINPID=", successor))
	removePID(d.config.PIDFile) // if the successor has another
	d.Log.Info("handed over", "to", successor, "connections", d.Active(), "until", until.Format(time.RFC3339))
	go func() {
		defer d.end()
		ctx, cancel := context.WithDeadline(context.Background(), until)
		defer cancel()
		d.Shutdown(ctx)
	}()
}

func (d *Daemon) isRetired() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return !d.retiredUntil.IsZero()
}
