// Package fleet shares one gateway's cache with others through Redis or Valkey, alone
// or as a Cluster. The store is only ever a help: no link waits on it for long, and a
// gateway that loses it carries on alone.
package fleet

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"log/slog"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
)

const (
	tick = 100 * time.Millisecond // of publishing, and of reading purges
	// probeEvery is also how soon a gateway rejoins.
	probeEvery = 250 * time.Millisecond
	// patience is how many lookups in a row may time out before queries stop waiting.
	patience = 3
)

// Config is how a gateway takes part.
type Config struct {
	Address Address
	// Wait is the longest that a query waits for the store.
	Wait time.Duration
	// Site names the private network that this gateway serves, or is empty.
	Site  string
	Rules engine.Rules
	Log   *slog.Logger
	// Guard, unless nil, runs each periodic job, and keeps a panic in it from ending the process.
	Guard func(job func())
}

// Fleet is one gateway's membership.
type Fleet struct {
	Config
	engine *engine.Engine
	now    func() time.Time
	id     string
	// realm keeps apart gateways whose rules give a key different meanings.
	realm string
	site  scope

	client   atomic.Pointer[redis.UniversalClient] // nil while the store is down
	timeouts atomic.Int32                          // in a row
	lookups  chan *lookup
	files    chan scopedFiles
	notices  chan notice
	purges   purges
	index    indexes
	sweptAt  time.Time

	stop    context.CancelFunc
	running sync.WaitGroup

	mu      sync.Mutex
	counts  map[string]uint64
	problem string
}

// New returns a member that has not yet started.
func New(c Config) *Fleet {
	if c.Guard == nil {
		c.Guard = func(job func()) { job() }
	}
	f := &Fleet{
		Config: c, id: rand.Text(), lookups: make(chan *lookup, maxQueued), files: make(chan scopedFiles, maxIndexQueue), counts: map[string]uint64{},
		notices: make(chan notice, maxPushQueue), site: siteScope(c.Site), realm: c.Rules.Realm(),
	}
	f.index.idle = map[scope][]*catalog.Index{}
	for _, event := range []string{"hit", "miss", "timeout", "error", "invalid", "published", "dropped"} {
		f.counts[event] = 0
	}
	return f
}

// Start begins to share an engine, whose clock is now. It does not wait for the store.
func (f *Fleet) Start(e *engine.Engine, now func() time.Time) {
	ctx, stop := context.WithCancel(context.Background())
	f.engine, f.now, f.stop = e, now, stop
	f.running.Go(func() { f.watch(ctx) })
	f.running.Go(func() { f.indexFiles(ctx) })
	for range fetchers {
		f.running.Go(func() { f.fetchBatches(ctx) })
	}
	g := gossip{fleet: f}
	f.every(ctx, tick, f.publish)
	f.every(ctx, tick, f.readPurges)
	if e.RelaysPushes() {
		f.every(ctx, tick, (&postbox{f, map[scope]string{}}).exchange)
	}
	f.every(ctx, time.Second, g.exchange)
	f.every(ctx, time.Second, f.sweep)
}

// Stop leaves the fleet.
func (f *Fleet) Stop() {
	f.stop()
	f.running.Wait()
}

// every runs a job while the store is up.
func (f *Fleet) every(ctx context.Context, period time.Duration, job func(context.Context, redis.UniversalClient) error) {
	f.running.Go(func() {
		for ticks := time.Tick(period); ; {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
			}
			if client := f.client.Load(); client != nil {
				f.Guard(func() { f.failed(job(ctx, *client)) })
			}
		}
	})
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// WorthAsking reports whether a query to this neighbor is worth a wait.
func (f *Fleet) WorthAsking(n cachetable.Neighbor) bool {
	_, shared := f.scopeOf(n)
	return shared && f.Ready()
}

// Ready reports whether the store is up and answering in time.
func (f *Fleet) Ready() bool { return f.client.Load() != nil && f.timeouts.Load() < patience }

const answerKeys = "gwproxy:answer:"

// key hashes a topic, so that the store's key list shows no search text.
func (f *Fleet) key(s scope, topic string) string {
	sum := sha256.Sum256([]byte(string(s) + f.realm + topic))
	return answerKeys + hex.EncodeToString(sum[:16])
}

func (f *Fleet) count(event string, n int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.counts[event] += uint64(n)
}

func (f *Fleet) failed(err error) {
	if err != nil && !errors.Is(err, context.Canceled) {
		f.count("error", 1)
		f.Log.Debug("the store failed", "error", err)
	}
}

// Counts returns how often each event has happened.
func (f *Fleet) Counts() map[string]uint64 {
	unshared := f.engine.Counters(f.now()).Unshared
	f.mu.Lock()
	defer f.mu.Unlock()
	counts := maps.Clone(f.counts)
	counts["dropped"] += unshared
	return counts
}
