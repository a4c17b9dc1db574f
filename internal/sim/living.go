package sim

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/klauspost/compress/zlib"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/sim/agenda"
	"github.com/gwproxy/gwproxy/internal/sim/draw"
)

// Most queries set out with the first TTL, and the others with one or two less. So one TTL
// comes with several counts of hops.
var lesserStarts = draw.Weights{0.7, 0.9, 1}

// living is the paper's gateway and queries on a network that behaves as today's does, and
// on which a cache can therefore lose results.
type living struct {
	*traffic
	// jump multiplies the churn from halfway through the measured time.
	jump float64
}

// A life is one playing of that load.
type life struct {
	*traffic
	*network
	wire       wire
	random     *rand.Rand
	agenda     agenda.Agenda
	neighbors  []neighbor // by link
	addresses  uint32
	compressor *zlib.Writer
}

type neighbor struct {
	*hub
	advertiser
	until  float64 // in stays
	serial uint32
}

func (l living) play(share float64, w wire) {
	const upkeepEvery, hubsEachLink = 20 * time.Second, 2
	r := l.run
	s := &life{
		traffic: l.traffic, network: newNetwork(r, l.hosts, hubsEachLink*len(l.links)), wire: w, random: r.random(3),
		neighbors: make([]neighbor, len(l.links)), compressor: zlib.NewWriter(nil),
	}
	stay, jumpAt := float64(minutes(r.Parameters["stay"])), minutes(r.Parameters["warm-up"]+r.Parameters["minutes"]/2)
	setClock := func(now time.Duration) {
		s.now, s.stays = now, (float64(now)+(l.jump-1)*float64(max(now-jumpAt, 0)))/stay
	}
	var upkeep time.Duration
	for a := range l.arrivals(share) {
		s.agenda.Run(a.at, setClock)
		if setClock(a.at); a.at >= upkeep {
			s.keepUp()
			upkeep = a.at + upkeepEvery
		}
		a.hops -= min(uint8(lesserStarts.Draw(s.random)), a.hops)
		s.arrive(a)
		// A duplicate comes by the same link, as in the paper, or by any other.
		for _, link := range []int{a.link, s.random.IntN(len(l.links))} {
			if again := a; s.random.Float64() < r.Parameters["duplicates"] {
				again.link = link
				s.agenda.Add(a.at+time.Duration(1+s.random.IntN(5))*hopDelay, func() { s.arrive(again) })
			}
		}
	}
	s.agenda.Run(math.MaxInt64, setClock)
}

// keepUp replaces the links that have had their time, and sends the tables that have changed.
func (s *life) keepUp() {
	s.forget()
	for link := range s.neighbors {
		n := &s.neighbors[link]
		if n.hub == nil || n.until <= s.stays {
			s.relink(link)
		}
		for _, payload := range n.update(s.network, n.hub, s.compressor) {
			s.wire.frame(link, engine.Outside, gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeQRP, 1, 0, payload), epoch.Add(s.now))
		}
	}
}

// relink gives a servent another neighbor. Half the time the old one stays in the network.
func (s *life) relink(link int) {
	free := slices.DeleteFunc(slices.Clone(s.hubs), func(h *hub) bool { return h.linked })
	if old := s.neighbors[link].hub; old != nil {
		if old.linked = false; s.random.IntN(2) == 0 {
			old.places[0].host = draw.Mix(old.places[0].host)
		}
	}
	h := free[s.random.IntN(len(free))]
	h.linked, h.heard = true, map[repeat]time.Duration{}
	s.addresses++
	s.neighbors[link] = neighbor{hub: h, until: s.stays + s.random.ExpFloat64(), serial: s.addresses}
	ends := s.links[link]
	ends[engine.Outside].Addr = netip.AddrPortFrom(netip.AddrFrom4([4]byte{198, 18, byte(s.addresses >> 8), byte(s.addresses)}), 6346)
	s.wire.open(link, ends, epoch.Add(s.now))
}

// arrive brings a query in from outside, and has the inside servent relay it.
func (s *life) arrive(a arrival) {
	s.wire.frame(a.link, engine.Outside, a.query(0), epoch.Add(s.now))
	if a.ttl == 1 {
		return
	}
	s.neighbors[a.link].learns(a.muid)
	var floods []flood
	relayed := a.query(1)
	for _, link := range s.siblings[a.link] {
		n := &s.neighbors[link]
		if relayed.TTL() == 1 && s.traffic.run.Parameters["last-hop-qrp"] != 0 && n.sent.RulesOut([]byte(a.text())) {
			continue
		}
		s.wire.frame(link, engine.Inside, relayed, epoch.Add(s.now))
		if s.receives(n.hub, repeat{a.search, relayed.TTL(), relayed.Hops()}) {
			floods = append(floods, flood{search: a.search, muid: a.muid, hub: n.hub, ttl: relayed.TTL(), link: link, repeats: s.repeatsOf(a.search)})
		}
	}
	asker := s.neighbors[a.link].serial
	s.spread(floods, func(link int, hops uint8, delay time.Duration, payload []byte) {
		answerer := s.neighbors[link].serial
		s.agenda.Add(s.now+delay, func() {
			if s.neighbors[link].serial != answerer {
				return
			}
			s.wire.frame(link, engine.Outside, a.hit(hops, 0, payload), epoch.Add(s.now))
			if s.neighbors[a.link].serial == asker {
				s.wire.frame(a.link, engine.Inside, a.hit(hops, 1, payload), epoch.Add(s.now))
			}
		})
	})
}

// repeatsOf takes every link in the network to be as busy as the gateway's.
func (s *life) repeatsOf(text search) func(ttl uint8) float64 {
	return func(ttl uint8) float64 {
		share := 0.0
		for file, end := text.files(); file < end; file++ {
			share += s.popularity.Share(int(file)) / allKeyword
		}
		eachLink := s.traffic.run.Parameters["queries"] * throttleWindow.Hours() / float64(len(s.links))
		return eachLink * share * s.ttls.Share(int(ttl-1)) * lesserStarts.Share(0)
	}
}
