package engine

import "github.com/gwproxy/gwproxy/cachetable"

// overhear keeps a hit that the policy wants, as an entry that is complete at once.
func (l *Link) overhear(in *Arrival) {
	e, from := l.engine, &l.ends[in.From]
	if from.gone {
		return
	}
	text := e.eavesdropper.Overhear(&from.Peer, &l.ends[in.From.Other()].Peer, in.parsed, in.Frame.Hops())
	key := cachetable.Key{Text: text, Neighbor: from.ID}
	if text == nil || from.shard.table.Get(key, in.At) != nil {
		return
	}
	if en := from.shard.add(&key, in.At); en != nil {
		en.State.active, en.State.asked = in.At.Add(-e.rules.Settle).UnixNano(), in.At.UnixNano()
		if from.shard.store(en, cachetable.Hit{Payload: in.Frame.Payload(), Hops: in.Frame.Hops()}, in.results) && e.forgotten != nil {
			from.shard.offer(&from.shard.outbox, en)
		}
	}
}
