package policies

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/superpeer"
)

func TestOneIndexServesAllLinks(t *testing.T) {
	for _, name := range []string{"uic", "dicas", "superpeer", "locaware"} {
		w := newWorld(t, name, nil)
		w.ask("ann-1", "river song", 3, "miss")
		w.again("ann-2", "river song", 3, "miss")
		w.answer("ann-2", file{name: "b"})
		w.answer("ann-1", file{name: "b", hops: 3}, file{name: "firewalled", push: true})
		w.wait(10 * time.Second)
		w.ask("bob-2", "river song", 2, "hit b/0 firewalled/2")
		w.again("bob-3", "river song", 2, "duplicate")
		w.again("bob-1", "river song", 2, "duplicate")
		w.ask("bob-3", "river song", 1, "rechecked b/2 firewalled/2")
	}
}

func TestDiCASCachesOnlyItsGroup(t *testing.T) {
	for group := range 3 {
		w := newWorld(t, "dicas", func(o *Options) { o.Group = group })
		w.teach("river song", song)
		w.ask("ann-1", "river song", 3, map[bool]string{true: "hit river-song/0", false: "miss"}[dicas.Group([]byte("river song"), 3) == group])
	}
}

func TestDiCASInAFleetHoldsOtherGroupsOnlyBriefly(t *testing.T) {
	for group := range 3 {
		w := newWorld(t, "dicas", func(o *Options) { o.Group, o.Fleet = group, true })
		w.teach("river song", song)
		w.ask("ann-1", "river song", 3, "hit river-song/0")
		w.wait(30 * time.Second)
		w.ask("ann-1", "river song", 3, map[bool]string{true: "hit river-song/0", false: "miss"}[dicas.Group([]byte("river song"), 3) == group])
	}
}

func TestAdaptiveSearchOnAGateway(t *testing.T) {
	for _, name := range []string{"dicas", "locaware"} {
		w := newWorld(t, name, func(o *Options) { o.Withhold, o.Groups = true, 5 })
		groups := map[int][]int{}
		for n := 1; n <= 3; n++ {
			w.link(fmt.Sprint("ann-", n))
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
				w.ask(fmt.Sprint("ann-", n), text, 3, map[bool]string{true: "miss", false: "withheld"}[slices.Contains(chosen, n)])
			}
			w.ask("bob-1", text, 4, "miss") // its only link
		}
	}
}

func TestDiCASChecksAStaleAnswerWithOneQuery(t *testing.T) {
	here, gone := file{name: "here", provider: "203.0.113.1"}, file{name: "gone", provider: "203.0.113.2"}
	w := newWorld(t, "dicas", nil)
	w.teach("song", here, gone)
	w.wait(time.Minute)
	w.ask("ann-1", "song", 3, "miss")
	w.answer("ann-1", gone, here)
	w.ask("ann-1", "song", 3, "hit here/0 gone/0")
	w.wait(40 * time.Second)
	w.ask("ann-1", "song", 3, "hit here/0 gone/0")

	w.wait(20 * time.Second)
	w.teach("song", here)
	w.teach("song", here)
	w.ask("ann-1", "song", 3, "hit here/0")

	w.wait(time.Minute)
	w.teach("song") // the check meets silence
	w.wait(20 * time.Second)
	w.ask("ann-1", "song", 3, "miss")
}

func TestDiCASClearsAProviderThatFails(t *testing.T) {
	w := newWorld(t, "dicas", nil)
	w.teach("song", file{name: "a", provider: "203.0.113.1"})
	w.engine.DownloadFailed(netip.MustParseAddrPort("203.0.113.9:6346"), w.now)
	w.ask("ann-1", "song", 3, "hit a/0")
	w.engine.DownloadFailed(netip.MustParseAddrPort("203.0.113.1:6346"), w.now)
	w.wait(time.Second)
	w.teach("song", file{name: "back", provider: "203.0.113.1"})
	w.ask("ann-1", "song", 3, "hit back/0")
}

