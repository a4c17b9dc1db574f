//go:build !race

package sim

import (
	"bytes"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/policy"
)

// A heavy gateway is the real engine, fed real frames, under the paper profile.
type heavy struct {
	*engine.Engine
	now      *time.Time
	links    map[[2]cachetable.Neighbor]*engine.Link
	released []released
	waited   time.Duration // for held queries, by which its clock is ahead
	cacheOff bool
}

type released struct {
	to  cachetable.Neighbor
	ttl uint8
}

func newHeavy(p policy.Policy, hits int, now *time.Time) gateway {
	rules := kit.Must(engine.Profile("paper"))
	rules.SetLifetime(1000 * time.Hour)
	rules.Hits, rules.Misses = max(hits, 1), 1000
	return &heavy{
		Engine: engine.New(engine.Config{Mode: engine.Forward, Rules: rules, Policy: p}),
		now:    now, links: map[[2]cachetable.Neighbor]*engine.Link{}, cacheOff: hits == 0,
	}
}

func (g *heavy) time() time.Time { return g.now.Add(g.waited) }

func (g *heavy) linkOf(servent, neighbor *policy.Peer) *engine.Link {
	pair := [2]cachetable.Neighbor{servent.ID, neighbor.ID}
	if g.links[pair] == nil {
		ends := [2]engine.Endpoint{{Addr: servent.ID.Addr, Servent: servent.Servent}, {Addr: neighbor.ID.Addr, Servent: neighbor.Servent}}
		g.links[pair] = g.Open(ends, func(_ engine.Side, f gnutella.Frame) bool {
			if f.Type() == gnutella.TypeQuery {
				g.released = append(g.released, released{pair[1], f.TTL()})
			}
			return true
		})
	}
	return g.links[pair]
}

func (g *heavy) link(servent, neighbor *policy.Peer) { g.linkOf(servent, neighbor) }

func (g *heavy) unlink(servent, neighbor *policy.Peer) { g.linkOf(servent, neighbor).Close(g.time()) }

func (g *heavy) relay(q query, servent, from *policy.Peer, to []*policy.Peer, send func(int, uint8)) (served [][]byte) {
	// The papers keep no silence.
	g.Purge(g.time(), func(l engine.Listed) bool { return len(l.Hits) == 0 || g.cacheOff })
	f := gnutella.AppendFrame(nil, q.muid, gnutella.TypeQuery, q.ttl, q.hops, gnutella.Query{Flags: [2]byte(plainFlags), Text: q.text}.Append(nil))
	if from != nil {
		g.linkOf(servent, from).Handle(engine.Arrival{From: engine.Outside, Frame: f, At: g.time()}, nil)
	}
	for at, neighbor := range to {
		if neighbor == from {
			continue
		}
		v := g.linkOf(servent, neighbor).Handle(engine.Arrival{From: engine.Inside, Frame: f, At: g.time()}, nil)
		for rest := v.Reply; len(rest) > 0; {
			var hit gnutella.Frame
			hit, rest = gnutella.CutFrame(rest)
			served = append(served, bytes.Clone(hit.Payload()))
		}
		if v.Forward != nil {
			send(at, v.Forward.TTL())
		}
	}
	for g.Holding() {
		g.waited, g.released = g.waited+engine.AdvanceEvery, nil
		g.Advance(g.time())
		for _, r := range g.released {
			send(slices.IndexFunc(to, func(p *policy.Peer) bool { return p.ID == r.to }), r.ttl)
		}
	}
	return served
}

func (g *heavy) hear(q query, servent, neighbor *policy.Peer, hit []byte) {
	f := gnutella.AppendFrame(nil, q.muid, gnutella.TypeHit, 7, 1, hit)
	g.linkOf(servent, neighbor).Handle(engine.Arrival{From: engine.Outside, Frame: f, At: g.time()}, nil)
}

func (g *heavy) keep(key cachetable.Key, hit []byte) {
	g.Import([]engine.Shared{{Key: key, Hits: []cachetable.Hit{{Payload: hit, Hops: 1}}, Captured: g.time()}}, g.time())
}

func TestSlowLightDriverAgreesWithTheEngine(t *testing.T) {
	// Once a cache is full, the two evict in slightly different orders, since the engine makes an
	// entry at the query and not at its first hit.
	for name, c := range map[string]struct {
		experiment string
		changes    map[string]float64
		tolerance  float64
	}{
		"dicas":                {"dicas", map[string]float64{"peers": 50, "searches": 300, "files": 300, "cache": 1000}, 0},
		"dicas, full caches":   {"dicas", map[string]float64{"peers": 50, "searches": 300, "files": 300, "cache": 10}, 0.05},
		"locaware":             {"locaware", map[string]float64{"peers": 80, "searches": 800, "files": 300, "cache": 1000}, 0},
		"locaware, full cache": {"locaware", map[string]float64{"peers": 80, "searches": 800, "files": 300, "cache": 20}, 0.05},
		"superpeer":            {"superpeer", map[string]float64{"peers": 30, "phases": 1000, "super-peers": 8, "list": 3, "files": 200, "file-cache": 15}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			e, r := prepare(c.experiment, 1, c.changes)
			light := figures(t, e, r)
			e, r = prepare(c.experiment, 1, c.changes)
			r.drive = newHeavy
			heavy := figures(t, e, r)
			if len(heavy) == 0 || len(heavy) != len(light) {
				t.Fatalf("the engine gives %d figures, and the light driver %d", len(heavy), len(light))
			}
			for figure, want := range heavy {
				if got := light[figure]; !within(got, want, c.tolerance) {
					t.Errorf("%s is %v, and with the engine %v", figure, got, want)
				}
			}
		})
	}
}

// within reports whether got differs from want by at most a share of want. It is false for NaN.
func within(got, want, share float64) bool {
	return math.Abs(got-want) <= share*math.Abs(want)
}
