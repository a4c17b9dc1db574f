package sim

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/policy/dicas"
)

// overlayParameters are those of the DiCAS paper's network, and our choices where
// it gives none.
func overlayParameters(more ...Parameter) []Parameter {
	return append([]Parameter{
		count("peers", 10_000, 1500, 10, 200_000, "peers"),
		number("degree", 3, 2, 20, "links of each peer, on average"),
		count("ttl", 7, 7, 1, 15, "TTL of a query"),
		count("cache", 50, 50, 1, 10_000, "items in each peer's cache"),
		count("groups", 3, 3, 1, 100, "DiCAS groups, M"),
		count("searches", 30_000, 4000, 10, 1e8, "searches, of which the second half is measured"),
		number("lifetime", 3, 0.1, 1e6, "searches that a peer makes before it leaves, on average"),
		count("shared", 10, 10, 0, 1000, "files that each peer shares"),
	}, more...)
}

// meanStay is the paper's mean time online. It only sets the clock's unit.
const meanStay = 1000 * time.Second

// A source is a peer in one stay: whoever takes its place is another.
type source struct{ peer, stay int32 }

type peer struct {
	links   []int32
	lengths []float32 // of the links, in the underlying network
	x, y    float64
	group   int
	stay    int32
	files   []int32

	// The state of the current search.
	seen     int32
	parent   int32
	ttl      int
	distance float32
}

// An overlay is a power-law network on a plane. A peer that leaves is replaced by a
// new one with the same links, so the shape stays and all else churns.
type overlay struct {
	run        *Run
	peers      []peer
	groups     int
	popularity weights
	random     *rand.Rand
	now        time.Duration
	search     int32

	queue     []int32
	onward    []int32
	picked    []int
	neighbors []dicas.Neighbor
}

func newOverlay(r *Run, popularity weights, groups int) *overlay {
	o := &overlay{run: r, peers: make([]peer, r.whole("peers")), groups: groups, popularity: popularity, random: r.random(1)}
	// Each new peer links to old ones in proportion to their degree.
	ends, owed := []int32{0}, 0.0
	for i := range o.peers {
		p := &o.peers[i]
		p.x, p.y = o.random.Float64(), o.random.Float64()
		o.arrive(p)
		for owed += r.Parameters["degree"] / 2; owed >= 1 && len(p.links) < i; {
			if other := ends[o.random.IntN(len(ends))]; int(other) != i && !slices.Contains(p.links, other) {
				q, length := &o.peers[other], float32(o.distance(int32(i), other))
				p.links, p.lengths, q.links, q.lengths = append(p.links, other), append(p.lengths, length), append(q.links, int32(i)), append(q.lengths, length)
				ends, owed = append(ends, int32(i), other), owed-1
			}
		}
	}
	return o
}

func (o *overlay) distance(a, b int32) float64 {
	return math.Hypot(o.peers[a].x-o.peers[b].x, o.peers[a].y-o.peers[b].y)
}

func (o *overlay) arrive(p *peer) {
	p.group, p.stay, p.files = int(o.random.Uint64()%uint64(o.groups)), p.stay+1, p.files[:0]
	for range o.run.whole("shared") {
		p.files = append(p.files, int32(o.popularity.draw(o.random)))
	}
}

func (o *overlay) source(peer int32) source { return source{peer, o.peers[peer].stay} }

func (o *overlay) online(s source) bool { return o.peers[s.peer].stay == s.stay }

// play calls search with each asker, and replaced with each peer that is new.
func (o *overlay) play(share float64, replaced func(peer int32), search func(asker int32, measured bool)) {
	searches, lifetime, leaving := o.run.whole("searches"), o.run.Parameters["lifetime"], 0.0
	for i := range o.run.steps(searches, share) {
		o.now += time.Duration(float64(meanStay) / lifetime / float64(len(o.peers)))
		for leaving += 1 / lifetime; leaving >= 1; leaving-- {
			gone := int32(o.random.IntN(len(o.peers)))
			o.arrive(&o.peers[gone])
			replaced(gone)
		}
		search(int32(o.random.IntN(len(o.peers))), i >= searches/2)
	}
}

// onwardFrom lists the positions of a peer's links, but for the one that the
// current query came by. o.neighbors describes them.
func (o *overlay) onwardFrom(p *peer, describe bool) []int32 {
	o.onward, o.neighbors = o.onward[:0], o.neighbors[:0]
	for i, link := range p.links {
		if link == p.parent {
			continue
		}
		if o.onward = append(o.onward, int32(i)); describe {
			o.neighbors = append(o.neighbors, dicas.Neighbor{Group: o.peers[link].group, Degree: len(o.peers[link].links)})
		}
	}
	return o.onward
}

// A router picks among a peer's onward links, and says what that costs in TTL.
type router func(p *peer, onward []int32) (picked []int, ttlCost int)

// spread sends a query breadth first, and returns its traffic. A peer that answers
// does not forward. With no router, it floods.
func (o *overlay) spread(asker int32, answers func(peer int32) bool, route router) (traffic float64) {
	o.search++
	start := &o.peers[asker]
	start.seen, start.parent, start.distance, start.ttl = o.search, -1, 0, o.run.whole("ttl")
	o.queue = append(o.queue[:0], asker)
	for head := 0; head < len(o.queue); head++ {
		at := o.queue[head]
		p := &o.peers[at]
		if at != asker && answers(at) || p.ttl == 0 {
			continue
		}
		onward, cost := o.onwardFrom(p, route != nil), 1
		if route != nil {
			o.picked, cost = route(p, onward)
			for i, position := range o.picked {
				o.picked[i] = int(onward[position])
			}
			onward = onward[:len(o.picked)]
			for i, link := range o.picked {
				onward[i] = int32(link)
			}
		}
		for _, link := range onward {
			traffic += float64(p.lengths[link])
			if q := &o.peers[p.links[link]]; q.seen != o.search {
				q.seen, q.parent, q.ttl, q.distance = o.search, at, p.ttl-cost, p.distance+p.lengths[link]
				o.queue = append(o.queue, p.links[link])
			}
		}
	}
	return traffic
}

// adaptive is DiCAS's router for a query of one group.
func (o *overlay) adaptive(s dicas.Search, group int) router {
	return func(p *peer, _ []int32) ([]int, int) {
		return s.Route(o.picked[:0], group, o.neighbors), s.TTLCost(p.group, group)
	}
}

// A tally adds up the measured searches.
type tally struct {
	searches, answered, downloaded  int
	traffic, responseTime, distance float64
}

func (t tally) successRate() float64  { return ratio(t.answered, t.searches) }
func (t tally) downloadRate() float64 { return ratio(t.downloaded, t.searches) }
func (t tally) meanResponse() float64 { return ratio(t.responseTime, float64(t.answered)) }
