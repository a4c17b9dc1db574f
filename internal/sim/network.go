package sim

import (
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/sim/draw"
)

// What real servents were seen to do, or is assumed of them, beyond the parameters.
const (
	throttleWindow = 7500 * time.Millisecond // gtk-gnutella's is 5 to 10 s
	tableBatch     = 5 * time.Minute         // in which a leaf's files reach its ultrapeer's QRP table
	slowShare      = 0.02                    // of hits, which take up to
	slowest        = 20 * time.Second
	shortenedShare = 0.1 // of files, whose last word people type only the start of
	wordEnding     = "arily"
)

// Streams of facts, for draw.Mix.
const (
	staying = iota + 1
	throttling
	dropping
	shortening
	lagging
)

// A network is what lies outside the gateway: ultrapeers that may become its neighbors, some
// linked to one another, each with a tree of further ultrapeers, and all with leaves.
type network struct {
	run    *Run
	hosts  [firstTTL]int // ultrapeers in a tree, at each number of hops
	leaves int
	// Each host has one file in each block of this many, so a library can be both listed
	// and searched quickly.
	block     int32
	shareTime time.Duration
	throttled float64

	hubs []*hub
	now  time.Duration
	// stays is the time so far, in units of a host's mean stay, whose length may change.
	stays float64
}

// A hub is an ultrapeer that an inside servent can link to.
type hub struct {
	index  int
	places []place // each ultrapeer of its tree, by hops, followed by its leaves
	peers  []*hub
	linked bool
	heard  map[repeat]time.Duration // on its link to the inside
	muids  [2]map[gnutella.MUID]bool
}

// A repeat is what a throttling servent takes for the same query.
type repeat struct {
	search
	ttl, hops uint8
}

// A place is held by one host after another.
type place struct {
	host   uint64
	until  float64 // in stays
	joined float64
}

func newNetwork(r *Run, hosts [firstTTL]int, hubs int) *network {
	n := &network{
		run: r, hosts: hosts, leaves: r.whole("leaves"), throttled: r.Parameters["throttling"],
		block:     int32(min(float64(1+r.whole("leaves"))/r.Parameters["holding"], math.MaxInt32)),
		shareTime: minutes(r.Parameters["share"]),
	}
	ultrapeers := 0
	for _, count := range hosts[:firstTTL-1] {
		ultrapeers += count
	}
	for i := range hubs {
		h := &hub{index: i, places: make([]place, ultrapeers*(1+n.leaves))}
		for j := range h.places {
			h.places[j] = place{host: draw.Mix(r.Seed, uint64(i), uint64(j)), joined: math.Inf(-1)}
			h.places[j].until = stayOf(h.places[j].host)
		}
		n.hubs = append(n.hubs, h)
	}
	random := r.random(2)
	for range int(r.Parameters["mesh"] * float64(hubs) / 2) {
		if a, b := n.hubs[random.IntN(hubs)], n.hubs[random.IntN(hubs)]; a != b && !slices.Contains(a.peers, b) {
			a.peers, b.peers = append(a.peers, b), append(b.peers, a)
		}
	}
	return n
}

func stayOf(host uint64) float64 { return -math.Log1p(-draw.Chance(host, staying)) }

// at returns a place with whoever holds it now. A hub itself leaves only with its link.
func (n *network) at(h *hub, index int) *place {
	p := &h.places[index]
	for index > 0 && p.until <= n.stays {
		p.host, p.joined = draw.Mix(p.host), p.until
		p.until += stayOf(p.host)
	}
	return p
}

// fileOf returns the file that a host now has in a block.
func (n *network) fileOf(host uint64, block int32) int32 {
	slot := draw.Mix(host + uint64(block))
	replacements := uint64(float64(n.now)/float64(n.shareTime) + float64(slot>>11)/(1<<53))
	offset, _ := bits.Mul64(draw.Mix(slot+replacements), uint64(n.block))
	return block*n.block + int32(offset)
}

func (n *network) throttles(host uint64) bool { return draw.Chance(host, throttling) < n.throttled }

func shortened(file int32) bool { return draw.Chance(shortening, uint64(file)) < shortenedShare }

func fullName(file int32) string {
	if shortened(file) {
		return fileName(file) + wordEnding
	}
	return fileName(file)
}

// routable reports whether a search passes the QRP table of a host that has its file. A
// shortened word matches the file but is not in the table, which spares only one word in three.
func (s search) routable() bool {
	const lastWord = 0b100
	return s.words == allKeyword || s.words&lastWord == 0 || !shortened(s.file)
}

