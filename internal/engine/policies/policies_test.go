package policies

import (
	"crypto/md5"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A world is an engine under the safe profile, with inside servents ann and bob and
// any outside neighbors, which are numbered.
type world struct {
	t      testing.TB
	engine *engine.Engine
	links  map[string]*engine.Link
	now    time.Time
	muid   int
	pushed []string // links on which a Push was sent on
}

func newWorld(t testing.TB, name string, change func(*Options)) *world {
	o := Defaults()
	if change != nil {
		change(&o)
	}
	return worldOf(t, kit.Must(Setup(engine.Both, name, "safe", kit.Must(engine.Profile("safe")), o)).Config)
}

func worldOf(t testing.TB, c engine.Config) *world {
	return &world{t: t, engine: engine.New(c), links: map[string]*engine.Link{}, now: time.Unix(1e9, 0)}
}

// link returns one named as "ann-1", which it opens at first use. A neighbor's
// number is also its degree.
func (w *world) link(name string) *engine.Link {
	if w.links[name] == nil {
		n := name[4] - '0'
		w.links[name] = w.engine.Open([2]engine.Endpoint{
			{Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, name[0]}), 6346)},
			{Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, n}), 6346), Servent: gnutella.Servent{Degree: int(n)}},
		}, func(_ engine.Side, f gnutella.Frame) bool {
			if f.Type() == gnutella.TypePush {
				w.pushed = append(w.pushed, name)
			}
			return true
		})
	}
	return w.links[name]
}

type file struct {
	name     string
	provider string
	hops     uint8
	push     bool
}

func (f file) hit(muid int) gnutella.Frame {
	hit := gnutella.Hit{}
	hit.Provider, _ = netip.ParseAddrPort(f.provider + ":6346")
	if f.provider == "" {
		hit.ServentID = serventOf(f.name)
	}
	var results []gnutella.Result
	for name := range strings.SplitSeq(f.name, ",") {
		results = append(results, gnutella.Result{Name: []byte(name)})
	}
	payload := gnutella.AppendHit(nil, hit, results)
	if f.push {
		payload = slices.Insert(payload, len(payload)-16, []byte("GTKG\x02\x01\x01")...)
	}
	return gnutella.AppendFrame(nil, kit.MUID(muid), gnutella.TypeHit, 3, f.hops, payload)
}

func serventOf(name string) [16]byte { return md5.Sum([]byte(name)) }

// push asks for a file's provider from inside, and returns the other link that it is sent on.
func (w *world) push(link, name string) string {
	id := serventOf(name)
	w.pushed = nil
	w.send(link, engine.Inside, gnutella.AppendFrame(nil, kit.MUID(0), gnutella.TypePush, 5, 0, append(id[:], make([]byte, 10)...)))
	return strings.Join(w.pushed, " ")
}

// A reply is an outcome and the files served, as in "hit a/0 b/2" with their hops.
func (w *world) send(link string, from engine.Side, f gnutella.Frame) string {
	v := w.link(link).Handle(engine.Arrival{From: from, Frame: f, At: w.now}, nil)
	said := v.Outcome.String()
	for rest := v.Reply; len(rest) > 0; {
		var hit gnutella.Frame
		hit, rest = gnutella.CutFrame(rest)
		for r := range kit.Must(gnutella.ParseHit(hit.Payload())).Results {
			said += fmt.Sprintf(" %s/%d", r.Name, hit.Hops())
		}
	}
	return said
}

func query(muid int, text string, ttl uint8) gnutella.Frame {
	f := kit.Query(muid, text)
	f[17] = ttl
	return f
}

// ask sends a new query from inside.
func (w *world) ask(link, text string, ttl uint8, want string) {
	w.t.Helper()
	w.muid++
	w.again(link, text, ttl, want)
}

// again sends a copy of the last one.
func (w *world) again(link, text string, ttl uint8, want string) {
	w.t.Helper()
	if got := w.send(link, engine.Inside, query(w.muid, text, ttl)); got != want {
		w.t.Fatalf("%s asks %q: got %q, want %q", link, text, got, want)
	}
}

func (w *world) answer(link string, files ...file) {
	for _, f := range files {
		w.send(link, engine.Outside, f.hit(w.muid))
	}
}

func (w *world) teach(text string, files ...file) {
	w.t.Helper()
	w.ask("ann-1", text, 3, "miss")
	w.answer("ann-1", files...)
	w.wait(10 * time.Second)
}

func (w *world) wait(d time.Duration) {
	w.now = w.now.Add(d)
	w.engine.Advance(w.now)
}

var song = file{name: "river-song"}

