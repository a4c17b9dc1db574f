// Package links keeps the overlay's shape for policies that route.
package links

import (
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/policy"
)

// Map is a [policy.LinkWatcher]. The zero value is ready to use.
type Map struct {
	of      map[cachetable.Neighbor][]*policy.Peer
	changes int
}

// Linked notes a link.
func (m *Map) Linked(inside, outside *policy.Peer) {
	if m.changes++; m.of == nil {
		m.of = map[cachetable.Neighbor][]*policy.Peer{}
	}
	m.of[inside.ID], m.of[outside.ID] = append(m.of[inside.ID], outside), append(m.of[outside.ID], inside)
}

// Unlinked forgets a link.
func (m *Map) Unlinked(inside, outside *policy.Peer) {
	m.changes++
	for _, pair := range [][2]*policy.Peer{{inside, outside}, {outside, inside}} {
		id := pair[0].ID
		if m.of[id] = slices.DeleteFunc(m.of[id], func(p *policy.Peer) bool { return p == pair[1] }); len(m.of[id]) == 0 {
			delete(m.of, id)
		}
	}
}

// Neighbors returns a servent's neighbors across the gateway, the oldest link first.
func (m *Map) Neighbors(of *policy.Peer) []*policy.Peer { return m.of[of.ID] }
