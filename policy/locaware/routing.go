package locaware

import (
	"bytes"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"

	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/dicas"
)

// Route appends the positions of the neighbors that a query goes to: those whose
// filters match it or, if none does, those that DiCAS chooses.
func Route(dst []int, keywords []string, filters []Filter, s dicas.Search, group int, neighbors []dicas.Neighbor) []int {
	before := len(dst)
	for i, f := range filters {
		if f.Matches(keywords) {
			dst = append(dst, i)
		}
	}
	if len(dst) > before {
		return dst
	}
	return s.Route(dst, group, neighbors)
}

// reaches routes by the filters of the neighbors that are behind other gateways of the fleet.
func (p *Policy) reaches(q *policy.Query, cache policy.Cache) bool {
	o := &p.options
	return p.routes.Reaches(q, cache, func(dst []int, onward []neighbor) []int {
		filters, neighbors := make([]Filter, len(onward)), make([]dicas.Neighbor, len(onward))
		for i, n := range onward {
			filters[i], neighbors[i] = p.filterOf[n.addr], n.Neighbor
		}
		return Route(dst, p.keywordsOf(q), filters, o.Search, dicas.Group(q.Key.Text, o.Groups), neighbors)
	})
}

type neighbor struct {
	dicas.Neighbor
	addr netip.AddrPort
}

func (p *Policy) describe(peer *policy.Peer) neighbor {
	return neighbor{dicas.Describe(peer, p.options.Groups), peer.ID.Addr}
}

// A gateway's message is its filter. One that routes puts this before it, with the number of its
// inside servents and the address of each, so that the others know whose filter it is.
const (
	servedMark   = "gwproxy servents"
	maxServents  = 256
	addressBytes = 16 + 2
)

func (p *Policy) introduce(f Filter) []byte {
	servents := slices.SortedFunc(maps.Keys(p.servents), netip.AddrPort.Compare)
	servents = servents[:min(len(servents), maxServents)]
	message := binary.BigEndian.AppendUint16([]byte(servedMark), uint16(len(servents)))
	for _, s := range servents {
		addr := s.Addr().As16()
		message = binary.BigEndian.AppendUint16(append(message, addr[:]...), s.Port())
	}
	return append(message, f...)
}

// readMessage returns the addresses still packed.
func readMessage(message []byte) (servents []byte, f Filter) {
	rest, marked := bytes.CutPrefix(message, []byte(servedMark))
	if !marked {
		return nil, message
	}
	if len(rest) < 2 {
		return nil, nil
	}
	count := int(binary.BigEndian.Uint16(rest))
	if rest = rest[2:]; count > maxServents || len(rest) < count*addressBytes {
		return nil, nil
	}
	return rest[:count*addressBytes], rest[count*addressBytes:]
}

// Gossip exchanges Bloom filters.
func (p *Policy) Gossip(heard map[string][]byte) []byte {
	p.filters = p.filters[:0]
	clear(p.filterOf)
	for _, message := range heard {
		servents, f := readMessage(message)
		p.filters = append(p.filters, f)
		for s := range slices.Chunk(servents, addressBytes) {
			if p.options.Withhold {
				p.filterOf[netip.AddrPortFrom(netip.AddrFrom16([16]byte(s)).Unmap(), binary.BigEndian.Uint16(s[16:]))] = f
			}
		}
	}
	filter, renewed := p.index.Publish(p.options.Threshold)
	if !p.options.Withhold {
		return filter
	}
	if renewed || p.message == nil {
		p.message = p.introduce(filter)
	}
	return p.message
}

// Linked notes a link.
func (p *Policy) Linked(inside, outside *policy.Peer) {
	if p.Map.Linked(inside, outside); len(p.Neighbors(inside)) == 1 {
		p.servents[inside.ID.Addr], p.message = struct{}{}, nil
	}
}

// Unlinked forgets a link.
func (p *Policy) Unlinked(inside, outside *policy.Peer) {
	if p.Map.Unlinked(inside, outside); len(p.Neighbors(inside)) == 0 {
		delete(p.servents, inside.ID.Addr)
		p.message = nil
	}
}
