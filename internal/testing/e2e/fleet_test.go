//go:build linux

package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/policy/dicas"
)

// A member is a gateway of a fleet, with one link through it.
type member struct {
	*gateway
	inside, outside kit.Peer
}

// join waits long for the store, so that a busy machine does not turn hits into misses.
func join(t *testing.T, store string, neighbor *net.TCPListener, args ...string) member {
	m := member{gateway: run(t, nil, append([]string{"--listen", "127.0.0.1:0", "--upstream", neighbor.Addr().String(), "--store", store, "--store-wait", "5s", "--settle", "0s"}, args...)...)}
	m.inside, m.outside = kit.Link(t, kit.Dial(t, m.listen), kit.Accept(t, neighbor), true)
	m.awaitStore(1)
	return m
}

func pair(t *testing.T, store *kit.Redis, args ...string) (a, b member) {
	neighbor := kit.Listen(t, "127.0.0.1:0")
	return join(t, "redis://"+store.Address, neighbor, args...), join(t, "redis://"+store.Address, neighbor, args...)
}

func (m member) awaitStore(up float64) {
	m.t.Helper()
	kit.Eventually(m.t, fmt.Sprint("gwproxy_store_up is ", up), func() bool { return m.metric("gwproxy_store_up") == up })
}

func (m member) events(event string) float64 {
	return m.metric(`gwproxy_store_events_total{event="` + event + `"}`)
}

func sizedHit(muid int, file string) gnutella.Frame {
	hit := gnutella.Hit{Speed: 100, Provider: netip.MustParseAddrPort("192.0.2.7:6346")}
	return gnutella.AppendFrame(nil, kit.MUID(muid), gnutella.TypeHit, 3, 0, gnutella.AppendHit(nil, hit, []gnutella.Result{{Size: 4_000_000, Name: []byte(file)}}))
}

// learn makes a search cross, and returns once its answer has been published.
func (m member) learn(muid int, text, file string) {
	m.t.Helper()
	before := m.events("published")
	m.inside.Tell(m.outside, kit.Query(muid, text))
	m.outside.Tell(m.inside, sizedHit(muid, file))
	kit.Eventually(m.t, "the answer is published", func() bool { return m.events("published") > before })
}

// expectAnswer makes a search that must be answered without crossing.
func (m member) expectAnswer(muid int, text, file string) {
	m.t.Helper()
	m.inside.Say(kit.Query(muid, text))
	if got := kit.Must(m.inside.Receive()); got.MUID() != kit.MUID(muid) || string(got.Payload()) != string(sizedHit(muid, file).Payload()) {
		m.t.Fatalf("got %q", got)
	}
	m.inside.Tell(m.outside, kit.Ping(muid))
}

// isAnsweredByStore makes a search, and checks either its answer or that it has crossed.
func (m member) isAnsweredByStore(muid int, text, file string) bool {
	m.t.Helper()
	lookups := func() stats.Cache { return m.stats().Runs[0].Cache }
	before := lookups()
	m.inside.Say(kit.Query(muid, text))
	kit.Eventually(m.t, "the query is decided", func() bool { return lookups() != before })
	if lookups().Hit == before.Hit {
		m.outside.Hear(kit.Query(muid, text))
		return false
	}
	m.inside.Hear(sizedHit(muid, file))
	m.inside.Tell(m.outside, kit.Ping(muid))
	return true
}

func (g *gateway) find(t *testing.T, args ...string) catalog.Listing {
	return decode[catalog.Listing](t, succeed(t, append([]string{"find", "--json", "--admin", g.admin}, args...)...))
}

func (g *gateway) cached(t *testing.T, text string) bool {
	return strings.Contains(succeed(t, "cache", "list", "--admin", g.admin), text)
}

func onEachStore(t *testing.T, test func(*testing.T, []*kit.Redis)) {
	t.Parallel()
	t.Run("alone", func(t *testing.T) { t.Parallel(); test(t, []*kit.Redis{kit.NewRedis(t, "--port")}) })
	t.Run("cluster", func(t *testing.T) { t.Parallel(); test(t, kit.NewCluster(t)) })
}

