package engine

import (
	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// A question is a query as the cache sees it.
type question struct {
	key cachetable.Key
	// minSpeed, if not 0, was left out of the key. The neighbor is then asked for
	// all speeds, and the engine filters the hits.
	minSpeed uint16
}

// read works out what a query asks, or why it bypasses the cache. It needs no
// lock. The key lives in the asker's scratch space.
func (l *Link) read(in *Arrival) (q question, bypass Outcome) {
	rules, f := &l.engine.rules, in.Frame
	asker, neighbor := &l.ends[in.From], &l.ends[in.From.Other()]
	query, err := gnutella.ParseQuery(f.Payload())
	if err != nil || !f.Whole() {
		return q, Unknown
	}
	if speed, ok := query.MinSpeed(); ok && (neighbor.Legacy || !rules.LegacySpeedOnly) {
		q.minSpeed, query.Flags = speed, [2]byte{}
	}
	key, err := query.AppendVariant(asker.scratch[:0])
	if err != nil {
		return q, bypassFor(err)
	}
	// An inside servent sends a query with TTL 1 no further, so it costs the WAN
	// nothing more, and most queries are of that kind.
	if f.TTL() == 0 || f.TTL() == 1 && in.From == Outside {
		return q, LastHop
	}
	variant := len(key)
	key = gnutella.AppendFolded(key, query.Text)
	asker.scratch = key
	q.key = cachetable.Key{Text: key[variant:], Variant: key[:variant:variant], Neighbor: neighbor.ID, TTL: f.TTL()}
	if rules.StrictKey {
		q.key.Hops, q.key.Role = f.Hops(), asker.Role
		// A servent never sends a query back where it came from, so its answer to
		// one asker lacks all that lies on that asker's side.
		if in.From == Outside {
			q.key.Asker = asker.ID.Addr
		}
	}
	return q, Unseen
}

// withoutSpeed returns a copy of a query that asks for all speeds. It overwrites
// the question's key.
func (n *end) withoutSpeed(f gnutella.Frame) gnutella.Frame {
	n.scratch = append(n.scratch[:0], f...)
	clear(gnutella.Frame(n.scratch).Payload()[:2])
	return n.scratch
}

func fastEnough(hitPayload []byte, minSpeed uint16) bool {
	if minSpeed == 0 {
		return true
	}
	speed, ok := gnutella.HitSpeed(hitPayload)
	return !ok || speed >= uint32(minSpeed)
}
