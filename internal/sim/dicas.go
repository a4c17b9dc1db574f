package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/internal/chart"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/uic"
)

var dicasExperiment = Experiment{
	Name: "dicas", Title: "Uniform index caching and DiCAS on a power-law overlay", run: runDiCAS,
	Paper: "distributed caching and adaptive search, IEEE Transactions on Parallel and Distributed Systems 17(10), 2006",
	Parameters: overlayParameters(
		count("files", 129_293, 20_000, 10, 1e6, "distinct keywords; the paper's trace had 129,293"),
		number("skew", 0, 0, 3, "Zipf exponent of popularity, for searches and for sharing; 0 calibrates it"),
	),
}

// A scheme is one way to search the overlay.
type scheme struct {
	caches, adaptive, push bool
	groups                 int
	search                 dicas.Search
	update                 dicas.Update
}

// A pointer is a cached answer.
type pointer struct {
	source
	checked time.Duration
}

type pushed struct {
	file int32
	source
}

// keywordNetwork is an overlay whose peers search for single keywords.
type keywordNetwork struct {
	*overlay
	scheme
	caches []*uic.Index[int32, pointer]
	pushed [][]pushed
	// mayKnow has, for each file, a bit for each peer that has ever held it in any
	// way. It only spares a flood its many lookups that would find nothing.
	mayKnow [][]uint64
}

func (n *keywordNetwork) mark(file, peer int32) {
	if n.mayKnow[file] == nil {
		n.mayKnow[file] = make([]uint64, (len(n.peers)+63)/64)
	}
	n.mayKnow[file][peer/64] |= 1 << (peer % 64)
}

func (n *keywordNetwork) groupOf(file int32) int {
	return dicas.Group([]byte(fileName(file)), n.scheme.groups)
}

func (n *keywordNetwork) join(peer int32) {
	orphans := n.pushed[peer]
	n.caches[peer], n.pushed[peer] = uic.NewIndex[int32, pointer](n.run.whole("cache"), 1), nil
	for _, file := range n.peers[peer].files {
		n.mark(file, peer)
		n.pushIndex(file, peer)
	}
	for _, p := range orphans { // their holder has left, so their owners push again
		if n.online(p.source) {
			n.pushIndex(p.file, p.peer)
		}
	}
}

func (n *keywordNetwork) pushIndex(file, owner int32) {
	if !n.push {
		return
	}
	group := n.groupOf(file)
	at, from, arrived := owner, int32(-1), n.peers[owner].group == group
	for step := 0; step < n.run.whole("ttl") && !arrived; step++ {
		p := &n.peers[at]
		p.parent = from
		onward, next := n.onwardFrom(p, true), 0
		if next, arrived = dicas.Push(group, n.neighbors); next < 0 {
			return
		}
		from, at = at, p.links[onward[next]]
	}
	if arrived && at != owner {
		live := slices.DeleteFunc(n.pushed[at], func(p pushed) bool { return !n.online(p.source) })
		live = append(live, pushed{file, n.source(owner)})
		n.pushed[at] = live
		n.mark(file, at)
	}
}

// A response comes from a peer, and names a source.
type response struct {
	from int32
	source
	delay float64
}

func (n *keywordNetwork) lookUp(peer, file int32, t *tally) (r response, ok bool) {
	if row := n.mayKnow[file]; row == nil || row[peer/64]&(1<<(peer%64)) == 0 {
		return r, false
	}
	r = response{from: peer, source: n.source(peer), delay: 2 * float64(n.peers[peer].distance)}
	if slices.Contains(n.peers[peer].files, file) {
		return r, true
	}
	if at := slices.IndexFunc(n.pushed[peer], func(p pushed) bool { return p.file == file && n.online(p.source) }); at >= 0 {
		r.source = n.pushed[peer][at].source
		return r, true
	}
	cached := n.caches[peer].Lookup(file)
	if cached == nil {
		n.mayKnow[file][peer/64] &^= 1 << (peer % 64)
		return r, false
	}
	item := &cached[0]
	if r.source = item.source; n.update.MustCheck(n.now - item.checked) {
		step := 2 * n.distance(peer, item.peer)
		t.traffic, r.delay, item.checked = t.traffic+step, r.delay+step, n.now
		if !n.online(item.source) {
			n.clear(peer, file)
			return r, false
		}
	}
	return r, true
}

