// Package daemon puts a running gateway together: listener, rules, proxy and
// admin address, started and stopped in an order that strands no connection. It does the same for
// a watcher.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/fleet"
	"github.com/gwproxy/gwproxy/internal/proxy"
)

// Config is all that a gateway runs with.
type Config struct {
	proxy.Config
	Intercept intercept.Config
	// Upstream, if set, replaces interception: every client goes there.
	Upstream   string
	Admin      string // empty for none
	AdminToken string
	Drain      time.Duration
	Version    string
	// Store, if set, is shared with other gateways, and waited for at most StoreWait.
	Store     fleet.Address
	StoreWait time.Duration
	Site      string
	// LogQueue, unless nil, is what Log writes to.
	LogQueue *LogQueue
	// Rereads are the files that a reload must still be able to open.
	Rereads []string
}

// Daemon is a running gateway.
type Daemon struct {
	*proxy.Server
	history
	front        front
	fleet        *fleet.Fleet // nil on a lone gateway
	started      time.Time
	closeAdmin   func() error
	stopChores   context.CancelFunc
	chores       sync.WaitGroup
	exempt       atomic.Pointer[[]netip.Prefix]
	unpinged     atomic.Int32 // renewals since the engines last answered
	takeFailedAt time.Time    // of the last that was logged

	mu        sync.Mutex // never held across anything that can wait
	config    Config
	stopping  bool
	rulesErr  error // of the last repair
	leaseErr  error // of the last renewal
	repairs   uint64
	reloadErr error
}

// Start returns once connections are being carried, and the process has given up the
// privileges that only the start needs. If it fails, it leaves nothing behind.
func Start(c Config) (_ *Daemon, err error) {
	d := &Daemon{config: c, started: time.Now(), closeAdmin: func() error { return nil }}
	if c.Store.IsSet() {
		d.fleet = fleet.New(fleet.Config{Address: c.Store, Wait: c.StoreWait, Site: c.Site, Rules: c.Caches[0].Config.Rules, Log: c.Log})
		c.Fleet = d.fleet
	}
	d.Server = proxy.New(c.Config)
	d.exempt.Store(&c.Intercept.Exempt)
	started := make(chan struct{})
	c.Intercept.Offered = func(o intercept.Offer) {
		select {
		case <-started:
			d.adopt(o, c.Intercept.Inside)
		default: // it crosses
		}
	}
	if d.front, err = openFront(c); err != nil {
		return nil, explainListen(err, "--listen")
	}
	var adminListener net.Listener
	if c.Admin != "" {
		if adminListener, err = net.Listen("tcp", c.Admin); err != nil {
			return nil, errors.Join(explainListen(err, "--admin"), d.front.Close())
		}
		d.closeAdmin = adminListener.Close
	}
	// Connections wait in the listener's backlog from the first rule on.
	if err := d.front.Install(); err != nil {
		return nil, errors.Join(explainListen(err, "--listen"), d.front.Close(), d.closeAdmin())
	}
	warnings := slices.Concat(d.front.Warnings(), descriptorFindings(c), siteFindings(c))
	if err := keepOnlyNeededPrivilege(d.front.method(), c.Rereads); err != nil {
		c.Log.Warn("cannot give up privileges", "error", err)
	}
	if d.fleet != nil {
		d.fleet.Start(d.Engines()[0], d.Now)
	}
	listen := "none"
	if l := d.front.Listener(); l != nil {
		listen = l.Addr().String()
		d.Serve(l, d.route)
	}
	close(started)
	d.startChores()
	for _, f := range warnings {
		c.Log.Warn(f.Problem, "remedy", f.Remedy)
	}

	label := c.Caches[0].Label
	attrs := []any{"listen", listen, "mode", label.Mode, "policy", label.Policy, "profile", label.Profile, "shadow", c.Shadow}
	if adminListener != nil {
		d.closeAdmin = serveAdmin(adminListener, d, c.AdminToken, c.Log).Close
		attrs = append(attrs, "admin", adminListener.Addr().String())
	}
	c.Log.Info("ready", append(attrs, d.front.describe()...)...)
	notifySystemd("READY=1")
	return d, nil
}

func explainListen(err error, flag string) error {
	op, ok := errors.AsType[*net.OpError](err)
	switch {
	case !ok || op.Op != "listen" || op.Net != "tcp":
		return err
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%v is already in use: stop what listens there, or choose another address with %s", op.Addr, flag)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("no permission to listen on %v: choose a port above 1023 with %s", op.Addr, flag)
	}
	return fmt.Errorf("%w: give %s an address of this host", err, flag)
}

// Reload applies the limits, lifetimes, ports and exemptions of the configuration that
// load returns. Links and cache are kept. If it fails, the old settings go on serving.
func (d *Daemon) Reload(load func() (Config, error)) {
	c, err := load()
	if err == nil {
		err = d.retarget(c.Intercept)
	}
	d.mu.Lock()
	if d.reloadErr = err; err == nil {
		d.config.Intercept.Ports, d.config.Drain = c.Intercept.Ports, c.Drain
	}
	d.mu.Unlock()
	if err != nil {
		d.Log.Error("reload failed, so the old settings stay", "error", err)
		return
	}
	d.exempt.Store(&c.Intercept.Exempt)
	d.SetLimits(c.Limits)
	rules := c.Caches[0].Config.Rules
	for _, e := range d.Engines() {
		e.Retune(rules.Limits, rules.Settle)
	}
	d.Log.Info("reloaded")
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

// Stop lets new connections route normally, gives running ones the drain time
// or until ctx is done, and removes every rule.
func (d *Daemon) Stop(ctx context.Context) error {
	notifySystemd("STOPPING=1")
	d.mu.Lock()
	d.stopping = true
	d.mu.Unlock()
	d.Log.Info("stopping", "connections", d.Active(), "drain", d.config.Drain.String())
	d.stopChores()
	d.chores.Wait()
	if err := d.front.StopHijacking(); err != nil {
		d.Log.Warn("cannot stop hijacking", "error", err) // Close tries again
	}
	d.Log.Debug("draining")
	ctx, cancel := context.WithTimeout(ctx, d.config.Drain)
	defer cancel()
	d.Shutdown(ctx)
	_ = d.closeAdmin()
	if d.fleet != nil {
		defer d.fleet.Stop()
	}
	if err := d.front.Close(); err != nil {
		return fmt.Errorf("removing the rules: %w: run 'gwproxy rules remove'", err)
	}
	d.Log.Info("stopped")
	return nil
}
