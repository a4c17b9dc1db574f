package sim

import (
	"container/heap"
	"encoding/base32"
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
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
	popularity weights
	ttls       weights
	hosts      [firstTTL]int // behind a neighbor, at each number of hops
}

func newTraffic(r *Run, skew float64) *traffic {
	t := &traffic{run: r, popularity: zipf(r.whole("files"), skew)}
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
	t.ttls = newWeights(firstTTL, func(i int) float64 { return math.Pow(goOn, float64(i)) })
	for hops := range t.hosts {
		t.hosts[hops] = int(math.Round(math.Pow(goOn, -float64(hops))))
	}
	return t
}

// A visitor gets each frame, valid only during the call.
type visitor func(link int, from engine.Side, f gnutella.Frame, at time.Time)

// An answer is a hit on its way back.
type answer struct {
	at          time.Duration
	link, asker int
	hit         gnutella.Frame
}

type answers []answer

func (a answers) Len() int           { return len(a) }
func (a answers) Less(i, j int) bool { return a[i].at < a[j].at }
func (a answers) Swap(i, j int)      { a[i], a[j] = a[j], a[i] }
func (a *answers) Push(x any)        { *a = append(*a, x.(answer)) }
func (a *answers) Pop() any          { last := (*a)[len(*a)-1]; *a = (*a)[:len(*a)-1]; return last }

// play makes the traffic of the warm-up and the measured time, as a share of the run.
func (t *traffic) play(share float64, visit visitor) {
	r, random := t.run, t.run.random(1)
	queries := int(r.Parameters["queries"] * (r.Parameters["warm-up"] + r.Parameters["minutes"]) / 60)
	var pending answers
	deliver := func(until time.Duration) {
		for len(pending) > 0 && pending[0].at <= until {
			a := heap.Pop(&pending).(answer)
			visit(a.link, engine.Outside, a.hit, epoch.Add(a.at))
			a.hit[17]--
			a.hit[18]++
			visit(a.asker, engine.Inside, a.hit, epoch.Add(a.at))
		}
	}
	var payload, frame []byte
	for i := range r.steps(queries, share) {
		now := time.Duration(float64(i) * float64(time.Hour) / r.Parameters["queries"]).Truncate(time.Microsecond)
		deliver(now)
		var muid gnutella.MUID
		binary.LittleEndian.PutUint64(muid[:], random.Uint64())
		binary.LittleEndian.PutUint64(muid[8:], uint64(i))
		link, ttl, s := random.IntN(len(t.links)), uint8(1+t.ttls.draw(random)), drawSearch(t.popularity, random)
		payload = append(s.appendText(append(payload[:0], 0x80, 0)), 0)
		frame = gnutella.AppendFrame(frame[:0], muid, gnutella.TypeQuery, ttl, firstTTL-ttl, payload)
		visit(link, engine.Outside, frame, epoch.Add(now))
		if ttl == 1 {
			continue
		}
		frame = gnutella.AppendFrame(frame[:0], muid, gnutella.TypeQuery, ttl-1, firstTTL-ttl+1, payload)
		for _, onward := range t.siblings[link] {
			visit(onward, engine.Inside, frame, epoch.Add(now))
			t.answer(onward, s, ttl-1, func(hops uint8, hit []byte) {
				at := now + 2*time.Duration(hops+1)*hopDelay
				heap.Push(&pending, answer{at, onward, link, gnutella.AppendFrame(nil, muid, gnutella.TypeHit, firstTTL-ttl+3, hops, hit)})
			})
		}
	}
	deliver(math.MaxInt64)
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
				if mix(t.run.Seed, uint64(link), uint64(host), uint64(file)) < holds {
					results = append(results, describeFile(file))
				}
			}
			if results != nil {
				hit := gnutella.Hit{Provider: netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 19, byte(link), byte(host)}), 6346), Speed: 1000}
				binary.BigEndian.PutUint64(hit.ServentID[:], mix(uint64(link), uint64(host)))
				found(hops, gnutella.AppendHit(nil, hit, results))
			}
		}
	}
}

func describeFile(file int32) gnutella.Result {
	var hash []byte
	for part := range uint64(3) {
		hash = binary.BigEndian.AppendUint64(hash, mix(uint64(file), part))
	}
	return gnutella.Result{
		Index: uint32(file), Size: 2<<20 + uint32(mix(uint64(file))%(6<<20)), Name: []byte(fileName(file) + ".mp3"),
		Extensions: base32.StdEncoding.AppendEncode([]byte("urn:sha1:"), hash[:20]),
	}
}
