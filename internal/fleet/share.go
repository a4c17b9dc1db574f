package fleet

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/policy"
)

const (
	maxQueued = 4096 // lookups that wait for a fetcher
	fetchers  = 2
	batchSize = 256       // lookups or publications in one round trip
	maxValue  = 512 << 10 // a larger one holds only its first answer
)

type lookup struct {
	scope    scope
	topics   []string
	deadline time.Time
	done     chan struct{}
}

// Fetch imports what the fleet has under the topics, or gives up after the wait. An
// answer that comes later is still imported, for the next query.
func (f *Fleet) Fetch(neighbor cachetable.Neighbor, topics []string) {
	s, _ := f.scopeOf(neighbor)
	l := &lookup{scope: s, topics: topics, deadline: time.Now().Add(f.Wait), done: make(chan struct{})}
	select {
	case f.lookups <- l:
		select {
		case <-l.done:
			return
		case <-time.After(f.Wait):
		}
	default:
	}
	f.timeouts.Add(1)
	f.count("timeout", 1)
}

// fetchBatches sends all the lookups that are waiting in one round trip.
func (f *Fleet) fetchBatches(ctx context.Context) {
	for {
		var batch []*lookup
		select {
		case <-ctx.Done():
			return
		case l := <-f.lookups:
			batch = append(batch, l)
		}
		for more := true; more && len(batch) < batchSize; {
			select {
			case l := <-f.lookups:
				batch = append(batch, l)
			default:
				more = false
			}
		}
		if client := f.client.Load(); client != nil {
			f.fetch(ctx, *client, slices.DeleteFunc(slices.Clone(batch), func(l *lookup) bool { return time.Now().After(l.deadline) }))
		}
		for _, l := range batch {
			close(l.done)
		}
	}
}

// A stored is a value on its way back, with the time that it has left.
type stored struct {
	value *redis.StringCmd
	left  *redis.DurationCmd
}

func request(ctx context.Context, pipe redis.Pipeliner, key string) stored {
	// In this order, a value replaced in between only seems older than it is.
	left := pipe.PTTL(ctx, key)
	return stored{pipe.Get(ctx, key), left}
}

func (f *Fleet) read(s stored) []engine.Shared {
	value, err := s.value.Bytes()
	if err != nil {
		return nil
	}
	answers, err := decodeAnswers(value, f.now(), max(s.left.Val(), 0))
	if err != nil {
		f.count("invalid", 1)
	}
	return answers
}

func (f *Fleet) fetch(ctx context.Context, client redis.UniversalClient, batch []*lookup) {
	type scoped struct {
		scope
		stored
	}
	pipe, requests := client.Pipeline(), make([][]scoped, len(batch))
	for i, l := range batch {
		for _, topic := range l.topics {
			scopes := []scope{l.scope}
			if strings.HasPrefix(topic, policy.InsideTopic) {
				scopes = f.scopes()
			}
			for _, s := range scopes {
				requests[i] = append(requests[i], scoped{s, request(ctx, pipe, f.key(s, topic))})
			}
		}
	}
	_, err := pipe.Exec(ctx)
	f.failed(ignoreNil(err))
	for i, l := range batch {
		var answers []engine.Shared
		for _, r := range requests[i] {
			answers = append(answers, f.within(r.scope, f.read(r.stored))...)
		}
		event := "miss"
		if f.engine.Import(f.purges.spare(answers), f.now()) > 0 {
			event = "hit"
		}
		if f.count(event, 1); time.Now().Before(l.deadline) {
			f.timeouts.Store(0)
		}
	}
}

// publish stores what has settled, each value for its answer's remaining lifetime.
func (f *Fleet) publish(ctx context.Context, client redis.UniversalClient) error {
	harvest, lifetime := f.engine.Harvest(f.now()), f.engine.Lifetime()
	harvest = slices.DeleteFunc(harvest, func(p engine.Publication) bool {
		_, shared := f.scopeOf(p.Answers[0].Key.Neighbor)
		return !shared
	})
	for done := 0; done < len(harvest); done += batchSize {
		batch, pipe, now := harvest[done:min(done+batchSize, len(harvest))], client.Pipeline(), f.now()
		for _, p := range batch {
			lives := (lifetime - now.Sub(p.Answers[0].Captured)).Truncate(time.Millisecond)
			s, _ := f.scopeOf(p.Answers[0].Key.Neighbor)
			value := encodeAnswers(f.within(s, slices.Clone(p.Answers)), now, lives)
			if len(value) > maxValue {
				value = encodeAnswers(p.Answers[:1], now, lives)
			}
			for _, topic := range p.Topics {
				if lives > 0 {
					pipe.Set(ctx, f.key(s, topic), value, lives)
				}
			}
		}
		if _, err := pipe.Exec(ctx); err != nil {
			f.count("dropped", len(harvest)-done)
			return err
		}
		f.count("published", len(batch))
		f.queueFiles(batch, lifetime)
	}
	return nil
}
