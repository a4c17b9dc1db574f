package policies

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/testing/world"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/superpeer"
)

func TestOneIndexServesAllLinks(t *testing.T) {
	for _, name := range []string{"uic", "dicas", "superpeer", "locaware"} {
		w := newWorld(t, name, nil)
		w.Ask("ann-1", "river song", 3, "miss")
		w.Again("ann-2", "river song", 3, "miss")
		w.Answer("ann-2", world.File{Name: "b"})
		w.Answer("ann-1", world.File{Name: "b", Hops: 3}, world.File{Name: "firewalled", Push: true})
		w.Wait(10 * time.Second)
		w.Ask("bob-2", "river song", 2, "hit b/0 firewalled/2")
		w.Again("bob-3", "river song", 2, "duplicate")
		w.Again("bob-1", "river song", 2, "duplicate")
		w.Ask("bob-3", "river song", 1, "hit b/2 firewalled/2")
		w.Ask("bob-3", "river song", 1, "hit b/2 firewalled/2")
		w.Ask("bob-3", "river song", 1, "rechecked b/2 firewalled/2")
	}
}

func TestDiCASCachesOnlyItsGroup(t *testing.T) {
	for group := range 3 {
		w := newWorld(t, "dicas", func(o *Options) { o.Group = group })
		w.Teach("river song", song)
		w.Ask("ann-1", "river song", 3, map[bool]string{true: "hit river-song/0", false: "miss"}[dicas.Group([]byte("river song"), 3) == group])
	}
}

func TestDiCASInAFleetHoldsOtherGroupsOnlyBriefly(t *testing.T) {
	for group := range 3 {
		w := newWorld(t, "dicas", func(o *Options) { o.Group, o.Fleet = group, true })
		w.Teach("river song", song)
		w.Ask("ann-1", "river song", 3, "hit river-song/0")
		w.Wait(30 * time.Second)
		w.Ask("ann-1", "river song", 3, map[bool]string{true: "hit river-song/0", false: "miss"}[dicas.Group([]byte("river song"), 3) == group])
	}
}

func TestAdaptiveSearchOnAGateway(t *testing.T) {
	for _, name := range []string{"dicas", "locaware"} {
		w := newWorld(t, name, func(o *Options) { o.Withhold, o.Groups = true, 5 })
		groups := map[int][]int{}
		for n := 1; n <= 3; n++ {
			w.Link(fmt.Sprint("ann-", n))
			group := dicas.Group(fmt.Appendf(nil, "192.0.2.%d:6346", n), 5)
			groups[group] = append(groups[group], n)
		}
		for i := range 20 {
			text := fmt.Sprint("text", i)
			chosen := groups[dicas.Group([]byte(text), 5)]
			if chosen == nil {
				chosen = []int{3} // the highest degree
			}
			for n := 1; n <= 3; n++ {
				w.Ask(fmt.Sprint("ann-", n), text, 3, map[bool]string{true: "miss", false: "withheld"}[slices.Contains(chosen, n)])
			}
			w.Ask("bob-1", text, 4, "miss") // its only link
		}
	}
}

func TestDiCASChecksAStaleAnswerWithOneQuery(t *testing.T) {
	here, gone := world.File{Name: "here", Provider: "203.0.113.1"}, world.File{Name: "gone", Provider: "203.0.113.2"}
	w := newWorld(t, "dicas", nil)
	w.Teach("song", here, gone)
	w.Wait(time.Minute)
	w.Ask("ann-1", "song", 3, "miss")
	w.Answer("ann-1", gone, here)
	w.Ask("ann-1", "song", 3, "hit here/0 gone/0")
	w.Wait(40 * time.Second)
	w.Ask("ann-1", "song", 3, "hit here/0 gone/0")

	w.Wait(20 * time.Second)
	w.Teach("song", here)
	w.Teach("song", here)
	w.Ask("ann-1", "song", 3, "hit here/0")

	w.Wait(time.Minute)
	w.Teach("song") // the check meets silence
	w.Wait(20 * time.Second)
	w.Ask("ann-1", "song", 3, "miss")
}

