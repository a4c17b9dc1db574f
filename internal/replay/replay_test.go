package replay

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
	"github.com/gwproxy/gwproxy/internal/replay/reassembly"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func setups(profile string, modes ...string) (all []stats.Setup) {
	for _, mode := range modes {
		all = append(all, kit.Must(policies.Setup(kit.Must(engine.ParseMode(mode)), policies.Default, profile, kit.Must(engine.Profile(profile)), policies.Defaults())))
	}
	return all
}

func recording(t *testing.T, name string) (segments []capture.Segment) {
	source := capture.Source{Names: []string{kit.Path("testdata/" + name)}}
	kit.Check(t, source.Read(func(s *capture.Segment) {
		segments = append(segments, *s)
		segments[len(segments)-1].Payload = bytes.Clone(s.Payload)
	}))
	return segments
}

func replayWith(t *testing.T, o Options, files ...[]byte) (Result, error) {
	source, dir := &capture.Source{}, t.TempDir()
	for i, file := range files {
		source.Names = append(source.Names, filepath.Join(dir, fmt.Sprint("dump", i)))
		kit.Check(t, os.WriteFile(source.Names[i], file, 0o600))
	}
	return Run(source, o)
}

func replayed(t *testing.T, files ...[]byte) Result {
	t.Helper()
	r, err := replayWith(t, Options{Setups: setups("safe", "forward", "reverse", "both")}, files...)
	kit.Check(t, err)
	return r
}

// A tape is a capture in the making.
type tape struct {
	segments []capture.Segment
	elapsed  time.Duration
}

type conversation struct {
	*tape
	ends [2]netip.AddrPort
	seq  [2]uint32
}

func newConversation(client, server string, on *tape) *conversation {
	c := &conversation{tape: on, ends: [2]netip.AddrPort{netip.MustParseAddrPort(client), netip.MustParseAddrPort(server)}}
	c.seq = [2]uint32{uint32(len(on.segments)) << 12, 7}
	c.packet(0, capture.Segment{SYN: true})
	c.packet(1, capture.Segment{SYN: true, ACK: true})
	c.say(0, []byte("GNUTELLA CONNECT/0.6\r\nX-Ultrapeer: True\r\nListen-IP: 10.0.0.1:6346\r\n\r\n"))
	c.say(1, []byte("GNUTELLA/0.6 200 OK\r\nX-Ultrapeer: True\r\n\r\n"))
	c.say(0, []byte("GNUTELLA/0.6 200 OK\r\n\r\n"))
	return c
}

func (c *conversation) packet(from int, s capture.Segment) {
	c.elapsed += time.Millisecond
	s.Time, s.Src, s.Dst, s.Seq, s.Ack = time.Unix(1e9, 0).Add(c.elapsed), c.ends[from], c.ends[1-from], c.seq[from], c.seq[1-from]
	if c.seq[from] += uint32(len(s.Payload)); s.SYN || s.FIN {
		c.seq[from]++
	}
	c.segments = append(c.segments, s)
}

func (c *conversation) say(from int, p []byte) {
	c.packet(from, capture.Segment{ACK: true, Payload: p})
}

func relayed(f gnutella.Frame) gnutella.Frame {
	return gnutella.AppendFrame(nil, f.MUID(), f.Type(), f.TTL()-1, f.Hops()+1, f.Payload())
}

func TestCountsEqualAnIndependentDecoders(t *testing.T) {
	var expected map[string]struct {
		Inside      netip.Prefix
		Connections map[string]uint64
		Frames      stats.Directions
	}
	kit.Check(t, json.Unmarshal(kit.Must(os.ReadFile(kit.Path("testdata/expected.json"))), &expected))
	for name, want := range expected {
		path := kit.Path("testdata/" + name)
		if name == "wild-2022.pcap" {
			path = filepath.Join(cmp.Or(os.Getenv("GWPROXY_CAPTURES"), kit.Path("../shared/captures")), name)
			if _, err := os.Stat(path); err != nil {
				t.Logf("%s holds other people's addresses and is not bundled: to add it, set GWPROXY_CAPTURES to its folder", name)
				continue
			}
		}
		t.Run(name, func(t *testing.T) {
			got := replayed(t, kit.Must(os.ReadFile(path)))
			for protocol, n := range want.Connections {
				if got.Connections.ByName()[protocol] != n {
					t.Errorf("connections: %+v", got.Connections)
				}
			}
			if got.Frames != want.Frames || !slices.Equal(got.Capture.Inside, []netip.Prefix{want.Inside}) {
				t.Errorf("frames %+v, inside %v", got.Frames, got.Capture.Inside)
			}
		})
	}
}

