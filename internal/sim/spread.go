package sim

import (
	"encoding/binary"
	"slices"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// A trail is what the latest search has left at a peer.
type trail struct {
	seen, holding int32 // the search that last reached it, and the last for a file of its own
	parent        int32
	ttl, hops     uint8 // with which it relays
	heard         uint8 // hits on their way back
	distance      float32
	delay         float32 // that its gateway has added
	file          int32   // that it holds
}

// An offer is a file at a source, and the peer that has answered with it.
type offer struct {
	from, file int32
	source
	delay float64
}

func (o offer) hit() []byte {
	return gnutella.AppendHit(nil, gnutella.Hit{Provider: o.addr()}, []gnutella.Result{{Index: uint32(o.file), Name: []byte(fileName(o.file))}})
}

// A hunt is one query's way through the overlay.
type hunt struct {
	query
	offers  []offer
	traffic float64
}

// askerOf returns the peer that began a query, which Locaware's queries name.
func askerOf(muid gnutella.MUID) int32 { return int32(binary.BigEndian.Uint32(muid[4:])) }

// spread sends a query breadth first. A peer that answers, from its own files or its gateway's
// cache, does not forward. reached, unless nil, is called before a gateway decides.
func (o *overlay) spread(asker *peer, s search, reached func(*peer)) (h hunt) {
	o.searches++
	h.text = s.appendText(nil)
	binary.BigEndian.PutUint64(h.muid[:], uint64(o.searches)<<32|uint64(asker.peer))
	first, end := s.files()
	for file := first; file < min(end, int32(len(o.holders))); file++ {
		o.holders[file] = slices.DeleteFunc(o.holders[file], func(s source) bool { return !o.online(s) })
		for _, s := range o.holders[file] {
			o.peers[s.peer].holding, o.peers[s.peer].file = o.searches, file
		}
	}
	asker.trail = trail{seen: o.searches, parent: -1, ttl: uint8(o.run.whole("ttl"))}

	var p *peer
	send := func(at int, ttl uint8) {
		h.traffic += float64(p.lengths[at])
		if q := &o.peers[p.links[at]]; q.seen != o.searches {
			q.seen, q.parent, q.ttl, q.hops, q.heard, q.delay, q.distance = o.searches, p.peer, ttl-1, p.hops+1, 0, 0, p.distance+p.lengths[at]
			o.queue = append(o.queue, q.peer)
		}
	}
	o.queue = append(o.queue[:0], asker.peer)
	for head := 0; head < len(o.queue); head++ {
		switch p = &o.peers[o.queue[head]]; {
		case p.holding == o.searches:
			h.offers = append(h.offers, offer{p.peer, p.file, p.source, 2 * float64(p.distance)})
		case p.ttl == 0:
		case p.gateway == nil:
			for at, link := range p.links {
				if link != p.parent {
					send(at, p.ttl)
				}
			}
		default:
			if reached != nil {
				reached(p)
			}
			o.relay(&h, p, send)
		}
	}
	return h
}

func (o *overlay) relay(h *hunt, p *peer, send func(int, uint8)) {
	var from *policy.Peer
	if p.parent >= 0 {
		from = o.peers[p.parent].outside
	}
	for _, served := range p.gateway.relay(query{h.muid, h.text, p.ttl, p.hops}, p.inside, from, p.neighbors, send) {
		hit, _ := gnutella.ParseHit(served) // our own
		for file := range hit.Results {
			h.offers = append(h.offers, offer{p.peer, int32(file.Index), sourceAt(hit.Provider), 2*float64(p.distance) + float64(p.delay)})
		}
	}
}

// carryBack takes an offer to the asker. As a peer caches one response in the papers, or a few,
// a gateway hears only the first so many. heard, unless nil, is called after each.
func (o *overlay) carryBack(h *hunt, f offer, most uint8, heard func(p, from *peer)) {
	var hit []byte
	for from := &o.peers[f.from]; from.parent >= 0; from = &o.peers[from.parent] {
		p := &o.peers[from.parent]
		if p.gateway == nil || p.heard >= most {
			return
		}
		if p.heard++; hit == nil {
			hit = f.hit()
		}
		if p.gateway.hear(h.query, p.inside, from.outside, hit); heard != nil {
			heard(p, from)
		}
	}
}
