package replay

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
	"github.com/gwproxy/gwproxy/internal/replay/reassembly"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

func TestFinderYieldsEveryWholeFrameFromAnyByte(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		chatter := kit.NewChatter(rapid.Uint64().Draw(t, "seed"))
		var want [][]byte
		for _, kind := range rapid.SliceOfN(rapid.IntRange(0, 2), 8, 20).Draw(t, "frames") {
			want = append(want, []gnutella.Frame{chatter.Query(), chatter.Hit(), gnutella.AppendFrame(nil, chatter.Query().MUID(), gnutella.TypePing, 1, 0, nil)}[kind])
		}
		stream := slices.Concat(want...)
		stream, want = stream[rapid.IntRange(1, len(want[0])).Draw(t, "start"):], want[1:]
		var got [][]byte
		f := finder{visit: func(f gnutella.Frame) { got = append(got, bytes.Clone(f)) }, lost: func() { t.Fatal("lost its step") }}
		for segment := range slices.Chunk(stream, rapid.IntRange(1, 1500).Draw(t, "segment")) {
			f.feed(segment)
		}
		if !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("got %d frames of %d", len(got), len(want))
		}
	})
}

func FuzzFinder(f *testing.F) {
	f.Add([]byte(slices.Concat(kit.Hit(1, "a")[9:], kit.Query(1, "a"), kit.Ping(1), kit.Hit(1, "a"))), uint8(30))
	f.Fuzz(func(t *testing.T, stream []byte, size uint8) {
		cost.Check(t, stream, func(p []byte) int {
			found := 0
			f := finder{visit: func(f gnutella.Frame) { found += len(f) }, lost: func() {}}
			for segment := range slices.Chunk(p, int(size)+1) {
				f.feed(segment)
			}
			if found+len(f.held) > len(p) || len(f.held) > sureFrames*(gnutella.HeaderSize+gnutella.MaxPayload) {
				t.Fatalf("found %d bytes and holds %d, of %d", found, len(f.held), len(p))
			}
			return 0
		})
	})
}

func messages(t *testing.T, segments []capture.Segment) (r Result, all []string) {
	return kit.Must(replayWith(t, Options{Setups: setups("safe", "forward"), Message: func(m Message) {
		all = append(all, fmt.Sprint(m.Src, " ", string(m.Frame)))
	}}, pcap(segments))), slices.Sorted(slices.Values(all))
}

func TestLinksThatBeganBeforeTheCapture(t *testing.T) {
	t.Parallel()
	mesh := recording(t, "mixed-mesh.pcap")
	var want []string
	kit.Must(replayWith(t, Options{Message: func(m Message) {
		if !m.At.Before(mesh[500].Time) && strings.Contains(fmt.Sprint(m.Src, m.Dst), "198.18.0.3") {
			want = append(want, fmt.Sprint(m.Src, " ", string(m.Frame)))
		}
	}}, pcap(mesh)))
	slices.Sort(want)
	r, got := messages(t, mesh[500:])
	if c := r.Capture; !slices.Equal(got, want) || c.WithoutHandshake != 1 || c.DeflatedMidstream != 2 || c.Midstream != 2 || r.Runs[0].Cache.Hit == 0 ||
		!strings.Contains(c.Warnings[0], "handshake") || fmt.Sprint(c.Inside, c.Ports) != "[10.10.0.0/24] [6346]" {
		t.Errorf("%d frames of %d: %+v", len(got), len(want), r)
	}
	withoutSYNs := slices.DeleteFunc(mesh, func(s capture.Segment) bool { return s.SYN })
	if r := forward(t, pcap(withoutSYNs)); r.Capture.Midstream+r.Capture.WithoutHandshake != 0 || r.Frames.Outbound.Query != 542 {
		t.Errorf("with the handshakes but no SYN: %+v", r)
	}
}

func TestAnyLostPacketCostsOnlyItsOwnFrames(t *testing.T) {
	t.Parallel()
	clean := slices.DeleteFunc(recording(t, "bun-plain.pcap"), func(s capture.Segment) bool { return s.Src.Port() != 44402 && s.Dst.Port() != 44402 })
	_, all := messages(t, clean)
	for i, lost := range clean {
		if len(lost.Payload) == 0 || i > 40 && i%5 != 0 {
			continue
		}
		r, got := messages(t, slices.Delete(slices.Clone(clean), i, i+1))
		missing := 0
		for _, m := range all {
			if at, found := slices.BinarySearch(got, m); found {
				got = slices.Delete(got, at, at+1)
			} else if _, frame, _ := strings.Cut(m, " "); strings.Contains(string(lost.Payload), frame) || strings.Contains(frame, string(lost.Payload)) {
				missing += len(frame)
			} else {
				t.Errorf("without packet %d, %.80q is lost too", i, m)
			}
		}
		c := r.Capture
		if inHandshake := bytes.HasPrefix(lost.Payload, []byte("GNUTELLA")); len(got) > 0 || r.Connections.Gnutella != 1 || *r.Runs[0].Recall < 1 ||
			inHandshake && c.WithoutHandshake != 1 || !inHandshake && c.Gaps != 1 && i < len(clean)-5 {
			t.Errorf("without packet %d: %d frames from nowhere, %d bytes missing: %+v", i, len(got), missing, r)
		}
	}
}

