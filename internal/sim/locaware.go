package sim

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/internal/chart"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/locaware"
	"github.com/gwproxy/gwproxy/policy/uic"
)

var locawareExperiment = Experiment{
	Name: "locaware", Title: "Locaware against DiCAS, with keyword queries and positions", run: runLocaware,
	Paper: "Locaware, location-aware index caching in unstructured peer-to-peer networks",
	Parameters: overlayParameters(
		count("files", 30_000, 4500, 10, 1e6, "files, of three keywords each"),
		number("skew", 0.9, 0.01, 3, "Zipf exponent of popularity, for searches and for sharing"),
		count("landmarks", 4, 4, 2, 8, "landmarks that give the location ids"),
		number("threshold", 0.1, 0, 1, "share of a peer's names that change before its filter is sent again"),
	),
}

// An offer is a file at a source, as a response names it.
type offer struct {
	from, file int32
	source
}

// A fileNetwork is an overlay whose peers search by keyword, and then share what
// they have downloaded. Under DiCAS, answers are cached by the query's text.
type fileNetwork struct {
	*overlay
	aware     bool
	locations []int
	byText    []*uic.Index[search, offer]
	byName    []*locaware.Index[offer]
	filters   []locaware.Filter // as each peer's neighbors hold it
	nearby    []locaware.Filter
}

func (n *fileNetwork) join(peer int32) {
	if size := n.run.whole("cache"); n.aware {
		n.byName[peer], n.filters[peer] = locaware.NewIndex[offer](size), nil
	} else {
		n.byText[peer] = uic.NewIndex[search, offer](size, 1)
	}
}

func (n *fileNetwork) ask(asker int32, s search, t *tally) {
	text := s.text()
	keywords, group, home := locaware.Keywords(text), dicas.Group([]byte(text), n.groups), n.locations[asker]
	strategy := dicas.Search{Select: true, KeepTTL: true}
	far := func(location int) int { return min(max(location-home, home-location), 1) }
	var offers []offer
	answers := func(peer int32) bool {
		before := len(offers)
		if at := slices.IndexFunc(n.peers[peer].files, s.matches); at >= 0 {
			offers = append(offers, offer{peer, n.peers[peer].files[at], n.source(peer)})
		}
		if !n.aware {
			for _, o := range n.byText[peer].Lookup(s) {
				offers = append(offers, offer{peer, o.file, o.source})
			}
			return len(offers) > before
		}
		n.byName[peer].Match(keywords, far, func(_ string, providers []locaware.Provider[offer]) bool {
			for _, p := range providers[:min(len(providers), 3)] { // the nearest, and others in case it has left
				offers = append(offers, offer{peer, p.ID.file, p.ID.source})
			}
			return false
		})
		return len(offers) > before
	}
	route := n.adaptive(strategy, group)
	if n.aware {
		route = func(p *peer, onward []int32) ([]int, int) {
			n.nearby = n.nearby[:0]
			for _, link := range onward {
				n.nearby = append(n.nearby, n.filters[p.links[link]])
			}
			return locaware.Route(n.picked[:0], keywords, n.nearby, strategy, group, n.neighbors), strategy.TTLCost(p.group, group)
		}
	}
	t.searches++
	t.traffic += n.spread(asker, answers, route)

	// The asker takes the first offer that works. With Locaware, responses carry
	// location ids, and it prefers its own.
	slices.SortStableFunc(offers, func(a, b offer) int {
		order := cmp.Compare(n.peers[a.from].distance, n.peers[b.from].distance)
		if n.aware {
			return cmp.Or(cmp.Compare(far(n.locations[a.peer]), far(n.locations[b.peer])), order)
		}
		return order
	})
	for _, o := range offers {
		n.cacheAlong(o, asker, s, group)
	}
	if len(offers) > 0 {
		t.answered++
	}
	if at := slices.IndexFunc(offers, func(o offer) bool { return n.online(o.source) && o.peer != asker }); at >= 0 {
		t.downloaded++
		t.distance += n.distance(asker, offers[at].peer)
		n.peers[asker].files = append(n.peers[asker].files, offers[at].file)
	}
}

func (n *fileNetwork) cacheAlong(o offer, asker int32, s search, group int) {
	name := fileName(o.file)
	if n.aware {
		group = dicas.Group([]byte(name), n.groups)
	}
	for peer := o.from; peer >= 0; peer = n.peers[peer].parent {
		switch {
		case n.peers[peer].group != group:
		case !n.aware:
			n.byText[peer].Add(s, o)
		default: // the asker is about to be a provider too
			for _, source := range []source{o.source, n.source(asker)} {
				n.byName[peer].Add(name, locaware.Provider[offer]{ID: offer{file: o.file, source: source}, Location: n.locations[source.peer]})
			}
			n.filters[peer], _ = n.byName[peer].Publish(n.run.Parameters["threshold"])
		}
	}
}

// tryFiles returns the measured tally, and the download distance as the run goes on.
func tryFiles(r *Run, popularity weights, aware bool) (t tally, overTime []chart.Point) {
	n := &fileNetwork{overlay: newOverlay(r, popularity, r.whole("groups")), aware: aware}
	peers := len(n.peers)
	n.byText, n.byName, n.filters = make([]*uic.Index[search, offer], peers), make([]*locaware.Index[offer], peers), make([]locaware.Filter, peers)
	distances := make([]float64, r.whole("landmarks"))
	for i, p := range n.peers {
		places := r.random(2)
		for j := range distances {
			distances[j] = math.Hypot(p.x-places.Float64(), p.y-places.Float64())
		}
		n.locations = append(n.locations, locaware.Location(distances))
		n.join(int32(i))
	}
	var all, warm, last tally
	searches := r.random(3)
	n.play(0.5, n.join, func(asker int32, measured bool) {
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
	popularity := zipf(r.whole("files"), r.Parameters["skew"])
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
