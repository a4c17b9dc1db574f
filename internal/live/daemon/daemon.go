// Package daemon puts a running gateway together: listener, rules, proxy and
// admin address, started and stopped in an order that strands no connection. It does the same for
// a watcher.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/base/fault"
	"github.com/gwproxy/gwproxy/internal/fleet"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	"github.com/gwproxy/gwproxy/internal/live/handover"
	"github.com/gwproxy/gwproxy/internal/live/proxy"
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
	// File, if set, is where the configuration came from, and Secrets are the files that it names.
	File    string
	Secrets []string
	// Reread returns the configuration as it is now, and the keys that have changed and that
	// only a new process can apply.
	Reread func() (_ Config, startOnly []string, _ error)
	// LogLevel is the one in force for Log.
	LogLevel *slog.LevelVar

	// Upgrades keeps a launcher. The program must begin with [handover.ServeAsLauncher].
	Upgrades bool
	// UpgradeDrain is how long the predecessor may still carry its links.
	UpgradeDrain time.Duration
	// Predecessor, unless nil, is the process to take over from.
	Predecessor *handover.Predecessor
	PIDFile     string
	Periods     Periods
}

// Daemon is a running gateway.
type Daemon struct {
	*proxy.Server
	history
	front          front
	fleet          *fleet.Fleet // nil on a lone gateway
	started        time.Time
	listeners      *handover.Listeners
	admin, control endpoint
	launcher       atomic.Pointer[handover.Launcher] // nil unless this process can be upgraded
	manager        *serviceManager
	earlier        earlier
	stopChores     context.CancelFunc
	chores         sync.WaitGroup
	exempt         atomic.Pointer[[]netip.Prefix]
	unpinged       atomic.Int32  // renewals since the engines last answered
	ruleChecks     atomic.Uint64 // completed checks of the rules or filters
	takeFailedAt   time.Time     // of the last that was logged

	// ending is done when the process is to stop, and hurried when it is to do so at once.
	ending, hurried context.Context
	end, hurry      context.CancelFunc
	changing        sync.Mutex // held across a reload, an upgrade or a stop

	mu           sync.Mutex // never held across anything that can wait
	config       Config
	stopping     bool
	retiredUntil time.Time // zero while this is the gateway's current process
	rulesErr     error     // of the last repair
	leaseErr     error     // of the last renewal
	repairs      uint64
	reloadErr    error
	upgradeErr   error
}

// Start returns once connections are being carried, and the process has given up the
// privileges that only the start needs. If it fails, it leaves nothing behind.
func Start(c Config) (*Daemon, error) {
	c.reserveDescriptors()
	if err := c.checkDescriptorLimit(); err != nil {
		return nil, err
	}
	d := &Daemon{config: c, started: time.Now(), listeners: new(handover.Listeners), manager: findServiceManager()}
	d.ending, d.end = context.WithCancel(context.Background())
	d.hurried, d.hurry = context.WithCancel(context.Background())
	if c.Store.IsSet() {
		d.fleet = fleet.New(fleet.Config{Address: c.Store, Wait: c.StoreWait, Site: c.Site, Rules: c.Caches[0].Config.Rules, Log: c.Log, Guard: func(work func()) { d.Guard(work) }})
		c.Fleet = d.fleet
	}
	c.KeepAlive = c.Periods.KeepAlive
	d.Server = proxy.New(c.Config)
	d.exempt.Store(&c.Intercept.Exempt)
	if c.Predecessor != nil {
		d.listeners, c.Intercept.Successor = c.Predecessor.Listeners, true
		d.inherit(c.Predecessor.Earlier)
	}
	// An offer waits for the start to end, or until the kernel lets it cross.
	started := make(chan struct{})
	c.Intercept.Offered = func(o intercept.Offer) {
		<-started
		d.adopt(o, c.Intercept.Inside)
	}
	c.Intercept.Uncacheable = func(u intercept.Uncacheable) { d.countRouted(u, c.Intercept.Inside) }
	c.Intercept.NameOfProgram = d.nameOfProgram
	warnings, err := d.open(c)
	if err == nil {
		err = d.takeOver()
	}
	if err != nil {
		d.Shutdown(d.hurried)
		close(started)
		return nil, errors.Join(err, d.close())
	}
	if err := keepOnlyNeededPrivilege(d.front.method(), append([]string{c.File}, c.Secrets...)); err != nil {
		c.Log.Warn("cannot give up privileges", "error", err)
	}
	d.serve()
	close(started)
	for _, f := range warnings {
		c.Log.Warn(f.Problem, "remedy", f.Remedy)
	}
	c.Log.Info("ready", d.describe()...)
	if c.Predecessor == nil {
		d.manager.notify("READY=1")
	}
	return d, nil
}

