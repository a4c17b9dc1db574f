package sim

import (
	"encoding/base32"
	"encoding/binary"
	"iter"
	"math"
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/sim/agenda"
	"github.com/gwproxy/gwproxy/internal/sim/draw"
)

const (
	firstTTL = 7
	hopDelay = 100 * time.Millisecond // each way
)

var epoch = time.Date(2004, 5, 8, 10, 0, 0, 0, time.UTC)

// traffic is what would cross the paper's gateway with no cache: passive inside
// servents relay each query from one outside neighbor to their others.
type traffic struct {
	run        *Run
	links      [][2]engine.Endpoint
	siblings   [][]int // for each link, its servent's other links
	popularity draw.Weights
	ttls       draw.Weights
	hosts      [firstTTL]int // behind a neighbor, at each number of hops
}

func newTraffic(r *Run, skew float64) *traffic {
	t := &traffic{run: r, popularity: draw.Zipf(r.whole("files"), skew)}
	servents := r.whole("servents")
	links := max(int(math.Round(float64(servents)*r.Parameters["links"])), servents)
	for i := range links {
		s := gnutella.Servent{Role: gnutella.RoleUltrapeer, ListenPort: 6346}
		t.links = append(t.links, [2]engine.Endpoint{
			engine.Inside:  {Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 10, 0, byte(2 + i%servents)}), uint16(40000+i)), Opened: true, Servent: s},
			engine.Outside: {Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, byte(i / 200), byte(2 + i%200)}), 6346), Servent: s},
		})
		t.siblings = append(t.siblings, nil)
		for j := i % servents; j < links; j += servents {
			if j != i {
				t.siblings[i] = append(t.siblings[i], j)
			}
		}
	}
	// In a flood that branches evenly, the share of queries on their last hop fixes
	// both the other TTLs and how many hosts lie at each distance.
	goOn := 1 - r.Parameters["last-hop"]
	t.ttls = draw.NewWeights(firstTTL, func(i int) float64 { return math.Pow(goOn, float64(i)) })
	for hops := range t.hosts {
		t.hosts[hops] = int(math.Round(math.Pow(goOn, -float64(hops))))
	}
	return t
}

// A load is what crosses the gateway in the warm-up and the measured time. It is played as
// a share of the run.
type load interface{ play(share float64, w wire) }

// A wire is told of a load.
type wire struct {
	// open replaces any link of that number.
	open func(link int, ends [2]engine.Endpoint, at time.Time)
	// frame's argument is valid only during the call.
	frame func(link int, from engine.Side, f gnutella.Frame, at time.Time)
}

// An arrival is a query from outside.
type arrival struct {
	search
	at        time.Duration
	muid      gnutella.MUID
	link      int
	ttl, hops uint8
}

func (t *traffic) arrivals(share float64) iter.Seq[arrival] {
	return func(yield func(arrival) bool) {
		r, random := t.run, t.run.random(1)
		for i := range r.steps(int(r.Parameters["queries"]*(r.Parameters["warm-up"]+r.Parameters["minutes"])/60), share) {
			a := arrival{at: time.Duration(float64(i) * float64(time.Hour) / r.Parameters["queries"]).Truncate(time.Microsecond)}
			binary.LittleEndian.PutUint64(a.muid[:], random.Uint64())
			binary.LittleEndian.PutUint64(a.muid[8:], uint64(i))
			a.link, a.ttl, a.search = random.IntN(len(t.links)), uint8(1+t.ttls.Draw(random)), drawSearch(t.popularity, random)
			if a.hops = firstTTL - a.ttl; !yield(a) {
				return
			}
		}
	}
}

// query returns an arrival's frame once it has been relayed so many times.
func (a arrival) query(relayed uint8) gnutella.Frame {
	var room [48]byte
	return gnutella.AppendFrame(nil, a.muid, gnutella.TypeQuery, a.ttl-relayed, a.hops+relayed, append(a.appendText(append(room[:0], 0x80, 0)), 0))
}

// hit does the same for one of its hits.
func (a arrival) hit(hops, relayed uint8, payload []byte) gnutella.Frame {
	return gnutella.AppendFrame(nil, a.muid, gnutella.TypeHit, a.hops+3-relayed, hops+relayed, payload)
}

// play is the paper's plain load: the same hosts with the same files throughout, in a tree
// of its own behind each neighbor.
func (t *traffic) play(share float64, w wire) {
	for link, ends := range t.links {
		w.open(link, ends, epoch)
	}
	var pending agenda.Agenda
	now := epoch
	setClock := func(at time.Duration) { now = epoch.Add(at) }
	for a := range t.arrivals(share) {
		pending.Run(a.at, setClock)
		setClock(a.at)
		if w.frame(a.link, engine.Outside, a.query(0), now); a.ttl == 1 {
			continue
		}
		relayed := a.query(1)
		for _, onward := range t.siblings[a.link] {
			w.frame(onward, engine.Inside, relayed, now)
			t.answer(onward, a.search, a.ttl-1, func(hops uint8, payload []byte) {
				pending.Add(a.at+2*time.Duration(hops+1)*hopDelay, func() {
					w.frame(onward, engine.Outside, a.hit(hops, 0, payload), now)
					w.frame(a.link, engine.Inside, a.hit(hops, 1, payload), now)
				})
			})
		}
	}
	pending.Run(math.MaxInt64, setClock)
}

// answer finds the hosts behind a link that have a matching file. As the paper's
// analysis assumes, the chance of that does not depend on a file's popularity.
func (t *traffic) answer(link int, s search, ttl uint8, found func(hops uint8, payload []byte)) {
	first, end := s.files()
	holds := uint64(t.run.Parameters["holding"] * (1 << 63) * 2)
	host := 0
	for hops := range ttl {
		for range t.hosts[hops] {
			host++
			var results []gnutella.Result
			for file := first; file < end; file++ {
				if draw.Mix(t.run.Seed, uint64(link), uint64(host), uint64(file)) < holds {
					results = append(results, describeFile(file))
				}
			}
			if results != nil {
				hit := gnutella.Hit{Provider: netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 19, byte(link), byte(host)}), 6346), Speed: 1000}
				binary.BigEndian.PutUint64(hit.ServentID[:], draw.Mix(uint64(link), uint64(host)))
				found(hops, gnutella.AppendHit(nil, hit, results))
			}
		}
	}
}

func describeFile(file int32) gnutella.Result {
	var hash []byte
	for part := range uint64(3) {
		hash = binary.BigEndian.AppendUint64(hash, draw.Mix(uint64(file), part))
	}
	return gnutella.Result{
		Index: uint32(file), Size: 2<<20 + uint32(draw.Mix(uint64(file))%(6<<20)), Name: []byte(fileName(file) + ".mp3"),
		Extensions: base32.StdEncoding.AppendEncode([]byte("urn:sha1:"), hash[:20]),
	}
}
