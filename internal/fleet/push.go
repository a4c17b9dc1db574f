package fleet

import (
	"bytes"
	"cmp"
	"context"

	"github.com/redis/go-redis/v9"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// A gateway can serve the hit of a neighbor that only another gateway has a link to. A Push for
// it goes there through the store, and so does word that such a link has ended.

const (
	pushLog      = "gwproxy:pushes" // a stream for each scope
	maxPushes    = 4096             // in each
	maxPushQueue = 256              // that wait for the next tick
	maxPushBytes = 1 << 10
)

// A notice is a Push for a neighbor or, with none, that neighbor's leaving.
type notice struct {
	neighbor cachetable.Neighbor
	push     gnutella.Frame
}

// Relays reports whether a Push can be sent on now.
func (f *Fleet) Relays() bool { return f.client.Load() != nil }

// Relay queues a Push for the gateway that has a link to a neighbor.
func (f *Fleet) Relay(neighbor cachetable.Neighbor, push gnutella.Frame) {
	if _, shared := f.scopeOf(neighbor); !shared || len(push) > maxPushBytes {
		return
	}
	select {
	case f.notices <- notice{neighbor, bytes.Clone(push)}:
	default:
		f.count("dropped", 1)
	}
}

// Left queues word that this gateway can no longer reach a neighbor.
func (f *Fleet) Left(neighbor cachetable.Neighbor) { f.Relay(neighbor, nil) }

// A postbox is how far each scope's stream has been read.
type postbox struct {
	fleet  *Fleet
	lastID map[scope]string
}

func (p *postbox) exchange(ctx context.Context, client redis.UniversalClient) error {
	f, pipe, reads := p.fleet, client.Pipeline(), map[scope]*redis.XMessageSliceCmd{}
	for range len(f.notices) {
		n := <-f.notices
		s, _ := f.scopeOf(n.neighbor)
		pipe.XAdd(ctx, &redis.XAddArgs{Stream: pushLog + string(s), MaxLen: maxPushes, Values: []any{"notice", encodeNotice(n), "from", f.id}})
		pipe.PExpire(ctx, pushLog+string(s), f.engine.Lifetime())
	}
	for _, s := range f.scopes() {
		reads[s] = pipe.XRange(ctx, pushLog+string(s), "("+cmp.Or(p.lastID[s], "0-0"), "+")
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return err
	}
	for s, read := range reads {
		_, caughtUp := p.lastID[s] // Pushes from before the first read are too old
		p.lastID[s] = cmp.Or(p.lastID[s], "0-0")
		for _, m := range read.Val() {
			p.lastID[s] = m.ID
			value, _ := m.Values["notice"].(string)
			switch n, err := decodeNotice([]byte(value)); {
			case err != nil:
				f.count("invalid", 1)
			case m.Values["from"] == f.id:
			case n.push == nil:
				f.engine.LeftElsewhere(n.neighbor, f.now())
			case caughtUp:
				f.engine.DeliverPush(n.neighbor, n.push)
			}
		}
	}
	return nil
}
