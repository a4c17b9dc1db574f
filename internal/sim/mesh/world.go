package mesh

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/sim/agenda"
	"github.com/gwproxy/gwproxy/internal/sim/draw"
)

// searchTime is how long servents remember a search. Nothing in the model answers later.
const searchTime = 3 * time.Minute

// epoch is the time that the engine is told at the start.
var epoch = time.Unix(1e9, 0)

// A world is one run of a network.
type world struct {
	Network
	seed   uint64
	engine *engine.Engine // nil in the run without a cache
	agenda agenda.Agenda
	now    time.Duration
	end    time.Duration // of the searches and the churn
	// random is used only by the script, and never in reaction to a message. So a cache cannot
	// change who searches, or which files and links exist.
	random     *rand.Rand
	popularity draw.Weights

	servents     []*servent // all that have been made
	hubs         []*servent // the outside ultrapeers
	searchers    []*servent // the inside leaves
	outsideHosts []*servent // the outside ultrapeers and leaves, which have files
	nextFile     fileID
	searches     map[gnutella.MUID]*search // that are still remembered
	outcome      Outcome

	// No QRP table is sent until the network has been built.
	started  bool
	deflated []byte // room for one frame on the WAN
}

// Play runs a network for about some time. With a nil cache, frames cross the gateway untouched.
// The same network, seed and time give the same searches, files and links with any cache.
func Play(n Network, seed uint64, lasting time.Duration, cache *engine.Config) *Outcome {
	w := &world{
		Network: n, seed: seed, end: time.Duration(n.length * float64(lasting)),
		random: rand.New(rand.NewPCG(seed, 0)), popularity: draw.Zipf(texts, popularitySkew),
		searches: map[gnutella.MUID]*search{},
	}
	if cache != nil {
		w.engine = engine.New(*cache)
		w.outcome.mode = cache.Mode
	}
	w.buildOutside()
	w.buildInside()
	for range files {
		w.placeFile()
	}
	w.publishTables()
	w.repeat(w.insideRate, func() { w.beginSearch(pick(w.random, w.searchers)) })
	w.repeat(w.outsideRate, func() { w.beginSearch(pick(w.random, w.hubs)) })

	for until := time.Duration(0); until < w.end+searchTime; until += engine.AdvanceEvery {
		w.agenda.Run(until, func(at time.Duration) { w.now = at })
		w.now = until
		if w.engine != nil {
			w.engine.Advance(w.clock())
		}
	}
	if w.engine != nil {
		w.outcome.counters = w.engine.Counters(w.clock())
	}
	return &w.outcome
}

func (w *world) clock() time.Time { return epoch.Add(w.now) }

func (w *world) after(delay time.Duration, do func()) { w.agenda.Add(w.now+delay, do) }

// afterAbout schedules a part of the script after an exponential time. It does nothing if the mean
// is zero, or if the time falls after the end.
func (w *world) afterAbout(mean time.Duration, do func()) {
	if mean == 0 {
		return
	}
	delay := time.Duration(w.random.ExpFloat64() * float64(mean))
	if w.now+delay < w.end {
		w.after(delay, do)
	}
}

// repeat does something at random times, so often a second on average.
func (w *world) repeat(rate float64, do func()) {
	if rate == 0 {
		return
	}
	w.afterAbout(time.Duration(float64(time.Second)/rate), func() {
		do()
		w.repeat(rate, do)
	})
}

func pick(random *rand.Rand, among []*servent) *servent { return among[random.IntN(len(among))] }

func (w *world) buildOutside() {
	for range w.ultrapeers {
		hub := w.newServent(engine.Outside, gnutella.RoleUltrapeer)
		w.hubs = append(w.hubs, hub)
		w.outsideHosts = append(w.outsideHosts, hub)
	}
	for _, hub := range w.hubs {
		for range w.degree {
			w.connectToAnyHub(hub)
		}
		for range leavesOutside {
			w.addOutsideLeaf(hub)
		}
	}
}