// The conformance suite: what every policy does with its defaults.
var conformance = map[string]func(*world){
	"answers a repeat on one link": func(w *world) {
		w.teach("river song", song, file{name: "unrelated-name", hops: 1})
		w.ask("ann-1", "river song", 3, "hit river-song/0 unrelated-name/1")
		w.again("ann-1", "river song", 3, "duplicate")
	},
	"answers a repeat from outside": func(w *world) {
		w.send("ann-1", engine.Outside, query(1, "river song", 3))
		w.send("ann-1", engine.Inside, song.hit(1))
		w.wait(10 * time.Second)
		if got := w.send("ann-1", engine.Outside, query(2, "river song", 3)); got != "hit river-song/0" {
			w.t.Fatalf("got %q", got)
		}
	},
	"forwards another search": func(w *world) {
		w.teach("river song", song)
		w.ask("ann-1", "paper kite", 3, "miss")
		if got := w.send("ann-1", engine.Inside, gnutella.AppendFrame(nil, kit.MUID(9), gnutella.TypeQuery, 3, 1, []byte("\x80\x00river song\x00urn:sha1:AAAA"))); got != "miss" {
			w.t.Fatalf("a search by hash got %q", got)
		}
	},
	"keeps the two sides apart": func(w *world) {
		w.teach("river song", song)
		if got := w.send("ann-1", engine.Outside, query(9, "river song", 3)); got != "miss" {
			w.t.Fatalf("got %q", got)
		}
	},
	"lets a repeat join an answer that has not settled": func(w *world) {
		w.ask("ann-1", "river song", 3, "miss")
		w.answer("ann-1", song)
		w.ask("ann-1", "river song", 3, "joined river-song/0")
	},
	"serves confirmed silence": func(w *world) {
		w.teach("nothing")
		w.teach("nothing")
		w.ask("ann-1", "nothing", 3, "hit")
		w.ask("ann-2", "nothing", 3, "miss")
	},
	"lets an answer expire": func(w *world) {
		w.teach("river song", song)
		w.wait(5 * time.Minute)
		w.ask("ann-1", "river song", 3, "miss")
	},
	"forgets a neighbor that has left": func(w *world) {
		w.teach("river song", song)
		w.link("ann-1").Close(w.now)
		w.ask("ann-2", "river song", 3, "miss")
	},
	"withholds nothing": func(w *world) {
		for i := range 30 {
			w.ask(fmt.Sprint("ann-", 1+i%5), fmt.Sprint("text", i), 3, "miss")
		}
	},
}

func TestConformance(t *testing.T) {
	for _, name := range Names() {
		for rule, check := range conformance {
			t.Run(name+"/"+rule, func(t *testing.T) { check(newWorld(t, name, nil)) })
		}
	}
}

// Whatever happens, no policy makes the engine do what would get a servent banned.
func TestEveryPolicyIsSafeOnRealLinks(t *testing.T) {
	for _, name := range Names() {
		t.Run(name, func(t *testing.T) {
			rapid.Check(t, func(rt *rapid.T) {
				w := newWorld(t, name, func(o *Options) {
					o.IndexSize, o.Withhold = rapid.IntRange(1, 20).Draw(rt, "size"), rapid.Bool().Draw(rt, "withhold")
				})
				for muid := range 25 {
					text := rapid.SampledFrom([]string{"river", "song", "river song"}).Draw(rt, "text")
					ttl, asker := rapid.Uint8Range(1, 3).Draw(rt, "ttl"), rapid.SampledFrom([]string{"ann", "bob"}).Draw(rt, "asker")
					served := map[string]bool{}
					for _, n := range rapid.Permutation([]string{"1", "2", "3"}).Draw(rt, "order") {
						link := asker + "-" + n
						reply := strings.Fields(w.send(link, engine.Inside, query(muid, text, ttl)))
						for _, got := range reply[1:] {
							name, hops, _ := strings.Cut(got, "/")
							foreign := !strings.HasSuffix(name, n)
							if foreign && hops < "2" || served[name] {
								rt.Fatalf("%s was served %s, after %v", link, got, served)
							}
							if way := w.push(link, name); foreign && !strings.HasSuffix(way, name[len(name)-1:]) {
								rt.Fatalf("a Push for %s on %s went to %q", name, link, way)
							}
							served[name] = true
						}
						if reply[0] == "miss" || reply[0] == "rechecked" {
							w.send(link, engine.Outside, file{name: "river-song-" + n}.hit(muid))
							w.send(link, engine.Outside, file{name: "river-song-push-" + n, push: true}.hit(muid))
						}
					}
					w.wait(time.Duration(rapid.SampledFrom([]int{1, 10, 70}).Draw(rt, "wait")) * time.Second)
				}
			})
		})
	}
}
