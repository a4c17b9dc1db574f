package engine

import (
	"errors"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
)

// A parser has the buffers for one request at a time.
type parser struct {
	key, inBand []byte
	rewritten   gnutella.Frame
}

// A request is a query as the cache sees it. It is valid until its parser's next use.
type request struct {
	parser *parser
	// bypass is why the cache cannot consider the query, or Unseen. The rest is set only if it can.
	bypass Outcome
	key    cachetable.Key
	// minSpeed, if not 0, was left out of the key. The neighbor is then asked for all speeds, and
	// the engine filters the hits.
	minSpeed uint16
	// inBand, unless nil, is the payload with which an out-of-band query is asked instead.
	inBand []byte
}

// parse works out what a query asks, or why it bypasses the cache. It needs no lock.
func (p *parser) parse(l *Link, in *Arrival) request {
	rules, f := &l.engine.rules, in.Frame
	asker, neighbor := &l.ends[in.From], &l.ends[in.From.Other()]
	r := request{parser: p}
	query, err := gnutella.ParseQuery(f.Payload())
	if err != nil || !f.Whole() {
		r.bypass = Unknown
		return r
	}
	r.minSpeed = rules.takeSpeed(&query, neighbor)
	key, err := query.AppendVariant(p.key[:0])
	if errors.Is(err, gnutella.ErrOutOfBand) && l.repliesGoInside(in) {
		p.inBand = query.AppendInBand(p.inBand[:0])
		r.inBand = p.inBand
		query, _ = gnutella.ParseQuery(p.inBand) // It has just been written.
		key, err = query.AppendVariant(p.key[:0])
	}
	if err != nil {
		r.bypass = bypassFor(err)
		return r
	}
	if isLastHop(in) {
		r.bypass = LastHop
		return r
	}
	variant := len(key)
	p.key = gnutella.AppendFolded(key, query.Text)
	r.key = cachetable.Key{Text: p.key[variant:], Variant: p.key[:variant:variant], Neighbor: neighbor.ID, TTL: f.TTL()}
	if rules.StrictKey {
		r.key.Hops = f.Hops()
		r.key.Role = asker.Role
	}
	return r
}

// scopeKey narrows a key to the searches that can share its answer. The caller must hold the
// engine's lock.
func (l *Link) scopeKey(key *cachetable.Key, from Side, search *searches.Search) {
	rules, asker := &l.engine.rules, &l.ends[from]
	// A search from outside also spreads by paths that do not cross the gateway, so its hits are
	// only a remainder. They must never be served to a search that began inside.
	if rules.WholeSearches && search.BeganOutside() {
		key.Hops = cachetable.Relayed
	}
	// A servent never sends a query back where it came from, so its answer to one asker lacks all
	// that lies on that asker's side. For an inside asker, its QRP table shows whether that matters.
	switch {
	case !rules.StrictKey:
	case from == Outside:
		key.Asker = asker.ID.Addr
	case asker.peer.mayShare(key.Text):
		key.Asker = asker.host.Addr
	}
}
