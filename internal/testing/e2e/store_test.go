//go:build linux

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A site is a gateway in reverse mode, whose inside servent has the same private address
// as every other site's. Its member has the link's ends the other way round.
func site(t *testing.T, store *kit.Redis, asker *net.TCPListener, args ...string) member {
	m := join(t, "redis://"+store.Address, asker, append(args, "--mode", "reverse")...)
	m.inside, m.outside = m.outside, m.inside
	return m
}

func TestSitesKeepTheirPrivateAddressesApart(t *testing.T) {
	t.Parallel()
	for _, policy := range []string{"gateway", "uic"} {
		t.Run(policy, func(t *testing.T) {
			t.Parallel()
			store, asker := kit.NewRedis(t, "--port"), kit.Listen(t, "127.0.0.1:0")
			at := func(name string) member { return site(t, store, asker, "--policy", policy, "--site", name) }
			north, alsoNorth, south, unnamed, alsoUnnamed := at("north"), at("north"), at("south"), at(""), at("")
			north.learn(1, "river song", "river song.ogg")
			alsoNorth.expectAnswer(2, "river song", "river song.ogg")
			kit.Eventually(t, "its own site finds the file", func() bool { return len(at("north").find(t).Files) == 1 })

			unnamed.inside.Teach(unnamed.outside, "paper kite", "paper kite.ogg")
			north.learn(3, "so that time passes", "a.ogg")
			for _, stranger := range []member{south, alsoUnnamed} {
				stranger.inside.Tell(stranger.outside, kit.Query(4, "river song"))
				stranger.inside.Tell(stranger.outside, kit.Query(5, "paper kite"))
				if found := stranger.find(t).Files; len(found) > 0 {
					t.Errorf("found %v", found)
				}
			}
			expectContains(t, unnamed.log(), "--site")
		})
	}
}

func TestAnswersOutlastTheIndexInAFullStore(t *testing.T) {
	t.Parallel()
	store := kit.NewRedis(t, "--port", "--maxmemory", "3mb", "--maxmemory-policy", "volatile-ttl")
	a, b := pair(t, store)
	const answers, newest, atOnce = 1000, 250, 50
	hit := func(n int) gnutella.Frame {
		var files []gnutella.Result
		for i := range 8 {
			files = append(files, gnutella.Result{Size: uint32(n*8+i) * 7919, Name: fmt.Appendf(nil, "%d %d %s", n, i, strings.Repeat("x", 150))})
		}
		return gnutella.AppendFrame(nil, kit.MUID(n), gnutella.TypeHit, 3, 0, gnutella.AppendHit(nil, gnutella.Hit{}, files))
	}
	for first := 0; first < answers; first += atOnce {
		var hits [][]byte
		for n := first; n < first+atOnce; n++ {
			a.inside.Say(kit.Query(n, fmt.Sprint("song ", n)))
			hits = append(hits, hit(n))
		}
		for range atOnce { // in any order, since each waits for the store
			kit.Must(a.outside.Receive())
		}
		a.outside.Tell(a.inside, hits...)
		kit.Eventually(t, "they are published", func() bool { return a.events("published") >= float64(first+atOnce) })
	}
	// Files are indexed in order, so once a later one can be found, all of those were written. A
	// full store may evict a marker at once, so each attempt sends another.
	marker := 2 * answers
	kit.Eventually(t, "the index is written", func() bool {
		marker++
		a.learn(marker, fmt.Sprint("marker ", marker), "marker.ogg")
		return len(b.find(t, "--prefix", "marker").Files) > 0
	})
	if numberAfter(store.Do("info", "stats"), "evicted_keys:") == 0 {
		t.Fatal("the store was never full")
	}
	for n := answers - newest; n < answers; n++ {
		b.inside.Say(kit.Query(answers+n, fmt.Sprint("song ", n)))
	}
	kit.Eventually(t, "all are looked up", func() bool { return b.events("hit")+b.events("miss") == newest })
	if shared := b.events("hit"); shared < newest*95/100 {
		t.Errorf("only %v of the newest %d are shared", shared, newest)
	}
}

func checkStore(t *testing.T, url string, args ...string) string {
	return succeed(t, append([]string{"check", "--upstream", "127.0.0.1:1", "--listen", "127.0.0.1:0", "--admin", "off", "--max-connections", "10", "--store", url}, args...)...)
}

