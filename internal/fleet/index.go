package fleet

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
)

const maxIndexQueue = 256 // batches whose files wait to be indexed

// indexLives is how long a node outlasts its last use. It is short beside an answer's
// lifetime, so that a store that evicts by time to live gives up the index first.
func indexLives(lifetime time.Duration) time.Duration {
	return min(max(lifetime/3, 5*time.Second), 150*time.Second)
}

// files are copies, each with the time at which it expires.
type files = map[catalog.Copy]time.Time

// indexes keeps the handles that are not in use, with what their tabu caches have learned.
type indexes struct {
	mu   sync.Mutex
	idle map[scope][]*catalog.Index
}

func (f *Fleet) withIndex(client redis.UniversalClient, s scope, use func(*catalog.Index) error) error {
	x := catalog.NewIndex(nil, nil)
	f.index.mu.Lock()
	if idle := f.index.idle[s]; len(idle) > 0 {
		x, f.index.idle[s] = idle[len(idle)-1], idle[:len(idle)-1]
	}
	f.index.mu.Unlock()
	defer func() {
		f.index.mu.Lock()
		defer f.index.mu.Unlock()
		f.index.idle[s] = append(f.index.idle[s], x)
	}()
	nodes := Nodes{Client: client, Name: "size" + string(s), Lives: indexLives(f.engine.Lifetime()), Invalid: func(error) { f.count("invalid", 1) }}
	x.BySize.Store = nodes
	nodes.Name = "name" + string(s)
	x.ByName.Store = nodes
	return use(x)
}

func (f *Fleet) eachIndex(client redis.UniversalClient, use func(*catalog.Index) error) (err error) {
	for _, s := range f.scopes() {
		err = cmp.Or(err, f.withIndex(client, s, use))
	}
	return err
}

// scopedFiles are files by the scope of the answers that they are from.
type scopedFiles map[scope]files

func (all scopedFiles) add(s scope, c catalog.Copy, expires time.Time) {
	if all[s] == nil {
		all[s] = files{}
	}
	all[s][c] = expires
}

func (f *Fleet) queueFiles(batch []engine.Publication, lifetime time.Duration) {
	found := scopedFiles{}
	for _, p := range batch {
		answer := p.Answers[0]
		s, _ := f.scopeOf(answer.Key.Neighbor)
		for c := range catalog.Copies(answer.Hits) {
			found.add(s, c, time.Now().Add(lifetime-f.now().Sub(answer.Captured)))
		}
	}
	if len(found) == 0 {
		return
	}
	select {
	case f.files <- found:
	default:
		f.count("dropped", len(batch))
	}
}

// indexFiles is apart from publishing, since a tree takes several round trips a leaf.
func (f *Fleet) indexFiles(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case found := <-f.files:
			for taken := 0; len(f.files) > 0 && taken < 10_000; { // one write then serves more of a leaf's items
				for s, more := range <-f.files {
					for c, expires := range more {
						found.add(s, c, expires)
					}
					taken += len(more)
				}
			}
			for s, some := range found {
				if client := f.client.Load(); client != nil {
					f.failed(f.withIndex(*client, s, func(x *catalog.Index) error { return x.Insert(ctx, some) }))
				}
			}
		}
	}
}

// sweep falls to whichever gateway comes first in each period. It also keeps the nodes alive.
func (f *Fleet) sweep(ctx context.Context, client redis.UniversalClient) (err error) {
	period := indexLives(f.engine.Lifetime()) * 2 / 5
	if time.Since(f.sweptAt) < period {
		return nil
	}
	f.sweptAt = time.Now()
	for _, s := range f.scopes() {
		first, failure := client.SetNX(ctx, "gwproxy:sweeper"+string(s), encodeBytes([]byte(f.id)), period*9/10).Result()
		if first {
			failure = f.withIndex(client, s, func(x *catalog.Index) error { return x.Sweep(ctx) })
		}
		err = cmp.Or(err, failure)
	}
	return err
}

var errDown = errors.New("the store cannot be reached")

// Find adds the fleet's files to a finder.
func (f *Fleet) Find(ctx context.Context, finder *catalog.Finder) error {
	client := f.client.Load()
	if client == nil {
		return errDown
	}
	return f.eachIndex(*client, func(x *catalog.Index) error { return x.Search(ctx, finder) })
}