func TestRecordingsSaveNoLessThanCopyByCopy(t *testing.T) {
	// These are the bytes of frames that forward mode saved while the engine decided each copy alone.
	for file, before := range map[string]int64{
		"bun-plain.pcap": 16_868, "gtkg-deflate.pcap": 14_079, "gtkg-leaf-throttled.pcap": 591, "gtkg-oob.pcap": 528, "mixed-mesh.pcap": 141_383,
	} {
		run := kit.Must(replayWith(t, Options{Setups: setups("safe", "forward")}, kit.Must(os.ReadFile(kit.Path("testdata/"+file))))).Runs[0]
		if run.WANBytesSaved < before || *run.Recall < 0.99 {
			t.Errorf("%s: %d bytes saved, at a recall of %v", file, run.WANBytesSaved, *run.Recall)
		}
	}
}

func TestRandomAnswersToBroadSearchesAreNotTakenForSpam(t *testing.T) {
	caches := setups("safe", "forward", "forward")
	caches[1].Config.Rules.Without = engine.RoutineRechecks
	runs := kit.Must(replayWith(t, Options{Setups: caches}, kit.Must(os.ReadFile(kit.Path("testdata/gtkg-random-fifty.pcap"))))).Runs
	if run := runs[0]; len(run.Distrusted) > 0 || run.Cache.Hit < 250 || *run.Recall < 0.8 {
		t.Errorf("distrusts %v, with %+v and a recall of %v", run.Distrusted, run.Cache, *run.Recall)
	}
	t.Logf("recall is %.3f, and %.3f without routine rechecks", *runs[0].Recall, *runs[1].Recall)
	if *runs[1].Recall > 0.5 {
		t.Error("routine rechecks gain little")
	}
}

func TestSafeKeepsWhatThePapersReverseKeyLoses(t *testing.T) {
	mesh := pcap(recording(t, "mixed-mesh.pcap"))
	// A rough model that decides copy by copy, made apart from this code, gave these.
	model := []struct{ hits, recall float64 }{{373, 1}, {223, 0.73}, {265, 1}, {132, 1}}
	modelled := setups("safe", "forward", "reverse")
	for i := range modelled {
		rules := &modelled[i].Config.Rules
		rules.Join = false
		rules.Rechecks = false
	}
	for _, run := range replayed(t, mesh).Runs[:2] {
		if *run.Recall < 0.99 || *run.EstimatedRecall < 0.99 || run.Checks.Joined == 0 || run.Checks.Rechecks == 0 {
			t.Errorf("%v: recall %v, estimated at %v, with %+v", run.Label, *run.Recall, *run.EstimatedRecall, run.Checks)
		}
	}
	r := kit.Must(replayWith(t, Options{Setups: append(setups("paper", "forward", "reverse"), modelled...)}, mesh))
	for i, run := range r.Runs {
		// Under the safe profile, relayed searches also share answers across their hops, which the model does not.
		excess := float64(run.Cache.Hit)/model[i].hits - 1
		mostExcess := map[string]float64{"paper": 0.05, "safe": 0.15}[run.Profile]
		if excess < -0.05 || excess > mostExcess || math.Abs(*run.Recall-model[i].recall) > 0.01 {
			t.Errorf("%v: %d cache hits, recall %v", run.Label, run.Cache.Hit, *run.Recall)
		}
	}
	for _, run := range replayed(t, pcap(recording(t, "gtkg-leaf-throttled.pcap"))).Runs {
		if *run.Recall != 1 || run.Cache.Hit == 0 {
			t.Errorf("throttled leaf, %v: %d cache hits, recall %v", run.Label, run.Cache.Hit, *run.Recall)
		}
	}
}

