package sim

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/sim/draw"
	"github.com/gwproxy/gwproxy/policy"
)

// overlayParameters are those of the DiCAS paper's network, and our choices where
// it gives none.
func overlayParameters(more ...Parameter) []Parameter {
	return append([]Parameter{
		count("peers", 10_000, 600, 10, 200_000, "peers"),
		number("degree", 3, 2, 20, "links of each peer, on average"),
		count("ttl", 7, 7, 1, 15, "TTL of a query"),
		count("cache", 50, 50, 1, 10_000, "items in each peer's cache"),
		count("groups", 3, 3, 1, 100, "DiCAS groups, M"),
		count("searches", 30_000, 1800, 10, 1e8, "searches, of which the second half is measured"),
		number("lifetime", 3, 0.1, 1e6, "searches that a peer makes before it leaves, on average"),
		count("shared", 10, 10, 0, 1000, "files that each peer shares"),
	}, more...)
}

// meanStay is the paper's mean time online.
const meanStay = 1000 * time.Second

// A source is a peer in one stay: whoever takes its place is another.
type source struct {
	peer int32
	stay uint16
}

func (s source) addr() netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, byte(s.peer >> 16), byte(s.peer >> 8), byte(s.peer)}), s.stay)
}

func sourceAt(addr netip.AddrPort) source {
	b := addr.Addr().As4()
	return source{int32(b[1])<<16 | int32(b[2])<<8 | int32(b[3]), addr.Port()}
}

// ends returns a servent as its own gateway sees it, and as its neighbors' do.
func ends(addr netip.AddrPort, degree int) (inside, outside *policy.Peer) {
	servent := gnutella.Servent{Degree: degree}
	return &policy.Peer{ID: cachetable.Neighbor{Addr: addr, Inside: true}, Servent: servent}, &policy.Peer{ID: cachetable.Neighbor{Addr: addr}, Servent: servent}
}

type peer struct {
	trail
	source
	links     []int32
	lengths   []float32      // of the links, in the underlying network
	neighbors []*policy.Peer // at their ends
	x, y      float64
	files     []int32

	inside, outside *policy.Peer
	policy          policy.Policy // nil in a flood, and so is gateway
	gateway         gateway
}

// An overlay is a power-law network on a plane. A peer that leaves is replaced by a
// new one with the same links, so the shape stays and all else churns.
type overlay struct {
	run     *Run
	peers   []peer
	sharing draw.Weights
	holders [][]source // by file; some may have left
	random  *rand.Rand
	now     time.Time
	// newPolicy, unless nil, makes each new peer's, and joined is then told of that peer.
	newPolicy func(p *peer) policy.Policy
	joined    func(p *peer)

	searches int32
	queue    []int32
}

func newOverlay(r *Run) *overlay {
	files := r.whole("files")
	o := &overlay{
		run: r, peers: make([]peer, r.whole("peers")), sharing: draw.Zipf(files, r.Parameters["sharing-skew"]), holders: make([][]source, files),
		random: r.random(1), now: epoch, joined: func(*peer) {},
	}
	// Each new peer links to old ones in proportion to their degree.
	ends, owed := []int32{0}, 0.0
	for i := range o.peers {
		p := &o.peers[i]
		p.peer, p.x, p.y = int32(i), o.random.Float64(), o.random.Float64()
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

func (o *overlay) online(s source) bool { return o.peers[s.peer].source == s }

func (o *overlay) share(p *peer, file int32) {
	p.files, o.holders[file] = append(p.files, file), append(o.holders[file], p.source)
}

// arrive puts a new servent, with a new gateway, in a peer's place.
func (o *overlay) arrive(p *peer) {
	p.stay, p.files = p.stay+1, p.files[:0]
	p.inside, p.outside = ends(p.addr(), len(p.links))
	for range o.run.whole("shared") {
		o.share(p, int32(o.sharing.Draw(o.random)))
	}
	if o.newPolicy != nil {
		p.policy = o.newPolicy(p)
		p.gateway = o.run.driver()(p.policy, o.run.whole("cache"), &o.now)
	}
}

func (o *overlay) connect(p *peer) {
	p.neighbors = p.neighbors[:0]
	for _, link := range p.links {
		if p.neighbors = append(p.neighbors, o.peers[link].outside); p.gateway != nil {
			p.gateway.link(p.inside, o.peers[link].outside)
		}
	}
}

func (o *overlay) replace(p *peer) {
	gone := p.outside
	o.arrive(p)
	o.connect(p)
	for _, link := range p.links {
		n := &o.peers[link]
		if n.neighbors[slices.Index(n.neighbors, gone)] = p.outside; n.gateway != nil {
			n.gateway.link(n.inside, p.outside)
			n.gateway.unlink(n.inside, gone)
		}
	}
	o.joined(p)
}

// play brings the peers online, and calls search with each asker.
func (o *overlay) play(share float64, search func(asker *peer, measured bool)) {
	for _, step := range []func(*peer){o.arrive, o.connect, o.joined} {
		for i := range o.peers {
			step(&o.peers[i])
		}
	}
	searches, lifetime, leaving := o.run.whole("searches"), o.run.Parameters["lifetime"], 0.0
	for i := range o.run.steps(searches, share) {
		o.now = o.now.Add(time.Duration(float64(meanStay) / lifetime / float64(len(o.peers))))
		for leaving += 1 / lifetime; leaving >= 1; leaving-- {
			o.replace(&o.peers[o.random.IntN(len(o.peers))])
		}
		search(&o.peers[o.random.IntN(len(o.peers))], i >= searches/2)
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