func TestDiCASClearsAProviderThatFails(t *testing.T) {
	w := newWorld(t, "dicas", nil)
	w.Teach("song", world.File{Name: "a", Provider: "203.0.113.1"})
	w.Engine.DownloadFailed(netip.MustParseAddrPort("203.0.113.9:6346"), w.Now)
	w.Ask("ann-1", "song", 3, "hit a/0")
	w.Engine.DownloadFailed(netip.MustParseAddrPort("203.0.113.1:6346"), w.Now)
	w.Wait(time.Second)
	w.Teach("song", world.File{Name: "back", Provider: "203.0.113.1"})
	w.Ask("ann-1", "song", 3, "hit back/0")
}

func TestSuperPeerLearnsInsideFiles(t *testing.T) {
	for withhold, want := range map[bool]string{false: "miss river-song/2", true: "hit river-song/2"} {
		w := newWorld(t, "superpeer", func(o *Options) { o.Withhold = withhold })
		for _, f := range []world.File{song, {Name: "river-relayed", Hops: 1}, {Name: "river-firewalled", Push: true}, {Name: "river-one,paper-kite"}} {
			w.Send("bob-2", engine.Inside, f.Hit(99))
		}
		w.Ask("ann-1", "River", 3, want)
		w.Ask("bob-2", "River", 3, "miss") // its own
		w.Link("bob-2").Close(w.Now)
		w.Ask("ann-1", "song", 3, "miss")
	}
}

func TestSuperPeerAsksItsBestNeighborsInTurnAndThenTheRest(t *testing.T) {
	begin := func() *world.World {
		w := newWorld(t, "superpeer", func(o *Options) { o.Withhold = true })
		for _, link := range []string{"ann-1", "ann-4", "ann-3", "ann-2", "ann-3"} {
			if w.Link(link); link == "ann-2" || link == "ann-3" {
				w.Send(link, engine.Outside, song.Hit(0))
			}
		}
		return w
	}
	askAll := func(w *world.World, want ...string) {
		t.Helper()
		w.MUID++
		for i, outcome := range want {
			if outcome != "" {
				w.Again(fmt.Sprint("ann-", i+1), "paper kite", 3, outcome)
			}
		}
	}
	expectNext := func(w *world.World, want string) {
		t.Helper()
		w.Wait(time.Second)
		if got := strings.Join(slices.Sorted(strings.FieldsSeq(w.Released())), " "); got != want {
			t.Fatalf("it went to %q, want %q", got, want)
		}
	}

	w := begin()
	askAll(w, "held", "held", "miss", "held")
	expectNext(w, "ann-2")
	expectNext(w, "ann-1 ann-4")

	w = begin()
	askAll(w, "held", "held", "miss", "held")
	expectNext(w, "ann-2")
	w.Answer("ann-2", world.File{Name: "kite"})
	if expectNext(w, ""); w.Engine.Holding() {
		t.Error("a query is still held")
	}

	// Nobody waits for the neighbor that the query came from, or for one that has left.
	w = begin()
	w.Send("ann-3", engine.Outside, world.Query(1, "paper kite", 4))
	askAll(w, "held", "miss", "", "held")
	w = begin()
	w.Link("ann-3").Close(w.Now)
	askAll(w, "held", "miss", "", "held")
}

func TestSuperPeerReplacementDecidesWhatStays(t *testing.T) {
	for replacement, want := range map[superpeer.Replacement]string{superpeer.LFU: "hit x/0", superpeer.LRU: "miss"} {
		w := newWorld(t, "superpeer", func(o *Options) { o.IndexSize, o.Replacement = 2, replacement })
		w.Teach("often", world.File{Name: "x"})
		w.Ask("ann-1", "often", 3, "hit x/0")
		w.Teach("once", world.File{Name: "y"})
		w.Teach("new", world.File{Name: "z"})
		w.Ask("ann-1", "often", 3, want)
	}
}

