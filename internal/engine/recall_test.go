//go:build !race

// These loads are large and have one goroutine, so the race detector would only slow them.

package engine

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

// A town is neighbors that never leave, whose answers are known, so that recall can be counted.
type town struct {
	engine *Engine
	links  []*rig
	random *rand.Rand
	now    time.Time
	muid   uint64
	// answer returns the files that a neighbor has for a text now.
	answer func(link, text int, hops uint8) []string
	hops   []uint8
	// origin, unless nil, is the link by which every search first arrives from outside.
	origin   *rig
	searches map[uint64]*townSearch
}

func newTown(change func(*Rules), links int) *town {
	w := &town{engine: newEngine(Forward, change), random: rand.New(rand.NewPCG(1, 2)), now: time.Unix(1e9, 0), hops: []uint8{1}}
	w.searches = map[uint64]*townSearch{}
	for port := range uint16(links) {
		w.links = append(w.links, newRig(w.engine, port))
	}
	return w
}

type outcomeOfTown struct{ saved, recall float64 }

// patience is how long after its search a result still counts.
const patience = 15 * time.Second

// A townSearch is what the network has for one search, and what its asker has got.
type townSearch struct {
	link  int
	began time.Time
	files []string
	got   map[string]bool
}

// receive takes frames that the engine has sent on a link: hits for an asker, or a query that goes out.
func (w *town) receive(r *rig, frames []byte) {
	for len(frames) > 0 {
		var f gnutella.Frame
		f, frames = gnutella.CutFrame(frames)
		muid := binary.LittleEndian.Uint64(f)
		search := w.searches[muid]
		if f.Type() == gnutella.TypeHit {
			for result := range must(gnutella.ParseHit(f.Payload())).Results {
				search.got[string(result.Name)] = search.got[string(result.Name)] || w.now.Sub(search.began) <= patience
			}
			continue
		}
		for _, file := range search.files {
			w.receive(r, r.send(Outside, hitOf(file), muid).Forward)
		}
	}
}

// advance lets the engine's time pass, and delivers what it sends by the way.
func (w *town) advance() {
	w.engine.Advance(w.now)
	for _, r := range w.links {
		r.now = w.now
		for len(r.mail) > 0 {
			frame, rest := gnutella.CutFrame(r.mail[1:]) // The first byte is the side.
			r.mail = rest
			w.receive(r, frame)
		}
	}
}

// run asks 20 queries a second, and reports on each link.
func (w *town) run(d time.Duration) (byLink []outcomeOfTown, estimate float64) {
	const texts = 400
	before, first := w.engine.Counters(w.now), w.muid+1
	counts := make([]struct{ asked, saved, real, kept float64 }, len(w.links))
	for end := w.now.Add(d); w.now.Before(end); w.now = w.now.Add(50 * time.Millisecond) {
		w.advance()
		link, text, hops := w.random.IntN(len(w.links)), w.random.IntN(1+w.random.IntN(texts)), w.hops[w.random.IntN(len(w.hops))]
		r, query := w.links[link], queryFor(fmt.Sprint("text", text))
		query[18] = hops
		w.muid++
		w.searches[w.muid] = &townSearch{link: link, began: w.now, files: w.answer(link, text, hops), got: map[string]bool{}}
		if w.origin != nil {
			w.origin.now = w.now
			w.origin.salt = r.salt
			w.origin.send(Outside, gnutella.AppendFrame(nil, query.MUID(), query.Type(), query.TTL()+1, hops-1, query.Payload()), w.muid)
		}
		v := r.send(Inside, query, w.muid)
		counts[link].asked++
		if v.Forward == nil {
			counts[link].saved++
		}
		w.receive(r, v.Reply)
		w.receive(r, v.Forward)
	}
	for muid := first; muid <= w.muid; muid++ {
		search := w.searches[muid]
		for _, file := range search.files {
			counts[search.link].real++
			if search.got[file] {
				counts[search.link].kept++
			}
		}
	}
	for _, c := range counts {
		byLink = append(byLink, outcomeOfTown{c.saved / c.asked, c.kept / c.real})
	}
	estimated := w.engine.Counters(w.now).Estimate.Total
	if before.Estimate != nil {
		estimated.Results -= before.Estimate.Total.Results
		estimated.Lost -= before.Estimate.Total.Lost
	}
	return byLink, estimated.Recall()
}

