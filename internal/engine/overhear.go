package engine

import "github.com/gwproxy/gwproxy/cachetable"

// overhear keeps a hit that the policy wants, as an entry that is complete at once.
func (l *Link) overhear(in *Arrival) {
	e, from := l.engine, &l.ends[in.From]
	if from.closed {
		return
	}
	text := e.eavesdropper.Overhear(&from.Peer, &l.ends[in.From.Other()].Peer, in.parsed, in.Frame.Hops())
	key := cachetable.Key{Text: text, Neighbor: from.ID}
	if text == nil || e.table.Get(key, in.At) != nil {
		return
	}
	en := e.addSettledEntry(&key, in.At, in.At)
	if en == nil {
		return
	}
	e.makeOwnSet(en, nil)
	isStored := e.addHit(en, cachetable.Hit{Payload: in.Frame.Payload(), Hops: in.Frame.Hops()}, in.results)
	if isStored && e.sharing {
		e.queueExport(&e.exports, en)
	}
}
