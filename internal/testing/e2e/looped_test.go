//go:build linux

package e2e

import (
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/gwproxy/gwproxy/internal/live/servent"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// joinDirectly links two servents on loopback, with no gateway between them.
func joinDirectly(t *testing.T, a, b *servent.Servent) {
	l := kit.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}))
	defer l.Close()
	near, far := kit.Link(t, kit.Dial(t, l.Addr().String()), kit.Accept(t, l), false)
	a.Join(near.Link)
	b.Join(far.Link)
}

// An inside servent has three neighbors that are linked to each other, and a fourth provider is behind
// all of them. Which neighbor returns which hit depends on a race between the copies of each search.
func TestLoopedNetworkGetsEveryResultOnce(t *testing.T) {
	t.Parallel()
	const neighbors, searches = 3, 24
	n := kit.NewNetwork(t)
	g := run(t, n.Gateway, "--inside", kit.InsideNetworks, "--ports", "6346-6400", "--settle", shortSettle.String())

	inside, far := servent.New("inside"), servent.New("far", "river song far")
	all := []*servent.Servent{inside, far}
	want := []string{"far: river song far"}
	for i := range neighbors {
		name := fmt.Sprint("neighbor ", i)
		neighbor := servent.New(name, "river song "+name)
		l := n.Outside.Listen(t, fmt.Sprint(kit.OutsideIP, ":", 6346+i))
		near, outside := kit.Link(t, n.Inside.Dial(t, l.Addr().String()), kit.Accept(t, l), true)
		inside.Join(near.Link)
		neighbor.Join(outside.Link)
		for _, other := range all[1:] {
			joinDirectly(t, neighbor, other)
		}
		all = append(all, neighbor)
		want = append(want, name+": river song "+name)
	}
	for _, s := range all {
		t.Cleanup(s.Close)
	}

	for i := 1; i <= searches; i++ {
		inside.Search(kit.MUID(i), "river song", 4, 1)
		kit.Eventually(t, "the search has its results and has been decided", func() bool {
			c := g.stats().Runs[0].Cache
			return len(inside.Found(kit.MUID(i))) >= len(want) && c.Cacheable() == uint64(i*neighbors)
		})
	}
	// Any repeated hit that is still on its way has at most four links to cross.
	for range 4 {
		for _, s := range all {
			kit.Check(t, s.Sync(t.Context()))
		}
	}
	for i := 1; i <= searches; i++ {
		if got := inside.Found(kit.MUID(i)); !slices.Equal(got, want) {
			t.Errorf("search %d found %q", i, got)
		}
	}

	// The first search and the rechecks go out. All the copies of every other search are served.
	run := g.stats().Runs[0]
	wentOut := far.Queries()
	if wentOut > searches/4 || run.Cache.Hit < uint64((searches-wentOut)*neighbors) {
		t.Errorf("%d of %d searches went out, with %+v", wentOut, searches, run.Cache)
	}
}