func TestFleetSharesFindsAndPurges(t *testing.T) {
	onEachStore(t, func(t *testing.T, store []*kit.Redis) {
		a, b := pair(t, store[0])
		a.learn(1, "river song", "River Song.ogg")
		a.learn(2, "paper kite", "paper kite.ogg")
		kit.Eventually(t, "the other gateway finds both", func() bool { return len(b.find(t, "--size", "3MB..5MB").Files) == 2 })
		kit.Eventually(t, "it finds one by name", func() bool { return len(b.find(t, "--prefix", "river").Files) == 1 })
		if got := b.find(t, "--size", "5MB.."); len(got.Files) > 0 {
			t.Errorf("found %+v", got)
		}
		b.expectAnswer(3, "river song", "River Song.ogg")
		b.expectAnswer(4, "river song", "River Song.ogg")
		if hits := b.events("hit"); hits != 1 {
			t.Errorf("the store was hit %v times: the local table is not in front", hits)
		}
		stranger := join(t, "redis://"+store[0].Address, kit.Listen(t, "127.0.0.1:0"))
		stranger.inside.Tell(stranger.outside, kit.Query(5, "river song"))

		succeed(t, "cache", "purge", "--admin", a.admin, "--query", "river song")
		kit.Eventually(t, "the purge arrives", func() bool { return !b.cached(t, "river song") })
		b.inside.Tell(b.outside, kit.Query(6, "river song"))
		b.expectAnswer(7, "paper kite", "paper kite.ogg")
		if got := b.find(t); len(got.Files) != 1 || got.Files[0].Name != "paper kite.ogg" {
			t.Errorf("after the purge, found %+v", got)
		}
	})
}

func TestFleetLosesNoFrameWhenTheStoreFails(t *testing.T) {
	onEachStore(t, func(t *testing.T, store []*kit.Redis) {
		neighbor := kit.Listen(t, "127.0.0.1:0")
		a, b := join(t, "redis://"+store[0].Address, neighbor), join(t, "redis://"+store[0].Address, neighbor, "--store-wait", "200ms")
		next := 100
		// A query that waits may be overtaken, but pings keep their order.
		crossDuring := func(fault func(*kit.Redis)) {
			const n = 600
			for i := range n {
				if i == n/3 {
					for _, node := range store {
						fault(node)
					}
				}
				b.inside.Say(kit.Query(next+i, fmt.Sprint("search ", next+i)), kit.Ping(next+i))
			}
			queries, pings := map[gnutella.MUID]bool{}, 0
			for range 2 * n {
				if f := kit.Must(b.outside.Receive()); f.Type() == gnutella.TypeQuery {
					queries[f.MUID()] = true
				} else if pings++; f.MUID() != kit.MUID(next+pings-1) {
					t.Fatalf("ping %d is out of order", pings)
				}
			}
			if next += n; len(queries) != n || pings != n {
				t.Fatalf("%d queries and %d pings of %d", len(queries), pings, n)
			}
			b.awaitStore(0)
		}
		a.learn(1, "river song", "river song.ogg")
		a.learn(2, "paper kite", "paper kite.ogg")

		crossDuring(func(r *kit.Redis) { r.Signal(syscall.SIGSTOP) })
		b.inside.Teach(b.outside, "alone", "alone.ogg")
		b.inside.ExpectCached(b.outside, 3, "alone", "alone.ogg")
		for _, node := range store {
			node.Signal(syscall.SIGCONT)
		}
		b.awaitStore(1)
		if b.events("timeout") == 0 {
			t.Error("no timeout was counted")
		}

		crossDuring((*kit.Redis).Kill)
		a.awaitStore(0)
		if got := a.find(t); len(got.Files) != 2 || got.Warning == "" {
			t.Errorf("without the store, found %+v", got)
		}
		call(t, nil, binary, "cache", "purge", "--admin", b.admin, "--query", "paper kite")
		for _, node := range store {
			node.Start()
		}
		b.awaitStore(1)
		kit.Eventually(t, "the empty store is filled again", func() bool { return len(b.find(t, "--prefix", "river").Files) == 1 })
		b.expectAnswer(4, "river song", "river song.ogg")
		kit.Eventually(t, "the purge made meanwhile arrives", func() bool { return !a.cached(t, "paper kite") })
	})
}