func TestSuperPeerLearnsInsideFiles(t *testing.T) {
	for withhold, want := range map[bool]string{false: "miss river-song/2", true: "hit river-song/2"} {
		w := newWorld(t, "superpeer", func(o *Options) { o.Withhold = withhold })
		for _, f := range []file{song, {name: "river-relayed", hops: 1}, {name: "river-firewalled", push: true}, {name: "river-one,paper-kite"}} {
			w.send("bob-2", engine.Inside, f.hit(99))
		}
		w.ask("ann-1", "River", 3, want)
		w.ask("bob-2", "River", 3, "miss") // its own
		w.link("bob-2").Close(w.now)
		w.ask("ann-1", "song", 3, "miss")
	}
}

func TestSuperPeerRanksNeighbors(t *testing.T) {
	w := newWorld(t, "superpeer", func(o *Options) { o.Withhold = true })
	w.link("ann-1")
	for range 8 {
		w.send("ann-2", engine.Outside, song.hit(0))
	}
	chosen := map[string]int{}
	for muid := 1; muid <= 500; muid++ {
		for _, link := range []string{"ann-1", "ann-2"} {
			if w.send(link, engine.Inside, query(muid, fmt.Sprint(muid), 3)) == "miss" {
				chosen[link]++
			}
		}
	}
	if chosen["ann-1"]+chosen["ann-2"] != 500 || chosen["ann-1"] < 25 || chosen["ann-1"] > 80 {
		t.Errorf("with priorities 1 and 9, the neighbors got %v", chosen)
	}
}

func TestSuperPeerReplacementDecidesWhatStays(t *testing.T) {
	for replacement, want := range map[superpeer.Replacement]string{superpeer.LFU: "hit x/0", superpeer.LRU: "miss"} {
		w := newWorld(t, "superpeer", func(o *Options) { o.IndexSize, o.Replacement = 2, replacement })
		w.teach("often", file{name: "x"})
		w.ask("ann-1", "often", 3, "hit x/0")
		w.teach("once", file{name: "y"})
		w.teach("new", file{name: "z"})
		w.ask("ann-1", "often", 3, want)
	}
}

func TestLocawareMatchesKeywordsAndRanksProviders(t *testing.T) {
	w := newWorld(t, "locaware", func(o *Options) {
		o.Inside, o.Near = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}, []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}
	})
	w.teach("river",
		file{name: "River_Song.ogg", provider: "203.0.113.1", hops: 1}, file{name: "River_Song.ogg", provider: "198.51.100.1", hops: 2},
		file{name: "River_Song.ogg", provider: "10.0.0.9", hops: 3}, file{name: "river-song,river-dance", provider: "203.0.113.2"})
	w.ask("ann-1", "song river", 3, "hit River_Song.ogg/3 River_Song.ogg/2 River_Song.ogg/1")
	w.ask("ann-1", "river", 3, "hit River_Song.ogg/3 River_Song.ogg/2 River_Song.ogg/1 river-song/0 river-dance/0")
	w.ask("ann-1", "dance", 3, "miss") // its hit holds another file too
}

func TestReachCutsABroaderAnswerDown(t *testing.T) {
	w := newWorld(t, "reach", nil)
	w.teach("song", file{name: "near", hops: 2}, file{name: "far", hops: 3})
	w.ask("ann-1", "song", 2, "hit near/2")
	w.ask("ann-1", "song", 1, "miss") // nothing is left, but only one query says so
	w.ask("ann-1", "song", 4, "miss")
	w.ask("ann-2", "song", 2, "miss")
	w.ask("ann-1", "river song", 2, "miss") // hits for fewer words are no answer
	person := query(99, "song", 2)
	person[18] = 0
	if got := w.send("ann-1", engine.Inside, person); got != "miss" {
		t.Errorf("a query that has come less far got %q", got)
	}
}

func TestReachExtendsSilenceToMoreKeywords(t *testing.T) {
	w := newWorld(t, "reach", nil)
	for _, text := range []string{"purple walrus", "the", "song"} {
		w.teach(text)
		w.ask("ann-1", text+" unconfirmed", 3, "miss")
		w.teach(text)
	}
	w.ask("ann-1", "walrus purple", 2, "hit")
	w.ask("ann-1", "river song", 3, "hit")
	w.ask("ann-1", "walrus tusk purple", 2, "miss")
	w.ask("ann-1", "walrus song purple", 2, "hit") // whichever word QRP spares, a silence stands
	w.ask("ann-1", "walrus song purple", 4, "miss")
	w.ask("ann-1", "walrus", 3, "miss")
	w.ask("ann-1", "the river", 3, "miss")
}