func TestLocawareMatchesKeywordsAndRanksProviders(t *testing.T) {
	w := newWorld(t, "locaware", func(o *Options) {
		o.Inside, o.Near = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}, []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}
	})
	w.Teach("river",
		world.File{Name: "River_Song.ogg", Provider: "203.0.113.1", Hops: 1}, world.File{Name: "River_Song.ogg", Provider: "198.51.100.1", Hops: 2},
		world.File{Name: "River_Song.ogg", Provider: "10.0.0.9", Hops: 3}, world.File{Name: "river-song,river-dance", Provider: "203.0.113.2"})
	w.Ask("ann-1", "song river", 3, "hit River_Song.ogg/3 River_Song.ogg/2 River_Song.ogg/1")
	w.Ask("ann-1", "river", 3, "hit River_Song.ogg/3 River_Song.ogg/2 River_Song.ogg/1 river-song/0 river-dance/0")
	w.Ask("ann-1", "dance", 3, "miss") // its hit holds another file too
}

func TestReachCutsABroaderAnswerDown(t *testing.T) {
	w := newWorld(t, "reach", nil)
	w.Teach("song", world.File{Name: "near", Hops: 2}, world.File{Name: "far", Hops: 3})
	w.Ask("ann-1", "song", 2, "hit near/2")
	w.Ask("ann-1", "song", 1, "miss") // nothing is left, but only one query says so
	w.Ask("ann-1", "song", 4, "miss")
	w.Ask("ann-2", "song", 2, "miss")
	w.Ask("ann-1", "river song", 2, "miss") // hits for fewer words are no answer
	person := world.Query(99, "song", 2)
	person[18] = 0
	if got := w.Send("ann-1", engine.Inside, person); got != "miss" {
		t.Errorf("a query that has come less far got %q", got)
	}
}

func TestReachExtendsSilenceToMoreKeywords(t *testing.T) {
	w := newWorld(t, "reach", nil)
	for _, text := range []string{"purple walrus", "the", "song"} {
		w.Teach(text)
		w.Ask("ann-1", text+" unconfirmed", 3, "miss")
		w.Teach(text)
	}
	w.Ask("ann-1", "walrus purple", 2, "hit")
	w.Ask("ann-1", "river song", 3, "hit")
	w.Ask("ann-1", "walrus tusk purple", 2, "miss")
	w.Ask("ann-1", "walrus song purple", 2, "hit") // whichever word QRP spares, a silence stands
	w.Ask("ann-1", "walrus song purple", 4, "miss")
	w.Ask("ann-1", "walrus", 3, "miss")
	w.Ask("ann-1", "the river", 3, "miss")
}

// textFor returns one whose group is, or is not, each neighbor's.
func textFor(t *testing.T, groups int, matches ...bool) string {
	for i := range 1000 {
		text, fits := fmt.Sprint("text", i), true
		for n, match := range matches {
			fits = fits && match == (dicas.Group(fmt.Appendf(nil, "192.0.2.%d:6346", n+1), groups) == dicas.Group([]byte(text), groups))
		}
		if fits {
			return text
		}
	}
	t.Fatal("there is no such text")
	return ""
}

func TestSelectAndKeptTTL(t *testing.T) {
	for _, name := range []string{"dicas", "locaware"} {
		w := newWorld(t, name, func(o *Options) { o.Withhold, o.Groups, o.Search = true, 50, dicas.Search{Select: true, KeepTTL: true} })
		for n := 1; n <= 3; n++ {
			w.Link(fmt.Sprint("ann-", n))
		}
		text := textFor(t, 50, false, false, false)
		w.Ask("ann-1", text, 3, "withheld")
		w.Again("ann-2", text, 3, "miss")
		v := w.Link("ann-3").Handle(engine.Arrival{From: engine.Inside, Frame: world.Query(w.MUID, text, 3), At: w.Now}, nil)
		if v.Forward == nil || v.Forward.TTL() != 4 {
			t.Errorf("%s: it goes on as %x", name, v.Forward)
		}

		// The one neighbor of its group is where it came from.
		text = textFor(t, 50, true, false, false)
		w.Send("ann-1", engine.Outside, world.Query(w.MUID+1, text, 4))
		w.Ask("ann-3", text, 3, "miss")
	}
}