// addOutsideLeaf also scripts the leaf's leaving. Another host with other files then takes its place.
func (w *world) addOutsideLeaf(hub *servent) *servent {
	leaf := w.newServent(engine.Outside, gnutella.RoleLeaf)
	w.outsideHosts = append(w.outsideHosts, leaf)
	l := w.connect(leaf, hub)
	w.afterAbout(w.hostStay, func() {
		w.disconnect(l)
		w.outsideHosts = slices.DeleteFunc(w.outsideHosts, func(s *servent) bool { return s == leaf })
		successor := w.addOutsideLeaf(pick(w.random, w.hubs))
		for range leaf.files {
			w.addFile(successor)
		}
	})
	return leaf
}

func (w *world) buildInside() {
	for i := range w.insideUltrapeers {
		ultrapeer := w.newServent(engine.Inside, gnutella.RoleUltrapeer)
		w.connectToOutside(ultrapeer)
		for range leavesInside {
			leaf := w.newServent(engine.Inside, gnutella.RoleLeaf)
			w.connect(leaf, ultrapeer)
			w.searchers = append(w.searchers, leaf)
		}
		if w.spammer && i == 0 {
			spammer := w.newServent(engine.Outside, gnutella.RoleUltrapeer)
			spammer.spams = true
			w.connect(ultrapeer, spammer)
		}
	}
	for range w.insideLeaves {
		leaf := w.newServent(engine.Inside, gnutella.RoleLeaf)
		w.connectToOutside(leaf)
		w.searchers = append(w.searchers, leaf)
	}
}

func (w *world) connectToOutside(s *servent) {
	for i := range w.insideLinks {
		if w.sameNeighbors {
			w.connect(s, w.hubs[i])
		} else {
			w.connectToAnyHub(s)
		}
	}
}

// connectToAnyHub gives a servent a new neighbor. A link that crosses the gateway may close
// later, and is then replaced.
func (w *world) connectToAnyHub(s *servent) {
	const reconnectTime = 5 * time.Second
	hub := pick(w.random, w.hubs)
	for hub == s || s.isLinkedTo(hub) {
		hub = pick(w.random, w.hubs)
	}
	l := w.connect(s, hub)
	if s.side == engine.Inside {
		w.afterAbout(w.linkStay, func() {
			w.disconnect(l)
			w.after(reconnectTime, func() { w.connectToAnyHub(s) })
		})
	}
}

// placeFile gives some host a file. When that goes, another appears somewhere else.
func (w *world) placeFile() {
	hosts := w.outsideHosts
	if w.random.Float64() < w.insideFiles {
		hosts = w.searchers
	}
	host := pick(w.random, hosts)
	added := w.addFile(host)
	w.afterAbout(w.fileStay, func() {
		host.files = slices.DeleteFunc(host.files, func(f file) bool { return f == added })
		w.filesChanged(host)
		w.placeFile()
	})
}

func (w *world) addFile(host *servent) file {
	w.nextFile++
	added := file{id: w.nextFile, text: w.popularity.Draw(w.random)}
	host.files = append(host.files, added)
	w.filesChanged(host)
	return added
}

// beginSearch has a servent send a query to all of its ultrapeers.
func (w *world) beginSearch(by *servent) {
	s := &search{text: w.popularity.Draw(w.random), routes: map[*servent]*route{by: {}}}
	s.muid = hash16(w.seed, uint64(len(w.outcome.searches)))
	s.record = &record{side: by.side, began: w.now}
	w.outcome.searches = append(w.outcome.searches, s.record)
	w.searches[s.muid] = s
	w.after(searchTime, func() { delete(w.searches, s.muid) })

	query := queryFrame(s.muid, s.text, w.ttl)
	w.handToLeaves(by, s, query, nil)
	for _, l := range by.links {
		if !l.to.isLeaf() {
			w.send(l, query)
		}
	}
	if w.patience > 0 && by.isLeaf() {
		w.after(time.Duration((0.5+w.random.Float64())*float64(w.patience)), func() { w.stopSearch(by, s) })
	}
}

func (w *world) stopSearch(by *servent, s *search) {
	s.routes[by].stopped = true
	for _, l := range by.links {
		w.send(l, stopFrame(s.muid))
	}
}
