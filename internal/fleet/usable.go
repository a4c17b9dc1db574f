package fleet

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

// A store can answer and still be of no use: a replica, a full one, a user with too few rights.

var errSentinel = errors.New("it is a Sentinel, which holds no data")

var errShard = errors.New("a shard of the Cluster does not work")

func isDenied(err error) bool {
	return err != nil && (strings.Contains(err.Error(), "NOPERM") || strings.Contains(err.Error(), "executing the script can't"))
}

// Remedy says what to do about a store that cannot be used.
func Remedy(err error) string {
	switch text := err.Error(); {
	case errors.Is(err, errSentinel), strings.Contains(text, "READONLY"):
		return "give --store the address of the master"
	case strings.Contains(text, "OOM"):
		return "raise its maxmemory, or set maxmemory-policy to volatile-ttl"
	case isDenied(err):
		return "give the user the ACL that the manual lists"
	case strings.Contains(text, "certificate required"):
		return "give --store-cert and --store-key"
	case errors.Is(err, errShard):
		return "bring back that shard's master, or give it a replica"
	}
	return "check the store, its password, --store-ca and --store-cert"
}

// probeLives is how long the keys that are only tried stay.
const probeLives = time.Second

func probeKey() string { return "gwproxy:probe:" + rand.Text() }

// A prober tries what sharing an answer needs. In a Cluster, each key tries only one shard. So a
// key that has failed is tried again until it works, or a gateway would rejoin on the next key
// and leave again on the one after.
type prober struct{ failedKey string }

// keysToJoin is enough to reach every shard of a Cluster of a dozen.
const keysToJoin = 64

// probe writes and reads this many new keys, or else the one that has failed.
func (p *prober) probe(ctx context.Context, client redis.UniversalClient, count int) error {
	if _, isCluster := client.(*redis.ClusterClient); !isCluster {
		return probeKeys(ctx, client, []string{probeKey()}).err
	}
	keys := []string{p.failedKey}
	if p.failedKey == "" {
		keys = make([]string, count)
		for i := range keys {
			keys[i] = probeKey()
		}
	}
	failure := probeKeys(ctx, client, keys)
	p.failedKey = failure.key
	if failure.err != nil {
		return fmt.Errorf("%w: %w", errShard, failure.err)
	}
	return nil
}

type keyFailure struct {
	key string
	err error
}

// probeKeys returns the first key that cannot be written and read, or the zero value.
func probeKeys(ctx context.Context, client redis.UniversalClient, keys []string) keyFailure {
	pipe := client.Pipeline()
	for _, key := range keys {
		pipe.Set(ctx, key, "", probeLives)
		request(ctx, pipe, key)
	}
	commands, err := pipe.Exec(ctx)
	for _, command := range commands {
		if failure := ignoreNil(command.Err()); failure != nil {
			return keyFailure{fmt.Sprint(command.Args()[1]), failure}
		}
	}
	if err = ignoreNil(err); err != nil {
		return keyFailure{keys[0], err}
	}
	return keyFailure{}
}

// Lack is something that does not work with a store that can share answers.
type Lack struct{ Problem, Remedy string }

// lacks tries each command of the other features.
func lacks(ctx context.Context, client redis.UniversalClient) (found []Lack) {
	stream, set, node := probeKey(), probeKey(), probeKey()
	lives := probeLives.Milliseconds()
	for _, feature := range []struct {
		loss     string
		commands [][]any
	}{
		{"purges do not reach the other gateways, and nor do Pushes", [][]any{
			{"XADD", stream, "*", "a", "b"}, {"XRANGE", stream, "-", "+"}, {"PEXPIRE", stream, lives}, {"DEL", stream}, {"SCAN", 0, "COUNT", 1},
		}},
		{"find lacks the other gateways' files", [][]any{
			{"GETEX", node, "PX", lives}, {"GETRANGE", node, 0, 0}, {"EVAL", "return 1", 1, node}, {"EVALSHA", conditionalPut.Hash(), 1, node, "", "", lives},
		}},
		{"locaware's filters are not exchanged", [][]any{
			{"ZADD", set, 1, "a"}, {"ZRANGE", set, 0, 0}, {"ZREMRANGEBYSCORE", set, 0, 1}, {"ZREM", set, "a"},
		}},
	} {
		var denied []string
		for _, command := range feature.commands {
			if isDenied(client.Do(ctx, command...).Err()) {
				denied = append(denied, command[0].(string))
			}
		}
		if len(denied) > 0 {
			found = append(found, Lack{
				fmt.Sprintf("the store denies %s, so %s", strings.Join(denied, ", "), feature.loss),
				"add to the user's ACL: +" + strings.ToLower(strings.Join(denied, " +")),
			})
		}
	}
	return append(found, evictionLacks(ctx, client)...)
}

// evictionLacks can tell only where INFO is allowed.
func evictionLacks(ctx context.Context, client redis.UniversalClient) []Lack {
	info := client.Info(ctx, "memory").Val()
	if !strings.Contains(info, "maxmemory_policy:") || strings.Contains(info, "\nmaxmemory:0\r") || strings.Contains(info, "maxmemory_policy:volatile-ttl") {
		return nil
	}
	return []Lack{{"when the store is full, it will not give up the index before the answers", "set its maxmemory-policy to volatile-ttl"}}
}

// Check returns why the store cannot be used, or else what it lacks.
func (a Address) Check(ctx context.Context) ([]Lack, error) {
	client, err := a.Connect(ctx)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	if err := new(prober).probe(ctx, client, keysToJoin); err != nil {
		return nil, err
	}
	return lacks(ctx, client), nil
}