// twoNeighbors is an inside servent between east, which asks, and west.
func twoNeighbors() (east, west *conversation, search func(muid int, files ...string)) {
	on := new(tape)
	east, west = newConversation("10.0.0.1:1", "192.0.2.1:6346", on), newConversation("10.0.0.1:2", "192.0.2.2:6346", on)
	return east, west, func(muid int, files ...string) {
		east.say(1, kit.Query(muid, "song"))
		west.say(0, relayed(kit.Query(muid, "song")))
		for _, file := range files {
			west.say(1, kit.Hit(muid, file))
			east.say(0, relayed(kit.Hit(muid, file)))
		}
		on.elapsed += time.Minute
	}
}

func TestReplayIsCausal(t *testing.T) {
	east, _, search := twoNeighbors()
	search(1, "a", "b")
	search(2, "a", "c", "d")
	r := replayed(t, pcap(east.segments))
	query, hit := int64(len(kit.Query(1, "song"))), int64(len(kit.Hit(1, "a")))
	for i, want := range []struct {
		queries, hits stats.Flow
		lookups       uint64
	}{
		// Forward: the two served hits replace the three real ones, out to east.
		{stats.Flow{FromOutside: 2, ToInside: 2, FromInside: 2, ToOutside: 1}, stats.Flow{FromOutside: 2, ToInside: 4, FromInside: 4, ToOutside: 4}, 2},
		// Reverse: the servent never gets the repeat, so it relays nothing.
		{stats.Flow{FromOutside: 2, ToInside: 1, FromInside: 1, ToOutside: 1}, stats.Flow{FromOutside: 2, ToInside: 2, FromInside: 2, ToOutside: 4}, 2},
		// Both: nor does the forward cache see the copy that was never sent.
		{stats.Flow{FromOutside: 2, ToInside: 1, FromInside: 1, ToOutside: 1}, stats.Flow{FromOutside: 2, ToInside: 2, FromInside: 2, ToOutside: 4}, 3},
	} {
		run := r.Runs[i]
		if run.Queries != want.queries || run.Hits != want.hits || run.Cache.Cacheable() != want.lookups || run.WANBytesSaved != query+4*hit {
			t.Errorf("%s: %+v", run.Mode, run)
		}
		if i < 2 && (*run.Recall != 3.0/5 || *run.Precision != 3.0/4) {
			t.Errorf("%s: recall %v, precision %v", run.Mode, *run.Recall, *run.Precision)
		}
	}
}

func TestCopyThatTheRealServentDroppedTeachesNothing(t *testing.T) {
	east, west, search := twoNeighbors()
	search(1, "a")
	for muid := 2; muid < 6; muid++ {
		search(muid, "a")
		west.say(1, kit.Query(muid, "song")) // by another path; it draws nothing
	}
	if run := replayed(t, pcap(east.segments)).Runs[1]; run.Cache.Hit+run.Checks.Rechecks != 4 {
		t.Errorf("west was served a silence that it never really met: %+v", run)
	}
}

// The first query is throttled. The second joins it, and goes out as the next witness, long
// after its hits really crossed.
func TestQueryThatGoesOutLateStillGetsItsHits(t *testing.T) {
	east, west, search := twoNeighbors()
	east.say(1, kit.Query(1, "song"))
	west.say(0, relayed(kit.Query(1, "song")))
	search(2, "a", "b")
	east.say(1, kit.Ping(1))
	search(3, "a", "b")
	for _, run := range replayed(t, pcap(east.segments)).Runs[:2] {
		if run.Checks.Released != 1 || run.Cache != (stats.Cache{Hit: 1, Miss: 2}) || *run.Recall != 1 || run.Hits.FromOutside != 2 || run.Hits.ToOutside != 4 {
			t.Errorf("%s: %+v", run.Mode, run)
		}
	}
}

func TestLifetimeRunsOnCaptureTime(t *testing.T) {
	east, _, search := twoNeighbors()
	search(1, "a")
	east.elapsed += time.Hour
	search(2, "a")
	if got := replayed(t, pcap(east.segments)).Runs[0].Cache; got.Miss != 2 {
		t.Errorf("got %+v", got)
	}
}