// A flood is one copy of a query on its way through a hub's tree.
type flood struct {
	search
	muid gnutella.MUID
	hub  *hub
	ttl  uint8 // as it reaches the hub
	hops uint8 // of the hub's own hits, at the gateway
	link int
	// repeats is how many queries for this text a link carries in the throttle's window.
	repeats func(ttl uint8) float64
}

// A finder is given each hit, with how long it takes to reach the gateway.
type finder func(link int, hops uint8, delay time.Duration, payload []byte)

// receives reports whether a hub takes a query from the inside.
func (n *network) receives(h *hub, r repeat) bool {
	if !n.throttles(h.places[0].host) {
		return true
	}
	if last, ok := h.heard[r]; ok && n.now-last < throttleWindow {
		return false
	}
	h.heard[r] = n.now
	return true
}

// learns reports whether a MUID is new to a hub.
func (h *hub) learns(muid gnutella.MUID) bool {
	if h.muids[0][muid] || h.muids[1][muid] {
		return false
	}
	if h.muids[0] == nil {
		h.muids[0] = map[gnutella.MUID]bool{}
	}
	h.muids[0][muid] = true
	return true
}

// forget lets each hub drop what is too old to come again.
func (n *network) forget() {
	for _, h := range n.hubs {
		h.muids = [2]map[gnutella.MUID]bool{nil, h.muids[0]}
		for r, last := range h.heard {
			if n.now-last >= throttleWindow {
				delete(h.heard, r)
			}
		}
	}
}

// spread runs the copies of a query that leave the gateway together. A hub answers the
// first to reach it, so what lies behind two neighbors comes back through only one.
func (n *network) spread(floods []flood, found finder) {
	for i := 0; i < len(floods); i++ {
		f := floods[i]
		if !f.hub.learns(f.muid) {
			continue
		}
		n.search(f, found)
		for _, peer := range f.hub.peers {
			if onward := f; f.ttl > 1 {
				onward.hub, onward.ttl, onward.hops = peer, f.ttl-1, f.hops+1
				floods = append(floods, onward)
			}
		}
	}
}

// search finds the matching files in one hub's tree.
func (n *network) search(f flood, found finder) {
	first, end := f.files()
	ultrapeer := 0
	for depth := range f.ttl {
		for rank := range n.hosts[depth] {
			for leaf := range 1 + n.leaves {
				p := n.at(f.hub, ultrapeer*(1+n.leaves)+leaf)
				for block := first / n.block; block <= (end-1)/n.block; block++ {
					if file := n.fileOf(p.host, block); f.matches(file) && n.reaches(f, depth, rank, leaf > 0, p) {
						n.answer(f, p.host, file, f.hops+depth+uint8(min(leaf, 1)), found)
					}
				}
			}
			ultrapeer++
		}
	}
}

// reaches reports whether a query gets to a host that has its file: the ultrapeer of some
// rank at some depth, or a leaf of that, which is handed a query even if its TTL is spent.
func (n *network) reaches(f flood, depth uint8, rank int, leaf bool, p *place) bool {
	lastHop := depth == f.ttl-1 && f.hops+depth > 0
	if (leaf || lastHop) && !f.routable() {
		return false
	}
	lag := draw.Chance(p.host, lagging) * float64(tableBatch) / float64(minutes(n.run.Parameters["stay"]))
	if leaf && lastHop && n.stays-p.joined < lag {
		return false
	}
	// On the way, each throttling ultrapeer may just have had the same text from someone else.
	for ; f.hops+depth > 0; depth-- {
		above := 0
		for _, count := range n.hosts[:depth] {
			above += count
		}
		host, others := n.at(f.hub, (above+rank)*(1+n.leaves)).host, f.repeats(f.ttl-depth)
		if n.throttles(host) && draw.Chance(host, dropping, binary.LittleEndian.Uint64(f.muid[:])) < others/(1+others) {
			return false
		}
		if depth == 0 {
			break
		}
		rank = rank * n.hosts[depth-1] / n.hosts[depth]
	}
	return true
}

func (n *network) answer(f flood, host uint64, file int32, hops uint8, found finder) {
	hit := gnutella.Hit{Provider: netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 19, byte(host >> 8), byte(host)}), 6346), Speed: 1000}
	binary.BigEndian.PutUint64(hit.ServentID[:], host)
	result := describeFile(file)
	result.Name = []byte(fullName(file) + ".mp3")
	delay := 2 * time.Duration(hops+1) * hopDelay
	if slow := draw.Chance(host, binary.LittleEndian.Uint64(f.muid[:])); slow < slowShare {
		delay += time.Duration(slow / slowShare * float64(slowest))
	}
	found(f.link, hops, delay, gnutella.AppendHit(nil, hit, []gnutella.Result{result}))
}
