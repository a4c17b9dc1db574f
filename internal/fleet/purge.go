package fleet

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
)

const (
	purgeLog  = "gwproxy:purges" // a stream, so that a gateway that was away catches up
	maxPurges = 1000             // in the log, remembered, and waiting for the store
)

// purges are those that this gateway knows of.
type purges struct {
	mu      sync.Mutex
	known   []func(engine.Listed) bool // what each covers
	unsent  []engine.Filter
	lastID  string
	sending sync.Mutex
}

func (p *purges) note(filter engine.Filter, at time.Time) (covers func(engine.Listed) bool) {
	matches, err := filter.Matcher()
	covers = func(l engine.Listed) bool { return err == nil && !l.Captured.After(at) && matches(l) }
	p.mu.Lock()
	defer p.mu.Unlock()
	p.known = append(p.known[max(len(p.known)+1-maxPurges, 0):], covers)
	return covers
}

// spare leaves out the answers that a purge covers. One may have been on its way to
// the store while that was being cleared.
func (p *purges) spare(answers []engine.Shared) []engine.Shared {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.DeleteFunc(answers, func(a engine.Shared) bool {
		return slices.ContainsFunc(p.known, func(covers func(engine.Listed) bool) bool { return covers(listed(a)) })
	})
}

func listed(a engine.Shared) engine.Listed {
	return engine.Listed{Key: a.Key, Hits: a.Hits, Captured: a.Captured}
}

// Purge tells the other gateways to purge, and clears the store. If it fails, it is
// tried again until the store is back.
func (f *Fleet) Purge(ctx context.Context, filter engine.Filter) error {
	p := &f.purges
	p.note(filter, f.now())
	p.mu.Lock()
	p.unsent = append(p.unsent[max(len(p.unsent)+1-maxPurges, 0):], filter)
	p.mu.Unlock()
	if client := f.client.Load(); client != nil {
		return f.sendPurges(ctx, *client)
	}
	return errDown
}

func (f *Fleet) sendPurges(ctx context.Context, client redis.UniversalClient) error {
	p := &f.purges
	p.sending.Lock()
	defer p.sending.Unlock()
	p.mu.Lock()
	unsent := p.unsent
	p.unsent = nil
	p.mu.Unlock()
	for i, filter := range unsent {
		text, _ := json.Marshal(filter)
		_, err := client.Pipelined(ctx, func(pipe redis.Pipeliner) error {
			pipe.XAdd(ctx, &redis.XAddArgs{Stream: purgeLog, MaxLen: maxPurges, Values: []any{"filter", encodeBytes(text), "from", f.id}})
			return pipe.PExpire(ctx, purgeLog, f.engine.Lifetime()).Err()
		})
		if err == nil {
			err = f.scrub(ctx, client, filter)
		}
		if err != nil {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.unsent = append(unsent[i:], p.unsent...)
			return err
		}
	}
	return nil
}

// scrub deletes every value that holds a matching answer, and that answer's files.
func (f *Fleet) scrub(ctx context.Context, client redis.UniversalClient, filter engine.Filter) error {
	matches, _ := filter.Matcher()
	return eachServer(ctx, client, func(ctx context.Context, server *redis.Client) error {
		for cursor, first := uint64(0), true; first || cursor != 0; first = false {
			keys, next, err := server.Scan(ctx, cursor, answerKeys+"*", batchSize).Result()
			if cursor = next; err != nil {
				return err
			}
			reads, deletes, requests, gone := client.Pipeline(), client.Pipeline(), make([]stored, len(keys)), files{}
			for i, key := range keys {
				requests[i] = request(ctx, reads, key)
			}
			if _, err := reads.Exec(ctx); ignoreNil(err) != nil {
				return err
			}
			for i, r := range requests {
				for _, a := range slices.DeleteFunc(f.read(r), func(a engine.Shared) bool { return !matches(listed(a)) }) {
					deletes.Del(ctx, keys[i])
					for c := range catalog.Copies(a.Hits) {
						gone[c] = time.Time{}
					}
				}
			}
			// An index that this user may not write holds nothing of ours to remove.
			if err := f.eachIndex(client, func(x *catalog.Index) error { return x.Remove(ctx, gone) }); err != nil && !isDenied(err) {
				return err
			}
			if _, err := deletes.Exec(ctx); err != nil {
				return err
			}
		}
		return nil
	})
}

// readPurges applies the other gateways' purges to what was captured before them.
func (f *Fleet) readPurges(ctx context.Context, client redis.UniversalClient) error {
	p := &f.purges
	messages, err := client.XRange(ctx, purgeLog, "("+cmp.Or(p.lastID, "0-0"), "+").Result()
	var storeNow time.Time
	if err == nil && len(messages) > 0 {
		// Without the store's time, a purge counts as made just now, and so covers more.
		if storeNow, err = client.Time(ctx).Result(); isDenied(err) {
			storeNow, err = time.Time{}, nil
		}
	}
	if err != nil {
		return err
	}
	for _, m := range messages {
		p.lastID = m.ID
		var filter engine.Filter
		value, _ := m.Values["filter"].(string)
		if text, err := decodeBytes([]byte(value)); err != nil || json.Unmarshal(text, &filter) != nil {
			f.count("invalid", 1)
		} else if m.Values["from"] != f.id {
			// An ID starts with the store's time, rounded down.
			stamp, _, _ := strings.Cut(m.ID, "-")
			milliseconds, _ := strconv.ParseInt(stamp, 10, 64)
			f.engine.Purge(f.now(), p.note(filter, f.now().Add(-max(storeNow.Sub(time.UnixMilli(milliseconds+1)), 0))))
		}
	}
	return f.sendPurges(ctx, client)
}
