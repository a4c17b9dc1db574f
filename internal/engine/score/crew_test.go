package score

import (
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

type fed interface {
	Received(engine.Side, int)
	Piece(engine.Side, gnutella.Piece, time.Time)
	Flush(engine.Side)
	Hangup(engine.Side, time.Time)
}

// feed has a servent relay searches among three neighbors, for more steps than all the batches
// hold and for longer than a search is remembered.
func feed(open func([2]engine.Endpoint) fed) (end time.Time) {
	link := func(n int) fed {
		servent := gnutella.Servent{Deflate: n == 0}
		return open([2]engine.Endpoint{
			{Addr: netip.MustParseAddrPort("10.0.0.1:6346"), Servent: servent},
			{Addr: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), uint16(n+1)), Servent: servent},
		})
	}
	links, random, now := []fed{link(0), link(1), link(2)}, rand.New(rand.NewPCG(1, 1)), time.Unix(1e9, 0)
	cross := func(n int, from engine.Side, f gnutella.Frame) {
		now = now.Add(40 * time.Millisecond)
		links[n%3].Received(from, len(f))
		links[n%3].Piece(from, gnutella.Piece{Bytes: f, First: true, Last: true}, now)
		links[n%3].Flush(from)
		clear(f) // it was only lent
	}
	for muid := range batches * batchSteps / 10 {
		n, text := random.IntN(3), string(rune('a'+random.IntN(26)))
		cross(n, engine.Outside, kit.Query(muid, text))
		for _, onward := range []int{n + 1, n + 2} {
			query := kit.Query(muid, text)
			cross(onward, engine.Inside, gnutella.AppendFrame(nil, query.MUID(), query.Type(), 2, 2, query.Payload()))
		}
		if text < "k" {
			cross(n+1, engine.Outside, kit.Hit(muid, text))
			cross(n, engine.Inside, kit.Hit(muid, text))
		}
		if muid%2000 == 1000 {
			links[n].Hangup(engine.Inside, now)
			links[n].Hangup(engine.Outside, now)
			links[n] = link(n)
		}
	}
	return now
}

func TestCrewScoresAsOneScorerDoes(t *testing.T) {
	defer goleak.VerifyNone(t)
	setups := func() (all []stats.Setup) {
		for mode, name := range []string{engine.Forward: "superpeer", engine.Reverse: "gateway", engine.Both: "reach"} {
			if name != "" {
				all = append(all, kit.Must(policies.Setup(engine.Mode(mode), name, "safe", kit.Must(engine.Profile("safe")), policies.Defaults())))
			}
		}
		return all
	}
	one, crew := NewMetered(setups()), NewCrew(setups())
	end := feed(func(ends [2]engine.Endpoint) fed { return one.Open(ends) })
	crew.Work(func() { feed(func(ends [2]engine.Endpoint) fed { return crew.Open(ends) }) })
	got := crew.Runs(end)
	for i, want := range one.Runs(end) {
		if want.Cache.Hit == 0 || !reflect.DeepEqual(got[i], want) {
			t.Errorf("got %+v\nwant %+v", got[i], want)
		}
	}
}