func TestOffloadedSegments(t *testing.T) {
	c := newConversation("10.0.0.1:1", "192.0.2.1:6346", new(tape))
	c.say(0, bytes.Repeat(kit.Ping(1), 3044)) // 70,012 bytes
	c.say(0, kit.Ping(2))
	for _, segments := range [][]capture.Segment{c.segments, readdressed(c.segments, toIPv6)} {
		if r := replayed(t, pcap(segments)); r.Frames.Outbound.Ping != 3045 {
			t.Errorf("got %+v", r)
		}
	}
}

func TestPortReuse(t *testing.T) {
	on := new(tape)
	for i := range 3 {
		c := newConversation("10.0.0.1:1", "192.0.2.1:6346", on)
		c.say(0, kit.Ping(1))
		if i == 0 { // the second ends unseen
			c.packet(0, capture.Segment{ACK: true, FIN: true})
			c.packet(1, capture.Segment{RST: true})
		}
	}
	if r := replayed(t, pcap(on.segments)); r.Connections != (stats.Connections{Gnutella: 3}) || r.Frames.Outbound.Ping != 3 {
		t.Errorf("got %+v", r)
	}
}

func TestTooManyLinksAreReported(t *testing.T) {
	on := new(tape)
	for port := range reassembly.MaxFollowed + 3 {
		newConversation(fmt.Sprint("10.0.0.1:", port+1), "192.0.2.1:6346", on)
	}
	if r := replayed(t, pcap(on.segments)); r.Capture.Crowded != 6 {
		t.Errorf("got %+v", r.Capture)
	}
}

func TestFileCutAtEveryOffset(t *testing.T) {
	c := newConversation("10.0.0.1:1", "192.0.2.1:6346", new(tape))
	c.say(0, kit.Ping(1))
	c.say(0, kit.Ping(2))
	for name, write := range map[string]func([]capture.Segment) []byte{
		"pcap":   pcap,
		"pcapng": func(s []capture.Segment) []byte { return pcapng(le, s, rawIP) },
	} {
		file, whole := write(c.segments), map[int]bool{}
		for n := range c.segments {
			whole[len(write(c.segments[:n]))] = true
		}
		for n := 4; n < len(file); n++ {
			source := &capture.Source{Names: []string{capture.Stdin}, Stdin: bytes.NewReader(file[:n])}
			r, err := Run(source, Options{Setups: setups("safe", "forward")})
			warned := len(r.Capture.Warnings) == 1 && strings.Contains(r.Capture.Warnings[0], "cut short")
			inHeaders := n < len(write(nil))
			if err != nil || !inHeaders && warned == whole[n] || (r.Frames.Outbound.Ping == 1) != (n >= len(write(c.segments[:6]))) {
				t.Fatalf("%s cut at %d: %+v, %v", name, n, r, err)
			}
		}
	}
	gz := zipped(pcap(recording(t, "mixed-mesh.pcap")))
	if r := replayed(t, gz[:len(gz)/2]); r.Frames.Outbound.Query < 100 || len(r.Capture.Warnings) != 1 {
		t.Errorf("gzip: %+v", r)
	}
}