func TestOnlyTheQueryThatMissedWaits(t *testing.T) {
	t.Parallel()
	store := kit.NewRedis(t, "--port")
	a, _ := pair(t, store)
	store.Signal(syscall.SIGSTOP)
	a.inside.Say(kit.Query(1, "river song"), kit.Ping(2))
	a.outside.Hear(kit.Ping(2), kit.Query(1, "river song"))
}

func TestSharedAnswerKeepsItsRemainingLifetime(t *testing.T) {
	t.Parallel()
	store := kit.NewRedis(t, "--port")
	a, b := pair(t, store, "--lifetime", "1h", "--settle", "1s")
	a.learn(1, "river song", "river song.ogg")
	key := strings.TrimSpace(store.Do("keys", "gwproxy:answer:*"))
	if left := time.Duration(numberAfter(store.Do("pttl", key), "")) * time.Millisecond; left > time.Hour-time.Second || left < 59*time.Minute {
		t.Errorf("the value has %v left", left)
	}
	store.Do("pexpire", key, "3000") // as if it had lain there for nearly the hour
	b.expectAnswer(2, "river song", "river song.ogg")
	kit.Eventually(t, "the copy expires with it", func() bool { return !b.cached(t, "river song") })
}

func TestCorruptValueIsAMiss(t *testing.T) {
	t.Parallel()
	store := kit.NewRedis(t, "--port")
	a, b := pair(t, store)
	a.learn(1, "river song", "river song.ogg")
	store.Do("setrange", strings.TrimSpace(store.Do("keys", "gwproxy:answer:*")), "20", "?")
	b.inside.Tell(b.outside, kit.Query(2, "river song"))
	if b.events("invalid") != 1 {
		t.Error("the value was not counted as invalid")
	}
}

func TestStoreWithTLSAndAPassword(t *testing.T) {
	t.Parallel()
	cert, key := selfSigned(t)
	store := kit.NewRedis(t, "--tls-port", "--tls-cert-file", cert, "--tls-key-file", key, "--tls-auth-clients", "no", "--requirepass", "hunter2")
	url, neighbor := "rediss://:hunter2@"+store.Address, kit.Listen(t, "127.0.0.1:0")
	a, b := join(t, url, neighbor, "--store-ca", cert, "--log-level", "debug"), join(t, url, neighbor, "--store-ca", cert)
	a.learn(1, "river song", "river song.ogg")
	b.expectAnswer(2, "river song", "river song.ogg")
	untrusting, _ := relay(t, "--store", url)
	wrong, _ := relay(t, "--store", "rediss://:hunter22@"+store.Address, "--store-ca", cert)
	for g, cause := range map[*gateway]string{untrusting: "certificate", wrong: "WRONGPASS", a.gateway: "joined the fleet"} {
		kit.Eventually(t, "the log says "+cause, func() bool { return strings.Contains(g.log(), cause) })
		page, _ := g.get("/")
		if shown := g.log() + page + g.metrics() + succeed(t, "status", "--json", "--admin", g.admin); strings.Contains(shown, "hunter2") {
			t.Errorf("the password shows in %s", shown)
		}
	}
	expectOneLine(t, nil, 2, []string{binary, "run", "--upstream", "127.0.0.1:1", "--store", "db.example"}, "--store", "redis://")
}

