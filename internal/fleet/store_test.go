package fleet

import (
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
	"github.com/gwproxy/gwproxy/internal/fleet/pht"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestAddressNeverShowsItsPassword(t *testing.T) {
	for text, valid := range map[string]bool{
		"redis://:hunter2@db.example:6379/2": true, "valkeys://me:hunter2@db.example?addr=b.example:1": true,
		"http://:hunter2@db.example": false, "redis://:hunter2%@db.example": false, "redis://db.example/hunter2": false, "redis://db.example?hunter2=1": false,
	} {
		a, err := ParseAddress(text, TLSFiles{}, "")
		if shown := fmt.Sprintf("%v %+v %v", a, a, err); (err == nil) != valid || strings.Contains(shown, "hunter2") {
			t.Errorf("%s: %s", text, shown)
		}
	}
}

func connect(t *testing.T, server *kit.Redis) redis.UniversalClient {
	client := kit.Must(kit.Must(ParseAddress("redis://"+server.Address, TLSFiles{}, "")).Connect(t.Context()))
	t.Cleanup(func() { client.Close() })
	return client
}

func TestConcurrentWritersSpreadOneSizeOverACluster(t *testing.T) {
	t.Parallel()
	cluster := kit.NewCluster(t)
	client := connect(t, cluster[0])
	index := func() *catalog.Index {
		return catalog.NewIndex(Nodes{Client: client, Name: "size", Lives: time.Minute}, Nodes{Client: client, Name: "name", Lives: time.Minute})
	}
	var writers sync.WaitGroup
	for w := range 4 {
		writers.Go(func() {
			x := index()
			for round := range 20 {
				some := files{}
				for i := range 10 {
					some[catalog.Copy{Name: fmt.Sprint(w, "-", round, "-", i), Size: 4096, Provider: netip.MustParseAddrPort("192.0.2.7:6346")}] = time.Now().Add(time.Hour)
				}
				err := x.Insert(t.Context(), some)
				if err == nil && round%4 == 0 {
					err = x.Remove(t.Context(), some)
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	writers.Wait()
	for prefix, want := range map[string]int{"": 600, "2-": 150} {
		finder := catalog.Finder{Query: catalog.Query{MinSize: 4096, MaxSize: 4096, Prefix: prefix, Limit: 1000}}
		kit.Check(t, index().Search(t.Context(), &finder))
		if got := len(finder.Listing().Files); got != want {
			t.Errorf("prefix %q: %d files, want %d", prefix, got, want)
		}
	}
	for _, node := range cluster {
		if keys := strings.Count(node.Do("keys", "gwproxy:tree:size:*"), "gwproxy"); keys < 10 {
			t.Errorf("a shard holds %d nodes", keys)
		}
	}
}

func TestCorruptNodeIsReplacedAndANewerOneIsLeft(t *testing.T) {
	t.Parallel()
	invalid := 0
	nodes := Nodes{Client: connect(t, kit.NewRedis(t, "--port")), Name: "size", Lives: time.Minute, Invalid: func(error) { invalid++ }}
	tree, root := pht.Tree{Store: nodes, Depth: 8, Capacity: 4}, nodes.key(pht.Label{})
	for value, replaced := range map[string]bool{"": true, "junk": true, "a longer piece of junk": true, string(writer{formatVersion + 1, 1, 2}.seal()): false} {
		invalid = 0
		kit.Check(t, nodes.Client.Set(t.Context(), root, value, 0).Err())
		err := tree.Insert(t.Context(), pht.Item{Value: "a"})
		if now := nodes.Client.Get(t.Context(), root).Val(); (err == nil) != replaced || (now != value) != replaced || invalid == 0 {
			t.Errorf("%q became %q: %v", value, now, err)
		}
	}
}
