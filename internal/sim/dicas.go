package sim

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/sim/draw"
	"github.com/gwproxy/gwproxy/internal/view/chart"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/uic"
)

var dicasExperiment = Experiment{
	Name: "dicas", Title: "Uniform index caching and DiCAS on a power-law overlay", run: runDiCAS,
	Paper: "distributed caching and adaptive search, IEEE Transactions on Parallel and Distributed Systems 17(10), 2006",
	Parameters: overlayParameters(
		count("files", 129_293, 8000, 10, 1e6, "distinct keywords; the paper's trace had 129,293"),
		number("skew", 0.9, 0, 3, "Zipf exponent of searches, which the paper puts below 1; 0 calibrates it"),
		number("sharing-skew", 0, 0, 3, "Zipf exponent of the files that peers share; 0 places them evenly"),
	),
}

// A scheme is one way to search the overlay.
type scheme struct {
	caches, adaptive, push bool
	groups                 int
	search                 dicas.Search
	update                 dicas.Update
}

// keywordNetwork is an overlay whose peers search for whole names.
type keywordNetwork struct {
	*overlay
	scheme
	deciding *peer
	probes   float64 // their traffic
}

func (n *keywordNetwork) policyFor(p *peer) policy.Policy {
	size := n.run.whole("cache")
	if !n.adaptive {
		return uic.New(size)
	}
	return dicas.New(dicas.Options{
		Size: size, Groups: n.groups, Group: dicas.GroupOf(p.addr(), n.groups), Withhold: true,
		Search: n.search, Update: n.update, Push: n.push, Prober: n,
	})
}

// Online is the one more step, from the peer that is deciding.
func (n *keywordNetwork) Online(provider netip.AddrPort) bool {
	step := 2 * n.distance(n.deciding.peer, sourceAt(provider).peer)
	n.probes, n.deciding.delay = n.probes+step, n.deciding.delay+float32(step)
	return n.online(sourceAt(provider))
}

// pushFiles does what a fleet's store does: it takes what the policy would publish to a gateway
// of its group. There it is an answer like any other.
func (n *keywordNetwork) pushFiles(owner *peer) {
	for _, file := range owner.files {
		payload := offer{file: file, source: owner.source}.hit()
		hit, _ := gnutella.ParseHit(payload) // our own
		text := owner.policy.(policy.Eavesdropper).Overhear(owner.inside, nil, hit, 0)
		if holder := n.holderFor(owner, dicas.Group(text, n.groups)); holder != owner {
			holder.gateway.keep(cachetable.Key{Text: text, Neighbor: owner.inside.ID}, payload)
		}
	}
}

// holderFor returns the owner itself if that is in the group, or finds nobody who is.
func (n *keywordNetwork) holderFor(owner *peer, group int) *peer {
	at, from := owner, (*policy.Peer)(nil)
	for step := 0; step < n.run.whole("ttl") && dicas.GroupOf(owner.addr(), n.groups) != group; step++ {
		onward := slices.DeleteFunc(slices.Clone(at.neighbors), func(p *policy.Peer) bool { return p == from })
		described := make([]dicas.Neighbor, len(onward))
		for i, p := range onward {
			described[i] = dicas.Describe(p, n.groups)
		}
		next, arrived := dicas.Push(group, described)
		if next < 0 {
			break
		}
		if at, from = &n.peers[sourceAt(onward[next].ID.Addr).peer], at.outside; arrived {
			return at
		}
	}
	return owner
}

func (n *keywordNetwork) ask(asker *peer, file int32, t *tally) {
	t.searches++
	for first := true; ; first = false {
		n.probes, n.now = 0, n.now.Add(time.Microsecond)
		h := n.spread(asker, search{file, allKeyword}, func(p *peer) { n.deciding = p })
		if t.traffic += h.traffic + n.probes; len(h.offers) == 0 {
			return
		}
		slices.SortStableFunc(h.offers, func(a, b offer) int { return cmp.Compare(a.delay, b.delay) })
		if first {
			t.answered++
			t.responseTime += h.offers[0].delay
		}
		works := slices.IndexFunc(h.offers, func(f offer) bool { return n.online(f.source) })
		// The asker tries the sources in turn, and tells the peers that named a dead one.
		for i, f := range h.offers {
			if n.update.Backtrack && (works < 0 || i < works) {
				t.traffic += n.distance(asker.peer, f.peer) + n.distance(asker.peer, f.from)
				n.peers[f.from].policy.(policy.DownloadWatcher).DownloadFailed(f.addr(), n.now)
			} else {
				n.carryBack(&h, f, 1, nil)
			}
		}
		if works >= 0 {
			t.downloaded++
		}
		if works >= 0 || !n.update.Backtrack {
			return
		}
		// The cleared peers take the query up again. Sending it anew reaches the same
		// peers, and only what lies beyond the first round is new traffic.
		t.traffic -= h.traffic
	}
}

func (s scheme) try(r *Run, popularity draw.Weights, share float64) (t tally) {
	n := &keywordNetwork{overlay: newOverlay(r), scheme: s}
	if s.caches {
		n.newPolicy = n.policyFor
	}
	if s.push {
		n.joined = n.pushFiles
	}
	var unmeasured tally
	n.play(share, func(asker *peer, measured bool) {
		into := &unmeasured
		if measured {
			into = &t
		}
		n.ask(asker, int32(popularity.Draw(n.random)), into)
	})
	return t
}

