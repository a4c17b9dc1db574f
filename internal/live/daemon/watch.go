package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
	"github.com/gwproxy/gwproxy/internal/replay/reassembly"
)

// WatchConfig is what watching needs beyond a replay's options.
type WatchConfig struct {
	Admin      string // empty for none
	AdminToken string
	Version    string
	Log        *slog.Logger
}

// A watcher is a replay of an interface, as the admin address sees it.
type watcher struct {
	*replay.Replay
	history
	config  WatchConfig
	name    string
	source  *capture.Interface
	started time.Time
}

// Watch replays a source's open interface until that stops, and serves the admin address
// meanwhile. It first gives up every privilege.
func Watch(source *capture.Source, o replay.Options, c WatchConfig) (replay.Result, error) {
	w := &watcher{config: c, name: source.Interface.Name, source: source.Interface, started: time.Now()}
	flush, sampled, warned := o.Live, time.Now(), false
	wasDown := false
	o.Live = func() {
		if flush(); time.Since(sampled) >= sampleEvery {
			sampled = time.Now()
			w.add(w.Report().Runs)
		}
		down := w.source.IsDown()
		if down && !wasDown {
			c.Log.Warn("the interface is down, so nothing is seen until it is up again", "interface", w.name)
		}
		wasDown = down
		if !warned && w.Latest().Capture.Dropped > 0 {
			warned = true
			c.Log.Warn("the kernel is dropping packets, so links lose frames", "remedy", "raise --buffer, or mirror less traffic")
		}
	}
	w.Replay = replay.New(source, o)
	w.add(w.Report().Runs)

	attrs := []any{"interface", w.name}
	if c.Admin != "" {
		listener, err := net.Listen("tcp", c.Admin)
		if err != nil {
			return replay.Result{}, explainListen(err, "--admin")
		}
		address := endpoint{listener: listener}
		address.serve(admin.NewServer(w, c.AdminToken), c.Log)
		defer address.close()
		attrs = append(attrs, "admin", listener.Addr().String())
	}
	if err := keepOnlyNeededPrivilege(admin.Watching, nil); err != nil {
		c.Log.Warn("cannot give up privileges", "error", err)
	}
	c.Log.Info("ready", attrs...)
	return w.Run()
}

func (w *watcher) Problem() error {
	if w.source.IsDown() {
		return fmt.Errorf("the interface %s is down", w.name)
	}
	return nil
}

func (w *watcher) Status() admin.Status {
	latest := w.Latest()
	var problem string
	if err := w.Problem(); err != nil {
		problem = err.Error()
	}
	return admin.Status{
		PID: os.Getpid(), CacheLimits: cacheLimits(w.Engines()), Version: w.config.Version, Healthy: problem == "", Problem: problem, Seconds: int64(time.Since(w.started).Seconds()),
		Intercept: admin.Watching, Interfaces: []string{w.name}, FailsOpen: true, Shadow: true, ReloadOK: true,
		Active: len(latest.Links), Limit: reassembly.MaxFollowed, Failures: map[string]uint64{},
		Capture: &latest.Capture, Report: w.Report(),
	}
}

func (w *watcher) Links(context.Context) []stats.Link {
	links := slices.Clone(w.Latest().Links)
	stats.SortLinks(links)
	return links
}

func (w *watcher) caches() caches { return caches{w.Engines(), w.Latest().Now} }

func (w *watcher) List(f engine.Filter, limit int) admin.Listing { return w.caches().list(f, limit) }

func (w *watcher) Purge(_ context.Context, f engine.Filter) admin.Purged { return w.caches().purge(f) }

func (w *watcher) Find(_ context.Context, q catalog.Query) catalog.Listing {
	return w.caches().find(q).Listing()
}