func TestHitsThatTheCaptureLacksTeachNoSilence(t *testing.T) {
	east, west, search := twoNeighbors()
	for muid := range 3 {
		search(muid, "a")
	}
	lossy := slices.DeleteFunc(east.segments, func(s capture.Segment) bool {
		return s.Src == west.ends[1] && bytes.Contains(s.Payload, []byte("a\x00\x00"))
	})
	east.segments = nil
	west.say(1, kit.Ping(1))
	west.elapsed += 5 * time.Second
	search(4, "a")
	search(5, "a")
	r := forward(t, pcap(append(lossy, east.segments...)))
	if run := r.Runs[0]; r.Capture.Gaps != 1 || r.Frames.Inbound.QueryHit != 2 || *run.Recall != 1 || run.Cache.Hit != 1 || run.Hits.ToInside != 2 ||
		!strings.Contains(r.Capture.Warnings[0], "gap in the capture takes frames from 192.0.2.2:6346 > 10.0.0.1:2") {
		t.Errorf("got %+v", r)
	}
}

func TestGapStopsADeflatedDirection(t *testing.T) {
	clean := recording(t, "gtkg-deflate.pcap")
	at := 60 + slices.IndexFunc(clean[60:], func(s capture.Segment) bool { return len(s.Payload) > 0 && s.Dst.Addr().IsPrivate() })
	whole := forward(t, pcap(clean))
	r := forward(t, pcap(slices.Delete(clean, at, at+1)))
	if c := r.Capture; c.Gaps != 1 || c.Stopped != 1 || c.Corrupt != 0 || r.Frames.Outbound != whole.Frames.Outbound || !strings.Contains(c.Warnings[0], "as it is deflated") {
		t.Errorf("got %+v", r)
	}
}

func TestEndlessDataBehindAGapIsLetGo(t *testing.T) {
	c := newConversation("10.0.0.1:1", "192.0.2.1:6346", new(tape))
	c.seq[0]++
	for range 100 {
		c.say(0, make([]byte, 60_000))
	}
	c.elapsed += time.Minute
	c.say(1, kit.Ping(1))
	if r := forward(t, pcap(c.segments)); !strings.Contains(r.Capture.Warnings[0], "after 0 s") {
		t.Errorf("the gap waited for the capture's end: %+v", r.Capture)
	}
}

func TestStrayPackets(t *testing.T) {
	t.Parallel()
	clean := recording(t, "gtkg-deflate.pcap")
	want := forward(t, pcap(clean))
	for name, change := range map[string]func(*capture.Segment){
		"a reset far behind":    func(s *capture.Segment) { s.RST, s.Seq = true, s.Seq-50_000_000 },
		"a reset in the window": func(s *capture.Segment) { s.RST, s.Seq = true, s.Seq+5000 },
		"a close far ahead":     func(s *capture.Segment) { s.FIN, s.Seq = true, s.Seq+900_000 },
		"data far ahead":        func(s *capture.Segment) { s.Payload, s.Seq = []byte("injected"), s.Seq+900_000 },
		"a keepalive":           func(s *capture.Segment) { s.Payload, s.Seq = []byte("?"), s.Seq-1 },
	} {
		stray := clean[30]
		stray.Payload = nil
		change(&stray)
		expectSame(t, name, forward(t, pcap(slices.Insert(slices.Clone(clean), 30, stray))), want)
	}

	c := newConversation("10.0.0.1:1", "192.0.2.1:6346", new(tape))
	c.packet(1, capture.Segment{RST: true})
	for muid := range 4 {
		c.say(1, kit.Query(muid, "a"))
		c.say(0, kit.Hit(muid, "a"))
	}
	if r := forward(t, pcap(c.segments)); r.Frames.Outbound.QueryHit != 4 || r.Connections.Gnutella != 2 {
		t.Errorf("after a reset that never arrived: %+v", r)
	}
}

func TestOneDirectionAloneIsNoLink(t *testing.T) {
	for _, from := range []int{0, 40} {
		out, in := byDirection(recording(t, "bun-plain.pcap")[from:])
		for _, file := range [][]byte{out, in} {
			if r := forward(t, file); r.Capture.OneWay != 1 || r.Connections.Gnutella != 0 || !strings.Contains(r.Capture.Warnings[0], "one direction is missing") {
				t.Errorf("from packet %d: %+v", from, r)
			}
		}
	}
}

func TestOtherTrafficIsNoLinkAndCrowdsNoneOut(t *testing.T) {
	t.Parallel()
	on, random := new(tape), rand.NewChaCha8([32]byte{})
	gnutella := newConversation("10.0.0.1:1", "192.0.2.1:6346", on)
	for port := range reassembly.MaxFollowed + 10 {
		c := newConversation(fmt.Sprint("10.0.0.2:", port+1), "192.0.2.1:445", new(tape))
		c.tape = on
		noise := make([]byte, 200)
		kit.Must(random.Read(noise[:port%200]))
		c.say(0, noise)
		c.say(1, bytes.Repeat(kit.Ping(0), 4)) // as a file of small numbers may look
	}
	gnutella.say(0, kit.Ping(1))
	if r := forward(t, pcap(on.segments)); r.Connections.Gnutella != 1 || r.Frames.Outbound.Ping != 1 || r.Capture.Crowded != 0 || len(r.Capture.Warnings) > 0 {
		t.Errorf("got %+v", r)
	}
}
