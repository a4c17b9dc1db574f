//go:build linux

package e2e

import (
	"bytes"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

const shortSettle = 300 * time.Millisecond

func TestBadFirstAnswerIsMendedAndReported(t *testing.T) {
	t.Parallel()
	g, far := relay(t, "--settle", shortSettle.String())
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
	inside.Teach(outside, "song", "one")
	kit.Eventually(t, "the answer has settled", func() bool {
		listing, _ := g.get("/api/cache")
		return strings.Contains(listing, `"state": "ready"`)
	})
	for muid := 2; muid <= 4; muid++ {
		inside.ExpectCached(outside, muid, "song", "one")
	}
	if got := g.stats().Runs[0].EstimatedRecall; got != nil {
		t.Errorf("estimates %v with no evidence", *got)
	}

	inside.Tell(outside, kit.Query(5, "song"))
	inside.Hear(kit.Hit(5, "one"))
	outside.Say(kit.Hit(5, "one"), kit.Hit(5, "two"))
	inside.Hear(kit.Hit(2, "two"), kit.Hit(3, "two"), kit.Hit(4, "two"), kit.Hit(5, "two"))
	inside.ExpectCached(outside, 6, "song", "one")
	inside.Hear(kit.Hit(6, "two"))

	// The last query has joined the new answer, and counts once that has settled.
	kit.Eventually(t, "all four cache hits are counted", func() bool { return g.stats().Runs[0].Cache.Hit == 4 })
	run := g.stats().Runs[0]
	if c := run.Checks; c.Rechecks != 1 || c.Disagreements != 1 || *run.EstimatedRecall > 0.9 {
		t.Errorf("estimates %v from %+v", *run.EstimatedRecall, c)
	}
	expectContains(t, g.metrics(), `gwproxy_estimated_recall{mode="forward",policy="gateway"} 0.`, `gwproxy_recall_target{mode="forward",policy="gateway"} 0.99`)
	expectContains(t, succeed(t, "status", "--admin", g.admin), "as the cache estimates it", stats.Percent(run.EstimatedRecall))
}

func TestRepeatOnAnotherLinkJoinsAndGoesOutIfCutShort(t *testing.T) {
	t.Parallel()
	g, far := relay(t)
	ann, annsEnd := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
	bob, bobsEnd := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
	ann.Teach(annsEnd, "song", "first")
	bob.ExpectCached(bobsEnd, 2, "song", "first")
	annsEnd.Tell(ann, kit.Hit(1, "second"))
	bob.Hear(kit.Hit(2, "second"))

	ann.Close()
	bobsEnd.Hear(kit.Query(2, "song"))
	bobsEnd.Say(kit.Hit(2, "first"), kit.Hit(2, "second"), kit.Hit(2, "third"))
	bob.Hear(kit.Hit(2, "third"))
}

func TestRepeatThatJoinedASilenceGoesOutByTheClock(t *testing.T) {
	t.Parallel()
	g, far := relay(t, "--settle", "1s")
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), false)
	inside.Say(kit.Query(1, "song"), kit.Query(2, "song"), kit.Ping(1))
	outside.Hear(kit.Query(1, "song"), kit.Ping(1), kit.Query(2, "song"))
	if run := g.stats().Runs[0]; run.Cache != (stats.Cache{Miss: 2}) || run.Queries.ToOutside != 2 {
		t.Errorf("counted as %+v", run)
	}
}

func TestPushForAnotherNeighborsHitFindsItsProvider(t *testing.T) {
	t.Parallel()
	g, far := relay(t, "--policy", "uic", "--mode", "reverse", "--settle", "0s")
	near, nearsAsker := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
	// From another address, since both announce the same port.
	second := kit.Must((&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}).Dial("tcp", g.listen))
	defer second.Close()
	kit.Check(t, second.SetDeadline(time.Now().Add(kit.Patience)))
	other, asker := kit.Link(t, second, kit.Accept(t, far), true)
	hit := kit.Hit(1, "a.ogg")
	provider := hit[len(hit)-16:]
	copy(provider, "a firewalled Bun")
	nearsAsker.Tell(near, kit.Query(1, "song"))
	near.Tell(nearsAsker, hit)

	asker.Say(kit.Query(2, "song"))
	if served := kit.Must(asker.Receive()); !bytes.Equal(served.Payload(), hit.Payload()) {
		t.Fatalf("served %x", served)
	}
	push := gnutella.AppendFrame(nil, kit.MUID(3), gnutella.TypePush, 5, 0, slices.Concat(provider, make([]byte, 10)))
	asker.Tell(other, push)
	near.Hear(push)
}

// recordedFrames returns all that one end of a recording's first connection sent of a type.
func recordedFrames(t *testing.T, name string, from gnutella.End, typ gnutella.Type) []gnutella.Frame {
	var stream []byte
	for _, s := range recordedConnections(t, name)[0] {
		if s.from == from {
			stream = append(stream, s.data...)
		}
	}
	_, frames := decodeStream(stream, from)
	return slices.DeleteFunc(frames, func(f gnutella.Frame) bool { return f.Type() != typ })
}

func TestRealOutOfBandQueriesAreAskedAndServedInBand(t *testing.T) {
	t.Parallel()
	queries := slices.DeleteFunc(recordedFrames(t, "gtkg-oob.pcap", gnutella.Client, gnutella.TypeQuery), func(f gnutella.Frame) bool {
		return !bytes.Contains(f, []byte("river song"))
	})
	g, far := relay(t, "--out-of-band", "cache", "--settle", "0s")
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
	hitFor := func(query gnutella.Frame) gnutella.Frame {
		return gnutella.AppendFrame(nil, query.MUID(), gnutella.TypeHit, 2, 1, kit.Hit(0, "river song.ogg").Payload())
	}
	inside.Say(queries[0])
	outside.Hear(gnutella.AppendFrame(nil, queries[0].MUID(), gnutella.TypeQuery, 4, 0, []byte("\xB9\x00river song\x00\xC3\x82PR@")))
	outside.Tell(inside, hitFor(queries[0]))
	inside.Say(queries[1], kit.Ping(1))
	outside.Hear(kit.Ping(1))
	inside.Hear(hitFor(queries[1]))

	// A capture lacks the hits that came by UDP, so those queries must teach a replay nothing.
	for flag, bypassed := range map[string]uint64{"pass": 3, "cache": 0} {
		run := decode[stats.Report](t, succeed(t, "replay", "--json", "--out-of-band", flag, kit.Path("testdata/gtkg-oob.pcap"))).Runs[0]
		if run.Bypassed["out_of_band"] != bypassed || run.Cache.Hit != 1 || *run.Recall != 1 {
			t.Errorf("%s: %+v", flag, run)
		}
	}
}

func TestRealQRPTableHasItsServentsWords(t *testing.T) {
	var r gnutella.QRPReader
	for _, f := range recordedFrames(t, "gtkg-oob.pcap", gnutella.Server, gnutella.TypeQRP) {
		r.Read(f.Payload())
	}
	if table := r.Table(); table.RulesOut([]byte("river song")) || table.RulesOut([]byte("meadow lark")) || !table.RulesOut([]byte("walrus")) {
		t.Errorf("read a table of %d bytes", len(table))
	}
}
