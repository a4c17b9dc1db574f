package dicas

import (
	"hash/fnv"
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/policy"
)

// Group returns which of groups groups a text belongs to. It is the same on every
// host and in every release.
func Group(text []byte, groups int) int {
	h := fnv.New64a()
	h.Write(text)
	sum := h.Sum64()
	return int((sum ^ sum>>32) % uint64(max(groups, 1))) // FNV's low bits alone are poor
}

// GroupOf returns a servent's group, which comes from its address.
func GroupOf(servent netip.AddrPort, groups int) int {
	var room [64]byte
	return Group(servent.AppendTo(room[:0]), groups)
}

// Describe returns what routing needs to know of a peer.
func Describe(peer *policy.Peer, groups int) Neighbor {
	return Neighbor{Group: GroupOf(peer.ID.Addr, groups), Degree: peer.Degree}
}

// Neighbor is what a peer knows of a neighbor.
type Neighbor struct{ Group, Degree int }

// Search is a variant of adaptive search.
type Search struct {
	// Select forwards a query that no neighbor matches to the two best connected,
	// not just the one.
	Select bool
	// KeepTTL lets peers outside the group forward a query for free.
	KeepTTL bool
}

// Route appends the positions of the neighbors that a query for a group goes to:
// those in the group or, so that it does not die early, the one of highest degree.
func (s Search) Route(dst []int, group int, neighbors []Neighbor) []int {
	before, best, second := len(dst), -1, -1
	for i, n := range neighbors {
		switch {
		case n.Group == group:
			dst = append(dst, i)
		case best < 0 || n.Degree > neighbors[best].Degree:
			best, second = i, best
		case second < 0 || n.Degree > neighbors[second].Degree:
			second = i
		}
	}
	if len(dst) > before || best < 0 {
		return dst
	}
	if dst = append(dst, best); s.Select && second >= 0 {
		dst = append(dst, second)
	}
	return dst
}

// Reaches reports whether [Search.Route] sends a query to the neighbor that it is on its way to.
func (s Search) Reaches(q *policy.Query, peers []*policy.Peer, groups int) bool {
	neighbors := make([]Neighbor, len(peers))
	for i, peer := range peers {
		neighbors[i] = Describe(peer, groups)
	}
	return slices.ContainsFunc(s.Route(nil, Group(q.Key.Text, groups), neighbors), func(i int) bool { return peers[i].ID == q.Neighbor.ID })
}

// TTLCost is how much TTL a peer in one group takes off a query for another.
func (s Search) TTLCost(peerGroup, queryGroup int) int {
	if s.KeepTTL && peerGroup != queryGroup {
		return 0
	}
	return 1
}

// Push returns the neighbor to which a peer hands the index of a file from another
// group, or -1. Unless arrived is true, that neighbor hands it on.
func Push(group int, neighbors []Neighbor) (next int, arrived bool) {
	next = -1
	for _, i := range (Search{}).Route(nil, group, neighbors) {
		if next < 0 || neighbors[i].Degree > neighbors[next].Degree {
			next = i
		}
	}
	return next, next >= 0 && neighbors[next].Group == group
}

// Update is how a cache finds out that an item has gone stale. Both fields set is
// the paper's hybrid.
type Update struct {
	// OneMoreStep checks an item with its source before it is served, unless it
	// was checked within Trust.
	OneMoreStep bool
	Trust       time.Duration
	// Backtrack clears an item when a download from it fails.
	Backtrack bool
}

// MustCheck reports whether an item last checked this long ago is to be checked now.
func (u Update) MustCheck(age time.Duration) bool { return u.OneMoreStep && age >= u.Trust }
