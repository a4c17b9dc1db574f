package sim

import (
	"encoding/binary"
	"math/rand/v2"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/superpeer"
)

// superPeers is the two-level network. One gateway ranks the super-peers for all weak peers,
// and caches nothing. Each super-peer is a gateway with a file cache.
type superPeers struct {
	ranker  *superpeer.Policy
	weak    gateway
	askers  []*policy.Peer // by weak peer
	caches  []gateway
	peers   []*policy.Peer // by super-peer
	random  *rand.Rand
	now     time.Time
	queries uint64
	texts   [][]byte // by file, and so are hits
	hits    [][]byte
	asked   []*policy.Peer
}

// client is whoever asks a super-peer, and everywhere the network of super-peers.
var client, everywhere = ends(source{peer: 1<<24 - 1}.addr(), 0)

func (n *superPeers) query(file int32) query {
	n.queries, n.now = n.queries+1, n.now.Add(time.Microsecond)
	q := query{text: n.texts[file], ttl: 1}
	binary.BigEndian.PutUint64(q.muid[:], n.queries)
	return q
}

// has is a super-peer's local search. With keep, it is then told where the file is.
func (n *superPeers) has(s int32, file int32, keep bool) bool {
	q := n.query(file)
	return len(n.caches[s].relay(q, client, nil, onlyEverywhere, func(int, uint8) {
		if keep {
			n.caches[s].hear(q, client, everywhere, n.hits[file])
		}
	})) > 0
}

var onlyEverywhere = []*policy.Peer{everywhere}

// insert tells one of a weak peer's super-peers of a file.
func (n *superPeers) insert(peer int, file int32) {
	n.has(sourceAt(n.ranker.Ranking(n.askers[peer].ID).Pick(n.random.Uint64()).Addr).peer, file, true)
}

// search offers a query to the peer's own super-peers and to the network, and leaves the order
// to the policy.
func (n *superPeers) search(peer int, file int32) (found, nearby bool) {
	asker, q := n.askers[peer], n.query(file)
	n.asked = n.asked[:0]
	n.ranker.Ranking(asker.ID).Find(func(s cachetable.Neighbor) bool {
		n.asked = append(n.asked, n.peers[sourceAt(s.Addr).peer])
		return false
	})
	n.asked = append(n.asked, everywhere)
	n.weak.relay(q, asker, nil, n.asked, func(at int, _ uint8) {
		var holder int32
		if n.asked[at] != everywhere {
			holder = sourceAt(n.asked[at].ID.Addr).peer
			nearby = n.has(holder, file, false)
			found = nearby
		} else if holder, found = n.holderOf(file); found {
			n.insert(peer, file)
		}
		if found {
			n.weak.hear(q, asker, n.peers[holder], n.hits[file])
		}
	})
	return found, nearby
}

// holderOf is the search among super-peers, which the paper leaves open.
func (n *superPeers) holderOf(file int32) (holder int32, found bool) {
	first := n.random.IntN(len(n.caches))
	for i := 0; i < len(n.caches) && !found; i++ {
		holder = int32((first + i) % len(n.caches))
		found = n.has(holder, file, false)
	}
	return holder, found
}

func (in *interests) twoLevel(r *Run, replacement superpeer.Replacement) hitTally {
	list := r.whole("list")
	n := &superPeers{random: r.random(2), now: epoch}
	n.ranker = superpeer.New(superpeer.Options{Withhold: true, ListSize: list, Turn: policy.MaxHold / time.Duration(list+1)})
	n.weak = r.driver()(n.ranker, 0, &n.now)
	for file := range int32(len(in.holders)) {
		n.texts, n.hits = append(n.texts, []byte(fileName(file))), append(n.hits, offer{file: file}.hit())
	}
	for s := range int32(r.whole("super-peers")) {
		_, outside := ends(source{peer: s}.addr(), 0)
		cache := superpeer.New(superpeer.Options{Size: r.whole("file-cache"), Replacement: replacement})
		n.peers, n.caches = append(n.peers, outside), append(n.caches, r.driver()(cache, len(in.holders), &n.now))
	}
	for peer := range int32(len(in.stored)) {
		asker, _ := ends(source{peer, 1}.addr(), 0)
		n.askers = append(n.askers, asker)
		n.weak.link(asker, everywhere)
		for _, s := range n.random.Perm(len(n.peers))[:min(list, len(n.peers))] {
			n.ranker.Overhear(n.peers[s], asker, gnutella.Hit{}, 0)
		}
	}
	return in.phases(r, n.random, func(peer int) { n.insert(peer, in.stored[peer][n.random.IntN(len(in.stored[peer]))]) }, n.search)
}
