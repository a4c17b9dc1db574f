package proxy

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a proxy on loopback, in front of a listener that the test owns.
type rig struct {
	*Server
	t         testing.TB
	near, far *net.TCPListener
	skipped   atomic.Int64 // time that the engine's clock has jumped
	log       logBuffer
}

type options struct {
	Config
	policy policy.Policy
	router Router
	rules  engine.Rules
}

func newRig(t testing.TB, change func(*options)) *rig {
	r := &rig{t: t, near: kit.Listen(t, "127.0.0.1:0"), far: kit.Listen(t, "127.0.0.1:0")}
	o := options{policy: gateway.Policy{}, router: Upstream(r.far.Addr().String()), rules: kit.Must(engine.Profile("safe"))}
	o.Limits, o.Log = DefaultLimits(), slog.New(slog.NewTextHandler(&r.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	o.Now = func() time.Time { return time.Unix(0, r.skipped.Load()) }
	if change != nil {
		change(&o)
	}
	o.Caches = []stats.Setup{{Config: engine.Config{Mode: engine.Both, Rules: o.rules, Policy: o.policy}}}
	r.Server = New(o.Config)
	r.Serve(r.near, o.router)
	t.Cleanup(r.stop)
	return r
}

func (r *rig) stop() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	r.Shutdown(ctx)
}

func (r *rig) connect() (client, server *net.TCPConn) {
	r.t.Helper()
	return kit.Dial(r.t, r.near.Addr().String()), kit.Accept(r.t, r.far)
}

func (r *rig) link(deflate bool) (inside, outside kit.Peer) {
	r.t.Helper()
	client, server := r.connect()
	return kit.Link(r.t, client, server, deflate)
}

// taught returns a link on which "song" is answered with file.
func (r *rig) taught(deflate bool, file string) (inside, outside kit.Peer) {
	r.t.Helper()
	inside, outside = r.link(deflate)
	inside.Teach(outside, "song", file)
	r.settle()
	return inside, outside
}

func (r *rig) settle() { r.skipped.Add(int64(10 * time.Second)) }

func (r *rig) expectFailures(cause string, n uint64) {
	r.t.Helper()
	kit.Eventually(r.t, "the failures are counted as "+cause, func() bool { return r.Failures()[cause] == n })
}

func (r *rig) expectActive(n int) {
	r.t.Helper()
	kit.Eventually(r.t, "connections end", func() bool { return r.Active() == n })
}

type logBuffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *logBuffer) count(text string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.buf.String(), text)
}

func eachEncoding(t *testing.T, test func(t *testing.T, deflate bool)) {
	t.Run("plain", func(t *testing.T) { test(t, false) })
	t.Run("deflate", func(t *testing.T) { test(t, true) })
}
