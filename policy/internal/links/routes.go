package links

import (
	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// Routes remembers where the latest query goes. An asker sends its copies together, and to route
// each afresh would take time in the square of its links. The zero value is ready to use.
type Routes struct {
	asker  cachetable.Neighbor
	muid   gnutella.MUID
	text   []byte
	shape  int // of the map
	onward []*policy.Peer
	chosen map[cachetable.Neighbor]struct{}
	picked []int
}

// Reaches reports whether a query goes to the neighbor that it is on its way to. choose appends
// positions among the asker's neighbors, of which those that the query came from are left out.
func (r *Routes) Reaches(m *Map, q *policy.Query, cache policy.Cache, choose func(dst []int, onward []*policy.Peer) []int) bool {
	if r.chosen == nil || r.muid != q.MUID || r.asker != q.Asker.ID || r.shape != m.changes || string(r.text) != string(q.Key.Text) {
		r.asker, r.muid, r.shape, r.text = q.Asker.ID, q.MUID, m.changes, append(r.text[:0], q.Key.Text...)
		for _, peer := range m.Neighbors(q.Asker) {
			if !cache.CameFrom(peer.ID) {
				r.onward = append(r.onward, peer)
			}
		}
		if clear(r.chosen); r.chosen == nil {
			r.chosen = map[cachetable.Neighbor]struct{}{}
		}
		r.picked = choose(r.picked[:0], r.onward)
		for _, i := range r.picked {
			r.chosen[r.onward[i].ID] = struct{}{}
		}
		clear(r.onward) // which would keep closed links alive
		r.onward = r.onward[:0]
	}
	_, reaches := r.chosen[q.Neighbor.ID]
	return reaches
}