func (n *keywordNetwork) clear(peer, file int32) {
	n.caches[peer].Remove(file, func(pointer) bool { return true })
}

func (n *keywordNetwork) ask(asker, file int32, t *tally) {
	group := n.groupOf(file)
	var route router
	if n.scheme.adaptive {
		route = n.overlay.adaptive(n.scheme.search, group)
	}
	var responses []response
	answers := func(peer int32) bool {
		r, ok := n.lookUp(peer, file, t)
		if ok {
			responses = append(responses, r)
		}
		return ok
	}
	online := func(r response) bool { return n.online(r.source) }
	t.searches++
	for waited := 0.0; ; {
		responses = responses[:0]
		traffic := n.spread(asker, answers, route)
		if t.traffic += traffic; len(responses) == 0 {
			return
		}
		slices.SortStableFunc(responses, func(a, b response) int { return cmp.Compare(a.delay, b.delay) })
		if waited == 0 {
			t.answered++
			t.responseTime += responses[0].delay
		}
		works := slices.IndexFunc(responses, online)
		// The asker tries the sources in turn, and tells the peers that named a dead one.
		for i, r := range responses {
			if n.update.Backtrack && (works < 0 || i < works) {
				t.traffic += n.distance(asker, r.peer) + n.distance(asker, r.from)
				n.clear(r.from, file)
			} else {
				n.cacheAlong(r, file, group)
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
		t.traffic, waited = t.traffic-traffic, 1
	}
}

func (n *keywordNetwork) cacheAlong(r response, file int32, group int) {
	for peer := n.peers[r.from].parent; n.scheme.caches && peer >= 0; peer = n.peers[peer].parent {
		if n.peers[peer].group == group {
			n.caches[peer].Add(file, pointer{r.source, n.now})
			n.mark(file, peer)
		}
	}
}

func (s scheme) try(r *Run, popularity weights, share float64) (t tally) {
	n := &keywordNetwork{overlay: newOverlay(r, popularity, s.groups), scheme: s, mayKnow: make([][]uint64, len(popularity))}
	n.caches, n.pushed = make([]*uic.Index[int32, pointer], len(n.peers)), make([][]pushed, len(n.peers))
	for peer := range n.peers {
		n.join(int32(peer))
	}
	var unmeasured tally
	n.play(share, n.join, func(asker int32, measured bool) {
		into := &unmeasured
		if measured {
			into = &t
		}
		n.ask(asker, int32(popularity.draw(n.random)), into)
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
		popularity, both := zipf(r.whole("files"), skew), [2]tally{}
		inParallel(2, func(i int) { both[i] = variants[i].try(r, popularity, share/2) })
		return 1 - ratio(both[1].traffic, both[0].traffic)
	})
	popularity := zipf(r.whole("files"), r.Parameters["skew"])
	inParallel(len(variants), func(i int) { variants[i].tally = variants[i].try(r, popularity, left/float64(len(variants))) })

	flooding, uniform, best := variants[0].tally, variants[1].tally, variants[6].tally
	r.share("uic_traffic_cut", "UIC: traffic cut", 1-ratio(uniform.traffic, flooding.traffic), paperTrafficCut)
	r.share("uic_response_time_cut", "UIC: response time cut", 1-ratio(uniform.meanResponse(), flooding.meanResponse()), 0.32)
	r.share("dicas_traffic_cut_vs_uic", "DiCAS: traffic cut against UIC", 1-ratio(best.traffic, uniform.traffic), 0.83)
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
	r.Notes = append(r.Notes, "A success is any response, as in the paper. A download also needs a source that is still online; dicas itself never updates its caches.")
	return nil
}