// Each gateway has a neighbor of its own, so only its policy can bridge them.
func TestPoliciesCooperate(t *testing.T) {
	t.Parallel()
	apart := func(t *testing.T, policy string, first, second []string) (a, b member) {
		t.Parallel()
		store := "redis://" + kit.NewRedis(t, "--port").Address
		return join(t, store, kit.Listen(t, "127.0.0.1:0"), append(first, "--policy", policy)...), join(t, store, kit.Listen(t, "127.0.0.1:0"), append(second, "--policy", policy)...)
	}
	t.Run("dicas", func(t *testing.T) {
		group := dicas.Group([]byte("river song"), 3)
		a, b := apart(t, "dicas", []string{"--group", fmt.Sprint((group + 1) % 3)}, []string{"--group", fmt.Sprint(group)})
		a.learn(1, "river song", "river song.ogg")
		b.expectAnswer(2, "river song", "river song.ogg")
		a.expectAnswer(3, "river song", "river song.ogg")
	})
	t.Run("superpeer", func(t *testing.T) {
		a, b := apart(t, "superpeer", nil, nil)
		a.learn(1, "river song", "river song.ogg")
		b.expectAnswer(2, "river song", "river song.ogg")
		push := gnutella.AppendFrame(nil, kit.MUID(3), gnutella.TypePush, 5, 0, make([]byte, 26))
		b.inside.Tell(b.outside, push)
		a.outside.Hear(push)

		// Once no Push could follow it, the hit is not served.
		a.outside.Close()
		kit.Eventually(t, "the other gateway forgets the neighbor", func() bool { return b.stats().Runs[0].Stored.Hits == 0 })
		b.inside.Tell(b.outside, kit.Query(4, "river song"))
	})
	t.Run("locaware", func(t *testing.T) {
		a, b := apart(t, "locaware", nil, nil)
		a.learn(1, "river song", "blue river song.ogg")
		// Until the filter has come, the search crosses. A new TTL keeps that from counting as silence.
		muid := 1
		kit.Eventually(t, "the other's filter leads to the store", func() bool {
			muid++
			query, before := kit.Query(muid, "blue"), b.events("hit")+b.events("miss")
			query[17] = byte(muid)
			b.inside.Say(query)
			kit.Eventually(t, "the store is asked", func() bool { return b.events("hit")+b.events("miss") > before })
			time.Sleep(200 * time.Millisecond) // This keeps the attempts fewer than the TTLs.
			return b.events("hit") > 0
		})
		if got := kit.Must(b.inside.Receive()); !strings.Contains(string(got), "blue river song.ogg") {
			t.Errorf("got %q", got)
		}
	})
}

func TestDiCASPushesAFileToItsGroupWithinASite(t *testing.T) {
	t.Parallel()
	store, group := "redis://"+kit.NewRedis(t, "--port").Address, dicas.Group([]byte("river song"), 3)
	at := func(site string, group int) (m, another member) {
		neighbor := kit.Listen(t, "127.0.0.1:0")
		m = join(t, store, neighbor, "--policy", "dicas", "--push", "--withhold", "--site", site, "--group", fmt.Sprint(group%3))
		from := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
		another.gateway = m.gateway
		another.inside, another.outside = kit.Link(t, kit.Must(from.Dial("tcp", m.listen)), kit.Accept(t, neighbor), true)
		return m, another
	}
	owner, _ := at("north", group+1)
	_, asker := at("north", group)
	_, stranger := at("south", group)
	owner.inside.Tell(owner.outside, sizedHit(1, "River_Song.ogg"))
	kit.Eventually(t, "the file is pushed", func() bool { return owner.events("published") > 0 })
	asker.expectAnswer(2, "river song", "River_Song.ogg")
	stranger.inside.Tell(stranger.outside, kit.Query(3, "river song"))
}

func TestFindOnALoneGateway(t *testing.T) {
	t.Parallel()
	g, far := relay(t, "--settle", "0s")
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), false)
	inside.Tell(outside, kit.Query(1, "river"))
	outside.Tell(inside, sizedHit(1, "River\x1b[2J.ogg"), kit.Hit(1, "small.ogg"))
	out := succeed(t, "find", "--admin", g.admin, "--size", "3MB..5MB")
	expectContains(t, out, "4,000,000", `"River\x1b[2J.ogg"`, "192.0.2.7:6346")
	if got := g.find(t, "--prefix", "SMALL"); strings.Contains(out, "small") || len(got.Files) != 1 || got.Files[0].Size != 1000 {
		t.Errorf("got %s and %+v", out, got)
	}
	expectOneLine(t, nil, 2, []string{binary, "find", "--size", "5MB..3MB"}, "--size", "rising")
}