func TestAStoreThatAnswersButCannotBeUsed(t *testing.T) {
	t.Parallel()
	sentinel := func(t *testing.T) *kit.Redis {
		return kit.NewSentinel(t, writeFile(t, filepath.Join(t.TempDir(), "sentinel.conf"), ""))
	}
	with := func(flags ...string) func(*testing.T) *kit.Redis {
		return func(t *testing.T) *kit.Redis { return kit.NewRedis(t, "--port", flags...) }
	}
	for cause, c := range map[string]struct {
		start  func(*testing.T) *kit.Redis
		remedy string
		cure   []string
	}{
		"READONLY": {with("--replicaof", "127.0.0.1", kit.FreePort(t)), "address of the master", []string{"replicaof", "no", "one"}},
		"OOM":      {with("--maxmemory", "1"), "raise its maxmemory", []string{"config", "set", "maxmemory", "0"}},
		"'set'":    {with("--user", "default", "on", "nopass", "~*", "+@all", "-set"), "ACL", []string{"acl", "setuser", "default", "+set"}},
		"Sentinel": {sentinel, "address of the master", nil},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			store := c.start(t)
			expectContains(t, checkStore(t, "redis://"+store.Address), "cannot be used", cause, c.remedy)
			g, _ := relay(t, "--store", "redis://"+store.Address)
			kit.Eventually(t, "the log names the cause", func() bool { return strings.Contains(g.log(), cause) })
			expectContains(t, g.metrics(), "gwproxy_store_up 0")
			expectContains(t, succeed(t, "status", "--admin", g.admin), "On its own", cause)
			if c.cure != nil {
				store.Do(c.cure...)
				member{gateway: g}.awaitStore(1)
			}
		})
	}
}

// expectAllWorks tries sharing, find and a purge.
func expectAllWorks(t *testing.T, url string, find bool) (a member) {
	neighbor := kit.Listen(t, "127.0.0.1:0")
	a, b := join(t, url, neighbor), join(t, url, neighbor)
	a.learn(1, "river song", "river song.ogg")
	if find {
		kit.Eventually(t, "the other gateway finds it", func() bool { return len(b.find(t).Files) == 1 })
	}
	b.expectAnswer(2, "river song", "river song.ogg")
	succeed(t, "cache", "purge", "--admin", a.admin, "--all")
	kit.Eventually(t, "the purge arrives", func() bool { return !b.cached(t, "river song") })
	b.inside.Tell(b.outside, kit.Query(3, "river song"))
	return a
}

func manualsACL(t *testing.T) string {
	return findAll(t, `ACL SETUSER gwproxy on >\S+ (.*)`, string(kit.Must(os.ReadFile(kit.Path("docs/fleet.md")))), 1)[0][1]
}

func TestManualsUserSelectsADatabaseAndSeesEviction(t *testing.T) {
	t.Parallel()
	store := kit.NewRedis(t, "--port", "--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")
	store.Do(append([]string{"acl", "setuser", "gwproxy", "on", ">pass"}, strings.Fields(manualsACL(t))...)...)
	url := "redis://gwproxy:pass@" + store.Address + "/2"
	expectContains(t, checkStore(t, url), "set its maxmemory-policy to volatile-ttl")
	expectAllWorks(t, url, true)
	expectContains(t, store.Do("info", "keyspace"), "db2:")
}

func TestStorePasswordComesFromAFile(t *testing.T) {
	t.Parallel()
	store := kit.NewRedis(t, "--port", "--requirepass", "hunter2")
	file := writeFile(t, filepath.Join(t.TempDir(), "password"), "wrong\n")
	expectContains(t, checkStore(t, "redis://"+store.Address, "--store-password-file", file), "WRONGPASS")
	writeFile(t, file, "\uFEFFhunter2\r\n")
	a := join(t, "redis://"+store.Address, kit.Listen(t, "127.0.0.1:0"), "--store-password-file", file)
	a.learn(1, "river song", "river song.ogg")
}

func TestClusterThatLacksAShardIsLeftOnceAndNamed(t *testing.T) {
	t.Parallel()
	nodes := kit.NewCluster(t, "--cluster-node-timeout", "1000", "--cluster-require-full-coverage", "no")
	a := join(t, "redis://"+nodes[0].Address, kit.Listen(t, "127.0.0.1:0"))
	nodes[2].Kill()
	a.awaitStore(0)
	// Each attempt to join connects afresh, so the first node's count of connections shows them.
	connections := func() float64 { return numberAfter(nodes[0].Do("info", "stats"), "total_connections_received:") }
	before := connections()
	asked := 0.0
	kit.Eventually(t, "the gateway has tried to join several times", func() bool {
		asked++
		return connections()-asked >= before+8
	})
	if joined := strings.Count(a.log(), "joined the fleet"); joined != 1 {
		t.Errorf("it has joined %d times", joined)
	}
	expectContains(t, a.metrics(), "gwproxy_store_up 0")
	expectContains(t, succeed(t, "status", "--admin", a.admin), "a shard of the Cluster does not work")
}