func runDiCAS(r *Run) error {
	base := scheme{caches: true, adaptive: true, groups: r.whole("groups")}
	vary := func(s scheme, change func(*scheme)) scheme { change(&s); return s }
	selecting := vary(base, func(s *scheme) { s.search.Select = true })
	full := vary(selecting, func(s *scheme) { s.push, s.search.KeepTTL = true, true })
	updating := func(u dicas.Update) scheme { return vary(full, func(s *scheme) { s.update = u }) }
	type variant struct {
		name, label string
		scheme
		tally
	}
	variants := []variant{
		{name: "flooding", label: "flooding", scheme: scheme{groups: 1}}, {name: "uic", label: "UIC", scheme: scheme{caches: true, groups: 1}},
		{name: "dicas_base", label: "plain DiCAS", scheme: base}, {name: "dicas_push", label: "with push", scheme: vary(base, func(s *scheme) { s.push = true })},
		{name: "dicas_select", label: "with select", scheme: selecting}, {name: "dicas_push_select", label: "with push and select", scheme: vary(selecting, func(s *scheme) { s.push = true })},
		{name: "dicas", label: "DiCAS with all three", scheme: full},
		{name: "one_more_step", label: "updating by one more step", scheme: updating(dicas.Update{OneMoreStep: true})},
		{name: "backtrack", label: "updating by backtracking", scheme: updating(dicas.Update{Backtrack: true})},
		{name: "hybrid", label: "updating by both", scheme: updating(dicas.Update{OneMoreStep: true, Trust: meanStay / 10, Backtrack: true})},
	}
	for layers := 2; layers <= 10; layers++ {
		variants = append(variants, variant{name: fmt.Sprint("layers_", layers), label: fmt.Sprint(layers, " layers"), scheme: vary(full, func(s *scheme) { s.groups = layers })})
	}
	const paperTrafficCut = 0.59
	left := r.calibrate("uic_traffic_cut", paperTrafficCut, func(skew, share float64) float64 {
		popularity, both := draw.Zipf(r.whole("files"), skew), [2]tally{}
		inParallel(2, func(i int) { both[i] = variants[i].try(r, popularity, share/2) })
		return 1 - ratio(both[1].traffic, both[0].traffic)
	})
	popularity := draw.Zipf(r.whole("files"), r.Parameters["skew"])
	inParallel(len(variants), func(i int) { variants[i].tally = variants[i].try(r, popularity, left/float64(len(variants))) })

	flooding, uniform, best := variants[0].tally, variants[1].tally, variants[6].tally
	r.share("uic_traffic_cut", "UIC: traffic cut", 1-ratio(uniform.traffic, flooding.traffic), paperTrafficCut)
	r.share("uic_response_time_cut", "UIC: response time cut", 1-ratio(uniform.meanResponse(), flooding.meanResponse()), 0.32)
	r.share("dicas_traffic_cut_vs_uic", "DiCAS: traffic cut against UIC", 1-ratio(best.traffic, uniform.traffic), 0.83)
	plain, hybrid := variants[2].tally, variants[9].tally
	r.share("dicas_base_traffic_cut_vs_uic", "plain DiCAS: traffic cut against UIC", 1-ratio(plain.traffic, uniform.traffic), 0.80)
	r.share("dicas_base_success_loss_vs_uic", "plain DiCAS: success lost against UIC", 1-ratio(plain.answered, uniform.answered), 0.80)
	r.share("uic_success_vs_flooding", "UIC: success, of flooding's", ratio(uniform.answered, flooding.answered), 1)
	r.share("dicas_success_vs_flooding", "DiCAS: success, of flooding's", ratio(best.answered, flooding.answered))
	r.share("dicas_traffic_cut", "DiCAS: traffic cut against flooding", 1-ratio(best.traffic, flooding.traffic), 0.90)
	r.share("dicas_response_time_cut", "DiCAS: response time cut against flooding", 1-ratio(best.meanResponse(), flooding.meanResponse()), 0.25)
	r.share("update_gain", "downloads gained by updating", ratio(hybrid.downloaded, best.downloaded)-1, 0.10)
	layers := chart.Chart{Title: "Layers", X: chart.Axis{Title: "layers; 1 is UIC"}, Y: shareAxis("of UIC's"), Series: []chart.Series{
		{Name: "success rate", Points: []chart.Point{{X: 1, Y: 1}}}, {Name: "traffic", Points: []chart.Point{{X: 1, Y: 1}}},
	}}
	trade := chart.Chart{Title: "Success against traffic", X: shareAxis("traffic, of flooding's"), Y: shareAxis("success rate")}
	for i, v := range variants {
		traffic := ratio(v.traffic, uniform.traffic)
		switch {
		case i < 7:
			r.share(v.name+"_success_rate", v.label+": searches that succeed", v.successRate())
			trade.Series = append(trade.Series, chart.Series{Name: v.label, Points: []chart.Point{{X: ratio(v.traffic, flooding.traffic), Y: v.successRate()}}})
		case i >= 10:
			r.share(v.name+"_success_rate", v.label+": searches that succeed", v.successRate())
			for j, y := range []float64{ratio(v.answered, uniform.answered), traffic} {
				layers.Series[j].Points = append(layers.Series[j].Points, chart.Point{X: float64(v.groups), Y: y})
			}
		}
		if i >= 6 && i < 10 {
			r.share(v.name+"_download_rate", v.label+": downloads that succeed", v.downloadRate())
		}
		if i >= 2 {
			r.share(v.name+"_traffic_vs_uic", v.label+": traffic, of UIC's", traffic)
		}
	}
	r.Charts = []chart.Chart{trade, layers}
	r.Notes = append(r.Notes, "A success is any response, as in the paper. A download also needs a source that is still online; dicas itself never updates its caches.",
		`The paper has the cut against flooding as "an order of magnitude", the gain from updating as "about 10 percent", and DiCAS's success as "slightly lower than flooding".`)
	return nil
}