func TestDiCASPushesInsideFilesToTheirGroup(t *testing.T) {
	for group := range 3 {
		for withhold, want := range map[bool]string{false: "miss River_Song.ogg/2", true: "hit River_Song.ogg/2"} {
			if dicas.Group([]byte("river song"), 3) != group {
				want = "miss"
			}
			w := newWorld(t, "dicas", func(o *Options) { o.Push, o.Withhold, o.Group = true, withhold, group })
			for _, f := range []world.File{{Name: "River_Song.ogg"}, {Name: "river song.mp3", Hops: 1}, {Name: "river song.wav,other"}, {Name: "river song.au", Push: true}} {
				w.Send("bob-2", engine.Inside, f.Hit(99))
			}
			w.Ask("ann-1", "river song", 3, want)
			w.Ask("bob-2", "river song", 3, "miss") // its own
		}
	}
}

func TestLocawareCachesOnlyItsGroupsFiles(t *testing.T) {
	for group := range 3 {
		for _, fleet := range []bool{false, true} {
			w := newWorld(t, "locaware", func(o *Options) { o.Group, o.Fleet = group, fleet })
			hosts, answers := dicas.Group([]byte("river-song"), 3) == group, map[bool]string{true: "hit river-song/0", false: "miss"}
			w.Teach("river", song)
			w.Ask("ann-1", "song", 3, answers[hosts || fleet])
			w.Wait(30 * time.Second)
			if w.Ask("ann-1", "song river", 3, answers[hosts]); (w.Engine.Counters(w.Now).Usage.Hits > 0) != hosts {
				t.Errorf("group %d holds %+v", group, w.Engine.Counters(w.Now).Usage)
			}
		}
	}
}

func TestLocawareRoutesByTheFiltersOfOtherGateways(t *testing.T) {
	routing := func(o *Options) { o.Withhold, o.Groups = true, 50 }
	far := newWorld(t, "locaware", routing)
	far.Engine.Open([2]engine.Endpoint{{Addr: netip.MustParseAddrPort("192.0.2.1:6346")}, {Addr: netip.MustParseAddrPort("198.51.100.1:6346")}}, nil)
	unmatched := textFor(t, 50, false, false)
	far.Teach("anything", world.File{Name: unmatched + "-song"})
	message, _ := far.Engine.Gossip(nil)

	w := newWorld(t, "locaware", routing)
	w.Link("ann-2")
	w.Ask("ann-1", unmatched, 3, "withheld") // to the best connected
	for length := range 100 {
		w.Engine.Gossip(map[string][]byte{"cut short": message[:length]})
	}
	w.Engine.Gossip(map[string][]byte{"far": message})
	w.Ask("ann-1", unmatched, 3, "miss")
	w.Again("ann-2", unmatched, 3, "withheld")
}

func TestAnAskerGetsAHitOnceFromTwoEntries(t *testing.T) {
	w := newWorld(t, "locaware", func(o *Options) { o.IndexSize = 1 })
	w.Ask("ann-1", "first", 3, "miss")
	w.Again("ann-2", "first", 3, "miss")
	w.Answer("ann-1", song)
	w.Answer("ann-2", song)
	w.Teach("second", world.File{Name: "other"}) // which takes the index, so each neighbor's own entry answers
	w.Ask("ann-1", "first", 3, "hit river-song/0")
	w.Again("ann-2", "first", 3, "hit")
}

func TestLateCopyOfAQueryIsNotServedWhatItDrew(t *testing.T) {
	for _, name := range []string{"uic", "dicas", "superpeer", "locaware"} {
		w := newWorld(t, name, nil)
		w.Teach("river song", song)
		w.Again("ann-2", "river song", 3, "hit")
		w.Ask("ann-2", "river song", 3, "hit river-song/2")
	}
}