// churning gives each text three places, whose hosts are replaced after a stay, and of whom
// half have a file.
func (w *town) churning(stay *time.Duration) func(link, text int, _ uint8) []string {
	type place struct {
		host  int
		since time.Time
	}
	places := map[[3]int]*place{}
	return func(link, text int, _ uint8) (files []string) {
		for i := range 3 {
			p := places[[3]int{link, text, i}]
			if p == nil {
				p = new(place)
				places[[3]int{link, text, i}] = p
			}
			if w.random.ExpFloat64()*float64(*stay) < float64(w.now.Sub(p.since)) {
				p.host = w.random.Int()
			}
			if p.since = w.now; p.host%2 == 0 {
				files = append(files, fmt.Sprint(p.host))
			}
		}
		return files
	}
}

func TestCacheCorrectsItselfWhenChurnJumpsTenfold(t *testing.T) {
	play := func(change func(*Rules)) (before, after outcomeOfTown, estimate float64) {
		w, stay := newTown(change, 1), 4*time.Hour
		w.answer = w.churning(&stay)
		w.run(20 * time.Minute)
		calm, _ := w.run(20 * time.Minute)
		stay /= 10
		w.run(20 * time.Minute)
		rough, estimate := w.run(time.Hour)
		return calm[0], rough[0], estimate
	}
	before, after, estimate := play(nil)
	if before.recall < 0.99 || after.recall < 0.99 || math.Abs(estimate-after.recall) > 0.005 || after.saved < 0.3 || after.saved > before.saved-0.1 {
		t.Errorf("%+v before, %+v after, estimated at %v", before, after, estimate)
	}
	before, after, estimate = play(func(r *Rules) { r.SetRecall(0) })
	if before.recall < 0.99 || after.recall > 0.97 || math.Abs(estimate-after.recall) > 0.01 {
		t.Errorf("with no recall to keep: %+v before, %+v after, estimated at %v", before, after, estimate)
	}
}

func TestALowerRecallSavesMore(t *testing.T) {
	var last outcomeOfTown
	for _, recall := range []float64{0.999, 0.99, 0.96} {
		w, stay := newTown(func(r *Rules) { r.SetRecall(recall) }, 1), 30*time.Minute
		w.answer = w.churning(&stay)
		w.run(20 * time.Minute)
		got, _ := w.run(20 * time.Minute)
		if got[0].saved <= last.saved || 1-got[0].recall > 1.2*(1-recall) {
			t.Errorf("with %v: %+v, after %+v", recall, got[0], last)
		}
		last = got[0]
	}
}

func TestRelayedSearchesShareAnswersOnlyWhereTheirHopsMakeNoDifference(t *testing.T) {
	play := func(hops []uint8, matter bool) outcomeOfTown {
		w := newTown(nil, 4)
		w.origin = newRig(w.engine, 100)
		w.hops, w.answer = hops, func(_, text int, hops uint8) []string {
			if matter && hops < 3 {
				return []string{"near", fmt.Sprint("far", text)}
			}
			return []string{"near"}
		}
		w.run(10 * time.Minute)
		got, _ := w.run(20 * time.Minute)
		return got[0]
	}
	one, alike, unlike := play([]uint8{1}, false), play([]uint8{1, 2, 3, 4}, false), play([]uint8{1, 2, 3, 4}, true)
	if alike.recall != 1 || alike.saved < one.saved-0.05 || unlike.recall < 0.985 || unlike.saved > alike.saved-0.1 {
		t.Errorf("with one count of hops %+v, with four that are alike %+v, and that are not %+v", one, alike, unlike)
	}
}

func TestANeighborThatMakesResultsUpCostsOnlyItself(t *testing.T) {
	play := func(spam bool, without Refinement) []outcomeOfTown {
		w, stay := newTown(func(r *Rules) { r.Without = without }, 2), 4*time.Hour
		honest := w.churning(&stay)
		w.answer = func(link, text int, hops uint8) []string {
			if spam && link == 1 {
				return []string{fmt.Sprint(w.muid, "a"), fmt.Sprint(w.muid, "b")}
			}
			return honest(link, text, hops)
		}
		w.run(20 * time.Minute)
		got, _ := w.run(20 * time.Minute)
		return got
	}
	clean, spammed, trusting := play(false, 0), play(true, 0), play(true, Distrust)
	t.Logf("%+v; beside a spammer %+v; if that is never distrusted %+v", clean, spammed, trusting)
	if spammed[0].saved < clean[0].saved-0.05 || spammed[0].recall < 0.99 || spammed[1].saved > 0 {
		t.Error("the spammer is served, or costs the other neighbor")
	}
	if trusting[1].saved == 0 || trusting[0].recall >= spammed[0].recall {
		t.Error("distrust gains nothing")
	}
}
