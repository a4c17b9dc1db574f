//go:build !race

// These loads are large and have one goroutine, so the race detector would only slow them.

package engine

import (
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
}

func newTown(change func(*Rules), links int) *town {
	w := &town{engine: newEngine(Forward, change), random: rand.New(rand.NewPCG(1, 2)), now: time.Unix(1e9, 0), hops: []uint8{1}}
	for port := range uint16(links) {
		w.links = append(w.links, newRig(w.engine, port))
	}
	return w
}

type outcomeOfTown struct{ saved, recall float64 }

// run asks 20 queries a second, and reports on each link. Late hits are not counted.
func (w *town) run(d time.Duration) (byLink []outcomeOfTown, estimate float64) {
	const texts = 400
	counts, before := make([]struct{ asked, saved, real, kept float64 }, len(w.links)), w.engine.Counters(w.now)
	for end := w.now.Add(d); w.now.Before(end); w.now = w.now.Add(50 * time.Millisecond) {
		w.engine.Advance(w.now)
		link, text, hops := w.random.IntN(len(w.links)), w.random.IntN(1+w.random.IntN(texts)), w.hops[w.random.IntN(len(w.hops))]
		r, c, query := w.links[link], &counts[link], queryFor(fmt.Sprint("text", text))
		w.muid++
		r.now, r.mail, query[18] = w.now, nil, hops
		v, got := r.send(Inside, query, w.muid), map[string]bool{}
		for rest := v.Reply; len(rest) > 0; {
			var hit gnutella.Frame
			hit, rest = gnutella.CutFrame(rest)
			for result := range must(gnutella.ParseHit(hit.Payload())).Results {
				got[string(result.Name)] = true
			}
		}
		if c.asked++; v.Forward == nil {
			c.saved++
		}
		for _, file := range w.answer(link, text, hops) {
			if c.real++; v.Forward != nil && r.send(Outside, hitOf(file), w.muid).Forward != nil || got[file] {
				c.kept++
			}
		}
	}
	for _, c := range counts {
		byLink = append(byLink, outcomeOfTown{c.saved / c.asked, c.kept / c.real})
	}
	after, lost := w.engine.Counters(w.now), 0.0
	if before.Estimate != nil {
		lost = -before.Estimate.Lost
	}
	return byLink, Recall(float64(after.Results-before.Results), lost+after.Estimate.Lost)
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

func TestOtherHopsAreGuessedOnlyWhereTheyMakeNoDifference(t *testing.T) {
	play := func(hops []uint8, matter bool) outcomeOfTown {
		w := newTown(nil, 4)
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
	play := func(spam bool) []outcomeOfTown {
		w, stay := newTown(nil, 2), 4*time.Hour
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
	if clean, spammed := play(false), play(true); spammed[0].saved < clean[0].saved-0.05 || spammed[0].recall < 0.99 || spammed[1].saved > 0 {
		t.Errorf("%+v, but beside a spammer %+v", clean, spammed)
	}
}
