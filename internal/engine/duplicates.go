package engine

import (
	"encoding/binary"
	"hash/maphash"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/gnutella"
)

// A servent answers a MUID once, however many links bring it, and so does the cache.

func (n *notes) remember(a asker) {
	switch {
	case len(n.askers) == 1: // most entries that are used at all are used once
		n.askers = slices.Grow(n.askers, rememberedAskers-1)
	case len(n.askers) >= rememberedAskers:
		n.askers = slices.Delete(n.askers, 0, 1)
	}
	n.askers = append(n.askers, a)
}

// answeredOn returns the link on which an entry has answered a MUID. The
// neighbor too would drop a repeat, from any asker. But if the asker that got the
// answer has left, the answer may have gone with it.
func (e *Engine) answeredOn(en *entry, muid gnutella.MUID) *Link {
	n := en.State.notes
	if n == nil {
		return nil
	}
	if n.waiting != nil {
		for i := range n.waiting.joiners {
			if j := &n.waiting.joiners[i]; j.muid == muid && j.on.listening() {
				return j.on
			}
		}
	}
	for i := len(n.askers) - 1; i >= 0; i-- {
		if n.askers[i].muid == muid {
			return e.openLink(n.askers[i].link)
		}
	}
	return nil
}

// give notes that an asker gets a hit for a MUID. It reports false if it has had it before, from
// the network or any entry, on a link that is still open.
func (l *Link) give(payload []byte, to Side, muid gnutella.MUID, now time.Time) bool {
	given := l.ends[to.Other()].shard.given
	if given == nil {
		return true
	}
	key := cmt.Key{Neighbor: l.ends[to].host, MUID: muid}
	binary.LittleEndian.PutUint64(key.MUID[:], binary.LittleEndian.Uint64(muid[:])^maphash.Bytes(l.engine.seed, payload))
	if link := given.Get(key, now); link != nil && l.engine.openLink(*link) != nil {
		return false
	}
	given.Add(key, l.id, now)
	return true
}

// firstAnsweredOn returns the link on which some of the reply has answered this MUID, or nil.
func (a *answering) firstAnsweredOn() *Link {
	for _, s := range a.served {
		if l := a.shard.engine.answeredOn(s.entry, a.query.MUID); l != nil {
			return l
		}
	}
	return nil
}

// isPending reports whether this link has just carried the same question under the same MUID.
// The hits to come are then the copy's too, and the neighbor would only drop it.
func (l *Link) isPending(m *miss, q *question, now time.Time) bool {
	e := l.engine
	if !e.rules.Join || m.link != l.id || m.cut {
		return false
	}
	en := l.ends[sideOf(q.key.Neighbor)].shard.table.Resolve(m.entry, now)
	return en != nil && ageOf(en, now) < e.rules.Settle && en.Key().Equal(q.key)
}
