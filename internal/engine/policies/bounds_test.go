//go:build !race

// These loads are large and have one goroutine, so the race detector would only slow them.

package policies

import (
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
	"github.com/gwproxy/gwproxy/internal/testing/world"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

func liveHeap() int {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

func TestSlowEveryPolicyStaysWithinTheCachesSize(t *testing.T) {
	const size = 8 << 20
	words := func(n, count int) string {
		var text strings.Builder
		for i := range count {
			fmt.Fprintf(&text, "w%dx%d ", n, i)
		}
		return text.String()
	}
	loads := map[string]func(*world.World){
		"answers over their size": func(w *world.World) {
			for n := range 2000 {
				w.Ask("ann-1", fmt.Sprint("text ", n), 3, "miss")
				for part := range 3 {
					w.Answer("ann-1", world.File{Name: fmt.Sprint("name ", n, "-", part, ",", strings.Repeat("x", 45_000))})
				}
			}
		},
		"names of many words": func(w *world.World) {
			for n := range 8000 {
				w.Ask("ann-1", fmt.Sprint("text ", n), 3, "miss")
				w.Answer("ann-1", world.File{Name: words(n, 20)})
				w.Send("ann-1", engine.Inside, world.File{Name: words(-n, 20)}.Hit(0))
			}
		},
		"short answers": func(w *world.World) {
			for n := range 12_000 {
				w.Ask("ann-1", fmt.Sprint("text ", n), 3, "miss")
				w.Answer("ann-1", world.File{Name: fmt.Sprint(n)})
			}
		},
		"long questions": func(w *world.World) {
			for n := range 3000 {
				w.Ask("ann-1", fmt.Sprint(n, strings.Repeat("q", 4000)), 3, "miss")
				w.Answer("ann-1", world.File{Name: "a"})
			}
		},
	}
	for _, name := range Names() {
		for load, play := range loads {
			rules, o := kit.Must(engine.Profile("safe")), Defaults()
			rules.Bytes, rules.Misses, rules.Settle, o.Fleet, o.Group = size, 100, 0, true, 0
			w := world.New(t, kit.Must(Setup(engine.Both, name, "safe", rules, o)).Config)
			before := liveHeap()
			play(w)
			if grown, charged := liveHeap()-before, w.Engine.Counters(w.Now).Usage.Bytes; grown > size*11/10 || charged > size {
				t.Errorf("%s, %s: the heap grew by %d, and %d were charged", name, load, grown, charged)
			}
			runtime.KeepAlive(w)
		}
	}
}

func TestSlowANeighborOfManyNamesLeavesInLinearTime(t *testing.T) {
	for _, name := range []string{"locaware", "superpeer"} {
		w := newWorld(t, name, nil)
		for n := range 30_000 {
			w.Ask("ann-1", fmt.Sprint("text ", n), 3, "miss")
			w.Answer("ann-1", world.File{Name: fmt.Sprint("the river song number ", n)})
			w.Send("ann-1", engine.Inside, world.File{Name: fmt.Sprint("the paper kite number ", n)}.Hit(0))
		}
		// Taken against building the index, which is linear on any machine.
		w.Wait(time.Minute)
		leaving := cost.Time(func() { w.Link("ann-1").Close(w.Now) })
		adding := cost.Time(func() {
			for n := range 30_000 {
				w.Ask("ann-2", fmt.Sprint("text ", n), 3, "miss")
				w.Answer("ann-2", world.File{Name: fmt.Sprint("the river song number ", n)})
			}
		})
		if leaving > 2*adding {
			t.Errorf("%s: leaving took %v, and adding as many %v", name, leaving, adding)
		}
	}
}

func TestAMalformedHitSpoilsOnlyItsOwnNeighborsAnswer(t *testing.T) {
	for _, name := range []string{"uic", "dicas", "superpeer", "locaware"} {
		w := newWorld(t, name, nil)
		w.Ask("ann-1", "river song", 3, "miss")
		w.Again("ann-2", "river song", 3, "miss")
		w.Answer("ann-1", song)
		w.Answer("ann-2", world.File{Name: "river-song-2"})
		w.Send("ann-2", engine.Outside, gnutella.AppendFrame(nil, kit.MUID(w.MUID), gnutella.TypeHit, 3, 0, []byte("cut short")))
		w.Wait(10 * time.Second)
		w.Ask("ann-1", "river song", 3, "hit river-song/0")
		w.Ask("ann-3", "river song", 3, "hit river-song/2")
		w.Ask("ann-2", "river song", 3, "miss")
	}
}

// A ledger is an outside policy that knows nothing of weights.
type ledger struct {
	gateway.Policy
	hits map[string]int
}

func (l ledger) Added(key cachetable.Key)                   { l.hits[string(key.Text)] = 0 }
func (l ledger) Heard(key cachetable.Key, _ cachetable.Hit) { l.hits[string(key.Text)]++ }

func (l ledger) Removed(key cachetable.Key) {
	if _, held := l.hits[string(key.Text)]; !held {
		panic("removed twice")
	}
	delete(l.hits, string(key.Text))
}

func TestAnIndexHearsOnceOfEveryHitThatLeaves(t *testing.T) {
	rules, index := kit.Must(engine.Profile("safe")), ledger{hits: map[string]int{}}
	rules.Hits, rules.AnswerBytes = 10, 200
	w := world.New(t, engine.Config{Mode: engine.Forward, Rules: rules, Policy: index})
	for n := range 100 {
		w.Ask("ann-1", fmt.Sprint(n), 3, "miss")
		for range n % 7 {
			w.Answer("ann-1", song)
		}
		w.Wait(time.Duration(n%5) * time.Minute / 4)
		held, indexed := w.Engine.Counters(w.Now).Usage.Hits, 0
		for _, hits := range index.hits {
			indexed += hits
		}
		if indexed != held {
			t.Fatalf("the index has %d hits, and the cache %d", indexed, held)
		}
	}
}
