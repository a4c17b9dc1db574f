package daemon

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/intercept"
)

// Reload applies the configuration as it is now, and keeps links and cache. A change that only
// a start can apply takes an upgrade. It returns the process that then serves. If it fails,
// the old settings go on serving.
func (d *Daemon) Reload() (pid int, err error) {
	d.changing.Lock()
	defer d.changing.Unlock()
	if err := d.mayChange(); err != nil {
		return 0, err
	}
	pid, err = d.reload()
	d.mu.Lock()
	d.reloadErr = err
	d.mu.Unlock()
	if err != nil {
		d.Log.Error("reload failed, so the old settings stay", "error", err)
		return 0, err
	}
	d.Log.Info("reloaded", "pid", pid)
	return pid, nil
}

func (d *Daemon) reload() (pid int, err error) {
	c, startOnly, err := d.config.Reread()
	if err != nil {
		return 0, err
	}
	if len(startOnly) > 0 && d.launcher.Load() != nil {
		d.Log.Info("some changes need a new process", "keys", startOnly)
		return d.upgrade()
	}
	if err := d.retarget(c.Intercept); err != nil {
		return 0, err
	}
	d.mu.Lock()
	d.config.Intercept.Ports, d.config.Drain = c.Intercept.Ports, c.Drain
	d.mu.Unlock()
	d.exempt.Store(&c.Intercept.Exempt)
	d.config.LogLevel.Set(c.LogLevel.Level())
	d.SetLimits(c.Limits)
	d.front.SetHandshakeTimeout(c.Limits.Handshake)
	rules := c.Caches[0].Config.Rules
	for _, e := range d.Engines() {
		e.Retune(rules.Limits, rules.Settle)
	}
	if len(startOnly) > 0 {
		return 0, fmt.Errorf("with upgrades off, these keys need a restart, and only the others were applied: %s", strings.Join(startOnly, ", "))
	}
	return os.Getpid(), nil
}

// retarget changes both the exemptions and the ports, or neither.
func (d *Daemon) retarget(c intercept.Config) error {
	old := *d.exempt.Load()
	exemptChanged := !slices.Equal(c.Exempt, old)
	if exemptChanged {
		if err := d.front.SetExempt(c.Exempt); err != nil {
			return err
		}
	}
	if c.Ports.String() == d.config.Intercept.Ports.String() {
		return nil
	}
	err := d.front.SetPorts(c.Ports)
	if err != nil && exemptChanged {
		return errors.Join(err, d.front.SetExempt(old))
	}
	return err
}
