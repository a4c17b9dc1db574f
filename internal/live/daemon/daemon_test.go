package daemon

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/proxy"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

// A faulty policy runs a fault whenever an entry leaves.
type faulty struct{ fault func() }

func (faulty) Decide(q *policy.Query, c policy.Cache) policy.Action {
	return gateway.Policy{}.Decide(q, c)
}
func (faulty) Added(cachetable.Key)                 {}
func (faulty) Heard(cachetable.Key, cachetable.Hit) {}
func (f faulty) Removed(cachetable.Key)             { f.fault() }

type lockedBuffer struct {
	sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.text.Write(p)
}
func (b *lockedBuffer) String() string { b.Lock(); defer b.Unlock(); return b.text.String() }

const testRenewal = 100 * time.Millisecond

type rig struct {
	*Daemon
	log             lockedBuffer
	admin           string
	inside, outside kit.Peer
}

// withExpiredEntry starts a gateway, with one link, whose one entry is due to expire.
func withExpiredEntry(t *testing.T, fault func()) *rig {
	r, far, rules := &rig{admin: "127.0.0.1:" + kit.FreePort(t)}, kit.Listen(t, "127.0.0.1:0"), kit.Must(engine.Profile("safe"))
	rules.Settle = 0
	var skipped atomic.Int64
	r.Daemon = kit.Must(Start(Config{
		Config: proxy.Config{
			Caches: []stats.Setup{{Config: engine.Config{Mode: engine.Forward, Rules: rules, Policy: faulty{fault}}}},
			Limits: proxy.DefaultLimits(), Log: slog.New(slog.NewTextHandler(&r.log, nil)),
			Now: func() time.Time { return time.Unix(1e9, skipped.Load()) },
		},
		Periods:   Periods{Renew: testRenewal},
		Intercept: intercept.Config{Listen: "127.0.0.1:0"}, Upstream: far.Addr().String(), Admin: r.admin,
	}))
	t.Cleanup(func() { kit.Check(t, r.Stop(context.Background())) })
	r.inside, r.outside = kit.Link(t, kit.Dial(t, r.front.Listener().Addr().String()), kit.Accept(t, far), false)
	r.inside.Teach(r.outside, "song", "a.ogg")
	skipped.Add(int64(rules.Lifetime))
	return r
}

func (r *rig) get(path string) (string, int, error) {
	client := http.Client{Timeout: kit.Patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + r.admin + path)
	if err != nil {
		return "", 0, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), response.StatusCode, err
}

func TestAPolicysPanicDuringExpiryIsLogged(t *testing.T) {
	r := withExpiredEntry(t, func() { panic("a bug in Removed") })
	if s := r.Status(); r.Failures()["panic"] != 1 || s.Runs[0].Stored.Entries != 0 || !strings.Contains(r.log.String(), "a bug in Removed") {
		t.Errorf("got %+v, and the log:\n%s", s, r.log.String())
	}
	r.inside.Tell(r.outside, kit.Query(2, "song"))
}

func TestHealthAndWatchdogNeverWaitForTheEngine(t *testing.T) {
	manager := kit.Must(net.ListenPacket("unixgram", t.TempDir()+"/manager"))
	defer manager.Close()
	t.Setenv("NOTIFY_SOCKET", manager.LocalAddr().String())
	entered, thaw := make(chan struct{}), make(chan struct{})
	r := withExpiredEntry(t, sync.OnceFunc(func() { close(entered); <-thaw }))
	var scrapes sync.WaitGroup
	for range 20 {
		scrapes.Go(func() { _, _, _ = r.get("/api/status") })
	}
	<-entered
	hears := func() bool {
		kit.Check(t, manager.SetDeadline(time.Now().Add(4*testRenewal)))
		_, _, err := manager.ReadFrom(make([]byte, 100))
		return err == nil
	}
	kit.Eventually(t, "the engine is found stuck", func() bool { return errors.Is(r.Problem(), errStuck) })
	kit.Eventually(t, "the watchdog is left unfed", func() bool { return !hears() })
	if why, status, err := r.get("/healthz"); status != http.StatusServiceUnavailable || !strings.Contains(why, "cache does not answer") {
		t.Errorf("/healthz: %d, %s, %v", status, why, err)
	}
	close(thaw)
	scrapes.Wait()
	kit.Eventually(t, "all is well again", func() bool { return hears() && r.Problem() == nil })
}

func TestIdleAdminClientsGiveWay(t *testing.T) {
	r := withExpiredEntry(t, func() {})
	var idle []net.Conn
	for i := range 40 {
		conn := kit.Dial(t, r.admin)
		if idle = append(idle, conn); i%2 == 0 { // the others never ask
			kit.Write(t, conn, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
			kit.Expect(t, conn, "HTTP/1.1 200 OK")
		}
	}
	if _, status, err := r.get("/metrics"); status != http.StatusOK {
		t.Errorf("got %d, %v", status, err)
	}
	kit.ExpectEOF(t, idle[1])
}

func TestParsePeriods(t *testing.T) {
	got := kit.Must(ParsePeriods("repair=1s,keep-alive=2s")).withDefaults()
	if want := (Periods{Renew: 500 * time.Millisecond, Repair: time.Second, KeepAlive: 2 * time.Second}); got != want {
		t.Errorf("got %+v", got)
	}
	for _, wrong := range []string{"repair", "repair=0s", "repiar=1s"} {
		if _, err := ParsePeriods(wrong); err == nil {
			t.Errorf("%q is accepted", wrong)
		}
	}
}