// open does all that can fail while a predecessor still serves.
func (d *Daemon) open(c Config) (warnings []intercept.Finding, err error) {
	front, err := openFront(c, d.listeners)
	if err != nil {
		return nil, explainListen(err, "--listen")
	}
	if d.front = front; c.Admin != "" {
		if d.admin.listener, err = d.listeners.Open("admin", net.ListenConfig{}, c.Admin); err != nil {
			return nil, explainListen(err, "--admin")
		}
	}
	// Connections wait in the listener's backlog from the first rule on.
	if err := d.front.Install(); err != nil {
		return nil, explainListen(err, "--listen")
	}
	d.front.SetHandshakeTimeout(c.Limits.Handshake)
	d.control.listener, err = handover.ListenControl()
	if err == nil && c.Upgrades {
		var launcher *handover.Launcher
		launcher, err = handover.NewLauncher()
		d.launcher.Store(launcher)
	}
	if err != nil {
		warnings = []intercept.Finding{{Problem: "this gateway cannot be upgraded: " + err.Error(), Remedy: "restart it instead"}}
	}
	return slices.Concat(warnings, d.front.Warnings(), configFindings(c)), nil
}

// takeOver makes this the process that takes new connections.
func (d *Daemon) takeOver() error {
	if p := d.config.Predecessor; p != nil {
		return p.Replace(d.config.UpgradeDrain, func() error {
			if err := d.front.TakeOver(); err != nil {
				return err
			}
			return writePID(d.config.PIDFile)
		})
	}
	return writePID(d.config.PIDFile)
}

func (d *Daemon) serve() {
	if d.fleet != nil {
		d.fleet.Start(d.Engines()[0], d.Now)
	}
	if l := d.front.Listener(); l != nil {
		d.Serve(l, d.route)
	}
	d.renew() // The gateway's health is known before anyone can ask.
	d.startChores()
	d.admin.serve(admin.NewServer(d, d.config.AdminToken), d.Log)
	d.control.serve(&http.Server{Handler: d.controlRoutes(), ReadHeaderTimeout: 5 * time.Second}, d.Log)
}

// describe returns log attributes.
func (d *Daemon) describe() []any {
	listen, label := "none", d.Caches[0].Label
	if l := d.front.Listener(); l != nil {
		listen = l.Addr().String()
	}
	attrs := []any{"listen", listen, "mode", label.Mode, "policy", label.Policy, "profile", label.Profile, "shadow", d.Shadow}
	if l := d.admin.listener; l != nil {
		attrs = append(attrs, "admin", l.Addr().String())
	}
	return append(append(attrs, d.front.describe()...), "pid", os.Getpid())
}

func explainListen(err error, flag string) error {
	op, ok := errors.AsType[*net.OpError](err)
	switch {
	case !ok || op.Op != "listen" || op.Net != "tcp":
		return err
	case errors.Is(err, syscall.EADDRINUSE):
		return fault.New(fmt.Sprint(op.Addr, " is already in use"), "stop what listens there, or choose another address with "+flag)
	case errors.Is(err, syscall.EACCES):
		return fault.New(fmt.Sprint("no permission to listen on ", op.Addr), "choose a port above 1023 with "+flag)
	}
	return fault.Config(err.Error(), fmt.Sprintf("give %s an address of this host", flag))
}

// Ending is closed when the process should stop: it has retired and has no link left, or a
// later process has told it to.
func (d *Daemon) Ending() <-chan struct{} { return d.ending.Done() }

// Stop lets new connections route normally, gives running ones the drain time or until
// ctx is done, and removes every rule. The gateway's earlier processes stop with it.
func (d *Daemon) Stop(ctx context.Context) error {
	d.end() // which calls off an upgrade
	defer context.AfterFunc(ctx, d.hurry)()
	d.changing.Lock()
	defer d.changing.Unlock()
	d.mu.Lock()
	d.stopping = true
	d.mu.Unlock()
	d.Log.Info("stopping", "connections", d.Active(), "drain", d.config.Drain.String())
	if !d.isRetired() {
		d.manager.notify("STOPPING=1")
		defer removePID(d.config.PIDFile)
		d.earlier.stop(d.hurried, d.config.Drain)
	}
	d.stopChores()
	d.chores.Wait()
	if err := d.front.StopHijacking(); err != nil {
		d.Log.Warn("cannot stop hijacking", "error", err) // Close tries again
	}
	d.Log.Debug("draining")
	drain, cancel := context.WithTimeout(d.hurried, d.config.Drain)
	defer cancel()
	d.Shutdown(drain)
	d.earlier.stopping.Wait()
	if d.fleet != nil {
		defer d.fleet.Stop()
	}
	if err := d.close(); err != nil {
		return fmt.Errorf("removing the rules: %w: run 'gwproxy rules remove'", err)
	}
	d.Log.Info("stopped")
	return nil
}

// close undoes open, however far that came.
func (d *Daemon) close() (err error) {
	if d.admin.close(); d.front != nil {
		err = d.front.Close()
	}
	if launcher := d.launcher.Load(); launcher != nil {
		launcher.Close()
	}
	d.manager.close()
	d.control.close() // last, since a later process takes that for the end
	return err
}
