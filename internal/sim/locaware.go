package sim

import (
	"bytes"
	"cmp"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/gwproxy/gwproxy/internal/sim/draw"
	"github.com/gwproxy/gwproxy/internal/view/chart"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/locaware"
)

var locawareExperiment = Experiment{
	Name: "locaware", Title: "Locaware against DiCAS, with keyword queries and positions", run: runLocaware,
	Paper: "Locaware, location-aware index caching in unstructured peer-to-peer networks",
	Parameters: overlayParameters(
		count("files", 30_000, 1800, 10, 1e6, "files, of three keywords each"),
		number("skew", 0.9, 0.01, 3, "Zipf exponent of searches"),
		number("sharing-skew", 0.9, 0, 3, "Zipf exponent of the files that peers share; the paper has popular ones well replicated"),
		count("landmarks", 4, 4, 2, 8, "landmarks that give the location ids"),
		number("threshold", 0.1, 0, 1, "share of a peer's names that change before its filter is sent again"),
	),
}

// A fileNetwork is an overlay whose peers search by keyword, and then share what they have
// downloaded. Under Locaware, neighbors exchange filters as the gateways of a fleet do.
type fileNetwork struct {
	*overlay
	aware     bool
	locations []int
	gossip    []gossip
}

type gossip struct {
	said  []byte
	heard map[string][]byte
	news  bool
}

func (n *fileNetwork) policyFor(p *peer) policy.Policy {
	size, groups, strategy := n.run.whole("cache"), n.run.whole("groups"), dicas.Search{Select: true, KeepTTL: true}
	group := dicas.GroupOf(p.addr(), groups)
	if !n.aware {
		return dicas.New(dicas.Options{Size: size, Groups: groups, Group: group, Withhold: true, Search: strategy})
	}
	return locaware.New(locaware.Options{
		Size: size, Locality: n, Withhold: true, Search: strategy, Groups: groups, GroupCaching: true, Group: group,
		Threshold: max(n.run.Parameters["threshold"], math.SmallestNonzeroFloat64),
	})
}

// Locate and Distance are the landmarks' [locaware.Locality].
func (n *fileNetwork) Locate(provider netip.AddrPort) int {
	return n.locations[sourceAt(provider).peer]
}

func (n *fileNetwork) Distance(q *policy.Query, location int) int {
	return apart(n.locations[askerOf(q.MUID)], location)
}

func apart(a, b int) int { return min(max(a-b, b-a), 1) }

func (n *fileNetwork) exchange(p *peer) {
	g := &n.gossip[p.peer]
	said := p.policy.(policy.Gossiper).Gossip(g.heard)
	if g.news = false; bytes.Equal(said, g.said) {
		return
	}
	g.said = said
	for _, link := range p.links {
		n.gossip[link].heard[strconv.Itoa(int(p.peer))], n.gossip[link].news = said, true
	}
}

func (n *fileNetwork) ask(asker *peer, s search, t *tally) {
	h := n.spread(asker, s, func(p *peer) {
		if n.gossip[p.peer].news {
			n.exchange(p)
		}
	})
	t.searches++
	t.traffic += h.traffic

	// The asker takes the first offer that works. With Locaware, responses carry
	// location ids, and it prefers its own.
	home := n.locations[asker.peer]
	slices.SortStableFunc(h.offers, func(a, b offer) int {
		order := cmp.Compare(a.delay, b.delay)
		if n.aware {
			return cmp.Or(cmp.Compare(apart(home, n.locations[a.peer]), apart(home, n.locations[b.peer])), order)
		}
		return order
	})
	for _, f := range h.offers {
		if !n.aware {
			n.carryBack(&h, f, 1, nil)
			continue
		}
		const providers = 3 // the nearest, and others in case it has left
		n.carryBack(&h, f, providers, func(p, from *peer) {
			if p.heard == 1 { // the asker is about to be a provider too
				p.gateway.hear(h.query, p.inside, from.outside, offer{file: f.file, source: asker.source}.hit())
			}
			n.exchange(p)
		})
	}
	if len(h.offers) > 0 {
		t.answered++
	}
	if at := slices.IndexFunc(h.offers, func(f offer) bool { return n.online(f.source) && f.source != asker.source }); at >= 0 {
		t.downloaded++
		t.distance += n.distance(asker.peer, h.offers[at].peer)
		n.share(asker, h.offers[at].file)
	}
}

// tryFiles returns the measured tally, and the download distance as the run goes on.
func tryFiles(r *Run, popularity draw.Weights, aware bool) (t tally, overTime []chart.Point) {
	n := &fileNetwork{overlay: newOverlay(r), aware: aware}
	if n.newPolicy = n.policyFor; aware {
		n.joined = n.exchange
	}
	distances := make([]float64, r.whole("landmarks"))
	for i := range n.peers {
		p, places := &n.peers[i], r.random(2)
		for j := range distances {
			distances[j] = math.Hypot(p.x-places.Float64(), p.y-places.Float64())
		}
		n.locations, n.gossip = append(n.locations, locaware.Location(distances)), append(n.gossip, gossip{heard: map[string][]byte{}})
	}
	var all, warm, last tally
	searches := r.random(3)
	n.play(0.5, func(asker *peer, measured bool) {
		if n.ask(asker, drawSearch(popularity, searches), &all); !measured {
			warm = all
		}
		if all.searches%max(r.whole("searches")/15, 1) == 0 {
			overTime = append(overTime, chart.Point{X: float64(all.searches), Y: ratio(all.distance-last.distance, float64(all.downloaded-last.downloaded))})
			last = all
		}
	})
	return tally{
		searches: all.searches - warm.searches, answered: all.answered - warm.answered, downloaded: all.downloaded - warm.downloaded,
		traffic: all.traffic - warm.traffic, distance: all.distance - warm.distance,
	}, overTime
}

func runLocaware(r *Run) error {
	popularity := draw.Zipf(r.whole("files"), r.Parameters["skew"])
	series, tallies := []chart.Series{{Name: "Locaware"}, {Name: "DiCAS"}}, make([]tally, 2)
	inParallel(2, func(i int) { tallies[i], series[i].Points = tryFiles(r, popularity, i == 0) })
	for i, t := range tallies {
		name, label := strings.ToLower(series[i].Name), series[i].Name
		r.amount(name+"_download_distance", label+": distance to the provider", ratio(t.distance, float64(t.downloaded)))
		r.share(name+"_success_rate", label+": searches that succeed", t.successRate())
		r.share(name+"_download_rate", label+": downloads that succeed", t.downloadRate())
		r.amount(name+"_traffic", label+": distance that one search's queries travel", ratio(t.traffic, float64(t.searches)))
	}
	r.Charts = []chart.Chart{{Title: "Download distance", X: chart.Axis{Title: "searches"}, Y: chart.Axis{Title: "distance"}, Series: series}}
	r.Notes = []string{
		"The paper publishes no figures. Peers lie on a unit square, where two at random are 0.52 apart.",
		"Traffic is the distance that one search's queries travel. Both schemes route with select and TTL-kept.",
	}
	return nil
}
