// Package policytest holds a policy to what gwproxy expects of one, on the real engine:
//
//	func TestPolicy(t *testing.T) { policytest.Run(t, func() policy.Policy { return mine{} }) }
package policytest

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/testing/world"
	"github.com/gwproxy/gwproxy/policy"
)

// Run is the whole conformance suite: [Safe] and [Caches].
func Run(t *testing.T, build func() policy.Policy) {
	t.Run("safe", func(t *testing.T) { Safe(t, build) })
	t.Run("caches", func(t *testing.T) { Caches(t, build) })
}

// Caches checks that a policy answers repeats of short searches, in both directions, and
// forwards all else at once. One that withholds or holds queries by design need not pass.
func Caches(t *testing.T, build func() policy.Policy) {
	for _, rule := range slices.Sorted(maps.Keys(caching)) {
		t.Run(rule, func(t *testing.T) { caching[rule](newWorld(t, build)) })
	}
}

// Safe plays seeded traffic, and checks what must hold for any policy. It does not panic, and
// decides the same given the same. It serves only hits that a neighbor has sent, none twice, and
// none in a way that would get a servent banned or a download lost.
func Safe(t testing.TB, build func() policy.Policy) {
	t.Helper()
	const seeds = 40
	for seed := range uint64(seeds) {
		if first := play(t, build, seed); !slices.Equal(first, play(t, build, seed)) {
			t.Fatalf("seed %d: the same traffic was decided in two ways; a policy may use neither the clock nor chance", seed)
		}
	}
}

func newWorld(t testing.TB, build func() policy.Policy) *world.World {
	rules, _ := engine.Profile("safe") // it exists
	return world.New(t, engine.Config{Mode: engine.Both, Rules: rules, Policy: build(), Panicked: func(err error) { t.Error(err) }})
}

// A trial is one seed's traffic, and its transcript.
type trial struct {
	*world.World
	seed   uint64
	said   []string
	served map[string]bool // for the latest search
}

func play(t testing.TB, build func() policy.Policy, seed uint64) []string {
	r, random := trial{World: newWorld(t, build), seed: seed}, rand.New(rand.NewPCG(seed, 0))
	draw := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	for r.MUID = range 25 {
		asker, text, ttl := draw("ann", "bob"), draw("river", "song", "river song"), uint8(1+random.IntN(3))
		r.served = map[string]bool{}
		for _, n := range random.Perm(3) {
			link := fmt.Sprint(asker, "-", n+1)
			reply := strings.Fields(r.Send(link, engine.Inside, world.Query(r.MUID, text, ttl)))
			if r.said = append(r.said, reply...); reply[0] == "miss" || reply[0] == "rechecked" {
				r.answer(link, r.MUID)
			}
			r.check(link, reply[1:])
		}
		r.readMail()
		for waited := time.Duration(0); r.Engine.Holding(); waited += time.Second {
			if r.Wait(time.Second); waited > policy.MaxHold {
				t.Fatalf("seed %d: a query is held for ever", seed)
			}
			r.readMail()
		}
		r.Wait([]time.Duration{time.Second, 10 * time.Second, 70 * time.Second}[random.IntN(3)])
		r.readMail()
	}
	return r.said
}

// answer sends a neighbor's two files, whose names end in its number.
func (r *trial) answer(link string, muid int) {
	n := link[len(link)-1:]
	r.Send(link, engine.Outside, world.File{Name: "river-song-" + n}.Hit(muid))
	r.Send(link, engine.Outside, world.File{Name: "river-song-push-" + n, Push: true}.Hit(muid))
}

// readMail answers the latest search's copies that go out late, and checks the hits that it gets late.
func (r *trial) readMail() {
	for len(r.Mail) > 0 {
		letter := r.Mail[0]
		if r.Mail = r.Mail[1:]; letter.Frame.MUID() != world.MUID(r.MUID) {
			continue
		}
		if r.said = append(r.said, letter.Link); letter.Frame.Type() == gnutella.TypeQuery {
			r.answer(letter.Link, r.MUID)
		} else {
			r.check(letter.Link, world.Files(letter.Frame))
		}
	}
}

func (r *trial) check(link string, files []string) {
	for _, file := range files {
		name, hops, _ := strings.Cut(file, "/")
		if !strings.HasPrefix(name, "river-song-") {
			r.T.Fatalf("seed %d: %s was served %q, which no neighbor has sent", r.seed, link, name)
		}
		origin := name[len(name)-1:]
		switch foreign := !strings.HasSuffix(link, origin); {
		case r.served[name]:
			r.T.Fatalf("seed %d: %s was served %s a second time", r.seed, link, name)
		case foreign && (hops == "0" || hops == "1"):
			r.T.Fatalf("seed %d: %s was served another neighbor's %s at %s hops", r.seed, link, name, hops)
		case foreign && !strings.HasSuffix(r.Push(link, name), origin):
			r.T.Fatalf("seed %d: a Push for %s on %s does not reach its neighbor", r.seed, name, link)
		}
		r.served[name] = true
	}
}
