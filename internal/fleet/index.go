package fleet

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/gwproxy/gwproxy/internal/catalog"
	"github.com/gwproxy/gwproxy/internal/engine"
)

const (
	maxIndexQueue = 256 // batches whose files wait to be indexed
	sweepEvery    = time.Minute
)

// files are copies, each with the time at which it expires.
type files = map[catalog.Copy]time.Time

// indexes keeps the handles that are not in use, with what their tabu caches have learned.
type indexes struct {
	mu   sync.Mutex
	idle []*catalog.Index
}

func (f *Fleet) withIndex(client redis.UniversalClient, use func(*catalog.Index) error) error {
	x := catalog.NewIndex(nil, nil)
	f.index.mu.Lock()
	if last := len(f.index.idle) - 1; last >= 0 {
		x, f.index.idle = f.index.idle[last], f.index.idle[:last]
	}
	f.index.mu.Unlock()
	defer func() {
		f.index.mu.Lock()
		defer f.index.mu.Unlock()
		f.index.idle = append(f.index.idle, x)
	}()
	nodes := Nodes{Client: client, Name: "size", Lives: f.engine.Lifetime() + 3*sweepEvery, Invalid: func(error) { f.count("invalid", 1) }}
	x.BySize.Store = nodes
	nodes.Name = "name"
	x.ByName.Store = nodes
	return use(x)
}

func (f *Fleet) queueFiles(batch []engine.Publication, lifetime time.Duration) {
	found := files{}
	for _, p := range batch {
		for c := range catalog.Copies(p.Answers[0].Hits) {
			found[c] = time.Now().Add(lifetime - f.now().Sub(p.Answers[0].Captured))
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
			for len(f.files) > 0 && len(found) < 10_000 { // one write then serves more of a leaf's items
				maps.Copy(found, <-f.files)
			}
			if client := f.client.Load(); client != nil {
				f.failed(f.withIndex(*client, func(x *catalog.Index) error { return x.Insert(ctx, found) }))
			}
		}
	}
}

// sweep falls to whichever gateway comes first in each period.
func (f *Fleet) sweep(ctx context.Context, client redis.UniversalClient) error {
	if first, err := client.SetNX(ctx, "gwproxy:sweeper", encodeBytes([]byte(f.id)), sweepEvery*9/10).Result(); !first {
		return err
	}
	return f.withIndex(client, func(x *catalog.Index) error { return x.Sweep(ctx) })
}

var errDown = errors.New("the store cannot be reached")

// Find adds the fleet's files to a finder.
func (f *Fleet) Find(ctx context.Context, finder *catalog.Finder) error {
	client := f.client.Load()
	if client == nil {
		return errDown
	}
	return f.withIndex(*client, func(x *catalog.Index) error { return x.Search(ctx, finder) })
}