func TestStoreUsersWithFewRights(t *testing.T) {
	manual := manualsACL(t)
	onEachStore(t, func(t *testing.T, store []*kit.Redis) {
		as := func(acl string) (url string) {
			user := fmt.Sprint("user", searches.Add(1))
			for _, node := range store {
				node.Do("flushall")
				node.Do(append([]string{"acl", "setuser", user, "on", ">pass"}, strings.Fields(acl)...)...)
			}
			return "redis://" + user + ":pass@" + store[0].Address
		}
		for _, acl := range []string{manual, "~* +@all -@dangerous"} {
			t.Run(acl[:8], func(t *testing.T) {
				url := as(acl)
				if found := checkStore(t, url); strings.Contains(found, "to mend") {
					t.Error(found)
				}
				if a := expectAllWorks(t, url, true); a.events("error") > 0 {
					t.Errorf("there were errors")
				}
			})
		}
		t.Run("no scripts or time", func(t *testing.T) {
			url := as("~* +@read +@write +@connection +info +cluster|slots")
			const named = "denies EVAL, EVALSHA, so find lacks"
			expectContains(t, checkStore(t, url), named, "+eval +evalsha")
			expectContains(t, expectAllWorks(t, url, false).log(), named)
		})
		expectContains(t, checkStore(t, as("~* +@all -xadd")), "denies XADD, so purges do not reach")
	})
}

func TestClusterOutlivesTheNodeInTheURL(t *testing.T) {
	t.Parallel()
	nodes := kit.NewCluster(t, "--cluster-node-timeout", "1000")
	replica := kit.NewReplica(t, nodes[0], "--cluster-node-timeout", "1000")
	for _, node := range nodes {
		kit.Eventually(t, "all know the replica", func() bool { return strings.Contains(node.Do("cluster", "nodes"), " slave ") })
	}
	a, b := pair(t, nodes[0])
	nodes[0].Signal(syscall.SIGKILL)
	kit.Eventually(t, "the gateway has left", func() bool { return strings.Contains(a.log(), "carrying on alone") })
	kit.Eventually(t, "the replica takes over", func() bool { return strings.Contains(replica.Do("role"), "master") })
	for _, node := range append(nodes[1:], replica) {
		kit.Eventually(t, "the Cluster is whole", func() bool { return strings.Contains(node.Do("cluster", "info"), "cluster_state:ok") })
	}
	// A probe can succeed on one master while a client's map of the Cluster is stale, so a gateway
	// may join and leave again. Only sharing an answer shows that both are back.
	muid := 0
	kit.Eventually(t, "an answer is shared", func() bool {
		a.awaitStore(1)
		b.awaitStore(1)
		muid += 2
		text := fmt.Sprint("river song ", muid)
		a.learn(muid, text, "river song.ogg")
		return b.isAnsweredByStore(muid+1, text, "river song.ogg")
	})
}

func TestStoreThatWantsAClientCertificate(t *testing.T) {
	t.Parallel()
	cert, key := selfSigned(t)
	store := kit.NewRedis(t, "--tls-port", "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	url, neighbor := "rediss://"+store.Address, kit.Listen(t, "127.0.0.1:0")
	expectContains(t, checkStore(t, url, "--store-ca", cert), "cannot be used", "--store-cert")
	both := writeFile(t, filepath.Join(t.TempDir(), "both.pem"), string(kit.Must(os.ReadFile(key)))+string(kit.Must(os.ReadFile(cert))))
	a := join(t, url, neighbor, "--store-ca", cert, "--store-cert", cert, "--store-key", key)
	b := join(t, url, neighbor, "--store-ca", cert, "--store-cert", both)
	a.learn(1, "river song", "river song.ogg")
	b.expectAnswer(2, "river song", "river song.ogg")
	expectOneLine(t, nil, 2, []string{binary, "run", "--upstream", "127.0.0.1:1", "--store", url, "--store-cert", cert}, "--store-key")
}

func selfSigned(t *testing.T) (cert, key string) {
	cert, key = filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	kit.Check(t, exec.Command(kit.Program(t, "openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
		"-subj", "/CN=store", "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", cert).Run())
	return cert, key
}
