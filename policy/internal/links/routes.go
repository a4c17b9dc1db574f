package links

import (
	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// Routes remembers where the latest query goes. An asker sends its copies together, and to route
// each afresh would take time in the square of its links. D is what routing knows of a neighbor.
type Routes[D any] struct {
	Map      *Map
	Describe func(*policy.Peer) D

	// Of the latest asker, while the map has not changed.
	asker     cachetable.Neighbor
	changes   int
	peers     []*policy.Peer
	described []D

	// Of its latest query.
	muid   gnutella.MUID
	text   []byte
	chosen []bool // by peer
	next   int    // the peer that the next copy is likely for

	onward     []D
	at, picked []int
}

func (r *Routes[D]) isLatestAsker(q *policy.Query) bool {
	return r.changes == r.Map.changes && r.asker == q.Asker.ID
}

func (r *Routes[D]) isLatest(q *policy.Query) bool {
	return r.muid == q.MUID && r.isLatestAsker(q) && string(r.text) == string(q.Key.Text)
}

// RuledOut reports whether an earlier copy of the query has been routed, and not this one's way.
func (r *Routes[D]) RuledOut(q *policy.Query) bool { return r.isLatest(q) && !r.isChosen(q.Neighbor) }

// Reaches reports whether a query goes to the neighbor that it is on its way to. choose appends
// positions among the asker's neighbors, of which those that the query came from are left out.
func (r *Routes[D]) Reaches(q *policy.Query, cache policy.Cache, choose func(dst []int, onward []D) []int) bool {
	if r.isLatest(q) {
		return r.isChosen(q.Neighbor)
	}
	if !r.isLatestAsker(q) {
		r.asker, r.changes, r.peers, r.described = q.Asker.ID, r.Map.changes, r.Map.Neighbors(q.Asker), r.described[:0]
		for _, peer := range r.peers {
			r.described = append(r.described, r.Describe(peer))
		}
	}
	r.muid, r.text, r.next = q.MUID, append(r.text[:0], q.Key.Text...), 0
	r.chosen, r.onward, r.at = r.chosen[:0], r.onward[:0], r.at[:0]
	for i, peer := range r.peers {
		if r.chosen = append(r.chosen, false); !cache.CameFrom(peer.ID) {
			r.onward, r.at = append(r.onward, r.described[i]), append(r.at, i)
		}
	}
	r.picked = choose(r.picked[:0], r.onward)
	for _, i := range r.picked {
		r.chosen[r.at[i]] = true
	}
	return r.isChosen(q.Neighbor)
}

// isChosen tells apart two links to one neighbor only if it is given the map's own peer.
func (r *Routes[D]) isChosen(neighbor *policy.Peer) (chosen bool) {
	for range r.peers {
		if r.peers[r.next] == neighbor {
			return r.chosen[r.next]
		}
		if r.next++; r.next == len(r.peers) {
			r.next = 0
		}
	}
	for i, peer := range r.peers {
		chosen = chosen || r.chosen[i] && peer.ID == neighbor.ID
	}
	return chosen
}
