// Package daemon puts a running gateway together: listener, rules, proxy and
// admin address, started and stopped in an order that strands no connection.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/admin"
	"github.com/gwproxy/gwproxy/internal/proxy"
)

// Config is all that a gateway runs with.
type Config struct {
	proxy.Config
	Intercept intercept.Config
	// Upstream, if set, replaces interception: every client goes there.
	Upstream string
	Admin    string // empty for none
	Drain    time.Duration
}

// Daemon is a running gateway.
type Daemon struct {
	*proxy.Server
	config     Config
	front      front
	closeAdmin func() error
	stopping   atomic.Bool
}

// Start returns once connections are being carried. If it fails, it leaves
// nothing behind.
func Start(c Config) (_ *Daemon, err error) {
	d := &Daemon{config: c, closeAdmin: func() error { return nil }}
	d.Server = proxy.New(c.Config)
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
		return nil, errors.Join(err, d.front.Close(), d.closeAdmin())
	}
	d.Serve(d.front.Listener(), d.front.route)

	label := c.Caches[0].Label
	attrs := []any{"listen", d.front.Listener().Addr().String(), "mode", label.Mode, "policy", label.Policy, "profile", label.Profile, "shadow", c.Shadow}
	if adminListener != nil {
		server := admin.NewServer(d)
		server.ErrorLog = slog.NewLogLogger(c.Log.Handler(), slog.LevelWarn)
		go server.Serve(adminListener) //nolint:errcheck // it returns only when closed
		d.closeAdmin = server.Close
		attrs = append(attrs, "admin", adminListener.Addr().String())
	}
	c.Log.Info("ready", append(attrs, d.front.describe()...)...)
	return d, nil
}

func explainListen(err error, flag string) error {
	op, ok := errors.AsType[*net.OpError](err)
	switch {
	case !ok:
		return err
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%v is already in use: stop what listens there, or choose another address with %s", op.Addr, flag)
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("no permission to listen on %v: choose a port above 1023 with %s", op.Addr, flag)
	}
	return fmt.Errorf("%w: give %s an address of this host", err, flag)
}

// Stop lets new connections route normally, gives running ones the drain time
// or until ctx is done, and removes every rule.
func (d *Daemon) Stop(ctx context.Context) error {
	d.stopping.Store(true)
	d.Log.Info("stopping", "connections", d.Active(), "drain", d.config.Drain.String())
	if err := d.front.StopHijacking(); err != nil {
		d.Log.Warn("cannot stop hijacking", "error", err) // Close tries again
	}
	ctx, cancel := context.WithTimeout(ctx, d.config.Drain)
	defer cancel()
	d.Shutdown(ctx)
	_ = d.closeAdmin()
	if err := d.front.Close(); err != nil {
		return fmt.Errorf("removing the rules: %w", err)
	}
	d.Log.Info("stopped")
	return nil
}

// Health returns why new connections are not being carried, or nil.
func (d *Daemon) Health() error {
	if d.stopping.Load() {
		return errors.New("stopping")
	}
	return nil
}
