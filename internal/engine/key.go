package engine

import (
	"bytes"
	"errors"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// A question is a query as the cache sees it.
type question struct {
	key cachetable.Key
	// minSpeed, if not 0, was left out of the key. The neighbor is then asked for
	// all speeds, and the engine filters the hits.
	minSpeed uint16
	// inBand, unless nil, is the payload with which an out-of-band query is asked instead.
	inBand []byte
	// room is for a rewrite, which lasts until the next one there.
	room *gnutella.Frame
}

func (q *question) clone() question {
	return question{key: q.key.Clone(), minSpeed: q.minSpeed, inBand: bytes.Clone(q.inBand)}
}

// read works out what a query asks, or why it bypasses the cache. It needs no
// lock. The key lives in the asker's scratch space.
func (l *Link) read(in *Arrival) (q question, bypass Outcome) {
	rules, f := &l.engine.rules, in.Frame
	asker, neighbor := &l.ends[in.From], &l.ends[in.From.Other()]
	q.room = &asker.rewrite
	query, err := gnutella.ParseQuery(f.Payload())
	if err != nil || !f.Whole() {
		return q, Unknown
	}
	q.minSpeed = rules.takeSpeed(&query, neighbor)
	key, err := query.AppendVariant(asker.scratch[:0])
	if errors.Is(err, gnutella.ErrOutOfBand) && l.repliesGoInside(in) {
		q.inBand = asker.makeInBand(&query)
		key, err = query.AppendVariant(asker.scratch[:0])
	}
	if err != nil {
		return q, bypassFor(err)
	}
	if isLastHop(in) {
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
