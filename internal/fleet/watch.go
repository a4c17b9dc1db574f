package fleet

import (
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// A store that refuses us is tried less often: each return publishes everything again,
	// which would fill a full one at once.
	refusedPause = 2 * time.Second
	learnEvery   = 2 * time.Second
	maxLearned   = 64 // nodes of a Cluster
	maxCauses    = 5  // that one outage logs
)

var numbers = regexp.MustCompile(`\d+`)

// watch keeps a client for as long as the store can be used, and a fresh one after that:
// what comes back may have another shape, and may have lost everything.
func (f *Fleet) watch(ctx context.Context) {
	address := f.Address
	var probes prober
	for told := map[string]bool{}; ctx.Err() == nil; sleep(ctx, probeEvery) {
		client, err := address.Connect(ctx)
		if err == nil {
			var joined bool
			joined, err = f.stay(ctx, client, &address, &probes)
			if joined {
				clear(told)
			}
			client.Close()
		}
		if ctx.Err() != nil {
			return
		}
		f.setProblem(err.Error())
		// Each cause is logged once an outage. Numbers in it are ports and times.
		if cause := numbers.ReplaceAllString(err.Error(), ""); !told[cause] && len(told) < maxCauses {
			f.Log.Warn("cannot use the store, so carrying on alone", "store", f.Address.String(), "error", err, "remedy", Remedy(err))
			told[cause] = true
		}
		if reply, refused := errors.AsType[redis.Error](err); refused && !strings.HasPrefix(reply.Error(), "CLUSTERDOWN") && !strings.HasPrefix(reply.Error(), "LOADING") {
			sleep(ctx, refusedPause)
		}
	}
}

// stay is in the fleet until a probe fails. It adds to address the nodes that it learns of,
// so that the loss of those in the URL is not the loss of a Cluster.
func (f *Fleet) stay(ctx context.Context, client redis.UniversalClient, address *Address, probes *prober) (joined bool, _ error) {
	defer f.client.Store(nil)
	for learned := (time.Time{}); ; sleep(ctx, probeEvery) {
		began := time.Now()
		keys := 1
		if !joined {
			keys = keysToJoin
		}
		if err := probes.probe(ctx, client, keys); err != nil {
			return joined, err
		}
		if time.Since(began) < f.Wait {
			f.timeouts.Store(0) // a store that is quick again is worth waiting for again
		}
		if cluster, ok := client.(*redis.ClusterClient); ok && time.Since(learned) > learnEvery {
			if nodes := clusterNodes(ctx, cluster, f.Address.seeds); len(nodes) > 0 {
				address.seeds, learned = slices.Concat(f.Address.seeds, nodes), time.Now()
			}
		}
		if !joined {
			joined = true
			f.join(ctx, client)
		}
	}
}

func (f *Fleet) join(ctx context.Context, client redis.UniversalClient) {
	var problems []string
	for _, lack := range lacks(ctx, client) {
		f.Log.Warn(lack.Problem, "remedy", lack.Remedy)
		problems = append(problems, lack.Problem)
	}
	f.setProblem(strings.Join(problems, "; "))
	f.client.Store(&client)
	f.Log.Info("joined the fleet", "store", f.Address.String())
	f.engine.Reoffer(f.now())
}

func clusterNodes(ctx context.Context, cluster *redis.ClusterClient, known []string) (nodes []string) {
	for _, slots := range cluster.ClusterSlots(ctx).Val() { //nolint:staticcheck // Redis 6.2 has nothing newer
		for _, node := range slots.Nodes {
			if len(nodes) < maxLearned && !slices.Contains(nodes, node.Addr) && !slices.Contains(known, node.Addr) {
				nodes = append(nodes, node.Addr)
			}
		}
	}
	return nodes
}

func (f *Fleet) setProblem(problem string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.problem = problem
}

// Problem is why the store cannot be used, or else what it lacks, or empty.
func (f *Fleet) Problem() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.problem
}