func TestUnreadableFilesNameTheCause(t *testing.T) {
	mesh := recording(t, "mixed-mesh.pcap")
	for want, file := range map[string][]byte{
		"snap length of 96 bytes": pcapForm{order: le, link: ethernet, snap: 96}.write(mesh),
		"snap length of 40 bytes": pcapForm{order: le, link: ethernet, snap: 40}.write(mesh),
		"link type 127 (radiotap": pcapForm{order: be, link: framing{id: 127}}.write(mesh),
		"link type 257":           pcapng(le, mesh, framing{id: 257}),
		"not a pcap or pcapng":    []byte("12:00:00 IP 10.0.0.1 > 10.0.0.2"),
		"compressed with zstd":    []byte("\x28\xB5\x2F\xFD..."),
		"tar or zip archive":      append(make([]byte, 257), "ustar  "...),
		"dictionary of over":      []byte("\xFD7zXZ\x00\x00\x04....\x02\x00\x21\x01\x28"),
		"empty":                   nil,
	} {
		if _, err := replayWith(t, Options{}, file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	huge := slices.Concat(pcapng(le, mesh[:100], rawIP), words(le, 6, 0xFFFFFFF0, 0))
	for want, file := range map[string][]byte{
		"snap length of 1000 bytes": pcapForm{order: le, link: ethernet, snap: 1000}.write(mesh),
		"is damaged":                huge,
	} {
		if r := replayed(t, file); !strings.Contains(fmt.Sprint(r.Capture.Warnings), want) {
			t.Errorf("got %q, want %q", r.Capture.Warnings, want)
		}
	}
}

func TestInsideIsInferred(t *testing.T) {
	for want, links := range map[string][][2]string{
		"[192.168.1.0/24]":          {{"192.0.2.1:1", "192.168.1.5:6346"}},
		"[10.0.0.0/24 10.0.1.0/24]": {{"10.0.0.5:1", "10.0.9.9:1"}, {"10.0.0.5:2", "192.0.2.1:1"}, {"10.0.1.5:1", "192.0.2.1:1"}},
		"[198.51.100.0/24]":         {{"192.0.2.1:1", "198.51.100.7:1"}, {"198.51.100.7:2", "203.0.113.1:1"}},
		"[10.0.0.5/32]":             {{"10.0.0.5:1", "10.0.0.6:1"}},
		"[]":                        {{"127.0.0.1:1", "127.0.0.1:2"}},
	} {
		on := new(tape)
		for _, ends := range links {
			newConversation(ends[0], ends[1], on)
		}
		if r := replayed(t, pcap(on.segments)); fmt.Sprint(r.Capture.Inside) != want || r.Connections.Gnutella == 0 {
			t.Errorf("%v: got %+v, want %s", links, r.Capture, want)
		}
	}
}

func TestCurvesPassThroughTheRunItself(t *testing.T) {
	fresh := func() []stats.Setup { return setups("safe", "forward", "reverse") }
	in := NewInsight(fresh)
	r := kit.Must(replayWith(t, Options{Setups: fresh(), Insight: in}, pcap(recording(t, "mixed-mesh.pcap"))))
	for i, run := range r.Runs {
		want := 1 - *run.Cache.MissRatio()
		for x, points := range map[float64][]Point{256 << 20: in.BySize[i].Points, 300: in.ByLifetime[i].Points} {
			at := slices.IndexFunc(points, func(p Point) bool { return p.X == x })
			if math.Abs(points[at].HitRatio-want) > 1e-9 || points[0].HitRatio > want*3/4 {
				t.Errorf("%s has hit ratio %v, but the curve is %v", run.Mode, want, points)
			}
		}
	}
	if last := in.Timeline[len(in.Timeline)-1]; last.Cache[0] != r.Runs[0].Cache || in.Popular[0].Text != "river song" {
		t.Errorf("timeline ends at %+v; most popular %+v", last, in.Popular[0])
	}
}

func TestSampledCurvesEstimateTheWhole(t *testing.T) {
	t.Parallel()
	c := newConversation("10.0.0.1:1", "192.0.2.1:6346", new(tape))
	for muid := range 40_000 {
		c.elapsed += time.Millisecond
		c.say(0, kit.Query(muid, fmt.Sprint("song ", muid%8000)))
		c.say(1, kit.Hit(muid, "a"))
	}
	fresh := func() []stats.Setup { return setups("safe", "forward") }
	in := NewInsight(fresh)
	r := kit.Must(replayWith(t, Options{Setups: fresh(), Insight: in}, pcap(c.segments)))
	points := in.BySize[0].Points
	if got, want := points[len(points)-1].HitRatio, 1-*r.Runs[0].Cache.MissRatio(); in.Sampled == 1 || math.Abs(got-want) > 0.02 || points[0].HitRatio > 0.05 {
		t.Errorf("one in %d gives %v; the whole, %v", in.Sampled, points, want)
	}
}
