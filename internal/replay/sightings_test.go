package replay

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/replay/capture"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// seenAgain adds each packet as it is on the far side of a box, which knows the inside host by
// another address or port, and may have sequence numbers of its own.
func seenAgain(segments []capture.Segment, addr string, port uint16, seq uint32) []capture.Segment {
	return each(segments, func(_ int, s capture.Segment) []capture.Segment {
		far, outbound := s, s.Src.Addr().IsPrivate()
		end := map[bool]*netip.AddrPort{true: &far.Src, false: &far.Dst}[outbound]
		*end = netip.AddrPortFrom(netip.MustParseAddr(addr), end.Port()+port)
		far.Seq, far.Ack = s.Seq+seq, s.Ack+seq
		if outbound {
			return []capture.Segment{s, far}
		}
		return []capture.Segment{far, s}
	})
}

func TestConnectionSeenTwiceCountsOnce(t *testing.T) {
	t.Parallel()
	mesh, bun := recording(t, "mixed-mesh.pcap"), recording(t, "bun-plain.pcap")
	for name, c := range map[string]struct {
		segments []capture.Segment
		addr     string
		port     uint16
		seq      uint32
	}{
		"NAT with a private WAN":        {mesh, "192.168.1.50", 0, 0},
		"NAT that changes ports":        {bun, "100.64.0.9", 7, 0},
		"NAT that changes numbers":      {mesh, "192.168.1.50", 0, 1 << 28},
		"transparent proxy":             {bun, "10.10.0.2", 7, 1 << 28},
		"proxy with its own address":    {bun, "203.0.113.1", 7, 1 << 28},
		"NAT, from mid-link":            {bun[40:], "192.168.1.50", 0, 0},
		"transparent proxy from midway": {bun[40:], "10.10.0.2", 7, 1 << 28},
	} {
		want, twice := forward(t, pcap(c.segments)), pcap(seenAgain(c.segments, c.addr, c.port, c.seq))
		for _, inside := range [][]netip.Prefix{nil, want.Capture.Inside} {
			got := kit.Must(replayWith(t, Options{Setups: setups("safe", "forward"), Inside: inside, Message: func(m Message) {
				if !slices.ContainsFunc(c.segments, func(s capture.Segment) bool { return s.Src == m.Src && s.Dst == m.Dst }) {
					t.Fatalf("%s: read from the outer leg, %v > %v", name, m.Src, m.Dst)
				}
			}}, twice))
			if expectSame(t, name, got, want, want.Capture.Warnings...); got.Capture.SeenTwice != want.Connections.Total() || !slices.Equal(got.Capture.Inside, want.Capture.Inside) {
				t.Errorf("%s: %+v", name, got.Capture)
			}
		}
	}
}

// Two servents of one make may greet one neighbor at once, with the same bytes.
func TestTwoLinksThatLookAlikeCountTwice(t *testing.T) {
	bun := recording(t, "bun-plain.pcap")
	later := seenAgain(bun, "10.20.0.2", 0, 1<<28)
	for i := range later {
		if s := &later[i]; s.Src.Addr().String() == "10.20.0.2" || s.Dst.Addr().String() == "10.20.0.2" {
			s.Time = s.Time.Add(time.Millisecond)
		}
	}
	for name, segments := range map[string][]capture.Segment{"on one network": seenAgain(bun, "10.10.0.3", 0, 0), "on two, one after the other": later} {
		if r := forward(t, pcap(segments)); r.Connections.Gnutella != 2 || r.Frames.Inbound.Query != 2*forward(t, pcap(bun)).Frames.Inbound.Query {
			t.Errorf("%s: %+v", name, r)
		}
	}
}

func TestTwoStreamsUnderOneNumberAreNamed(t *testing.T) {
	c := newConversation("10.0.0.1:1", "192.0.2.1:6346", new(tape))
	c.say(0, kit.Query(1, "song"))
	c.seq[0] -= uint32(len(kit.Query(1, "song")))
	c.say(0, kit.Query(2, "song"))
	if r := forward(t, pcap(c.segments)); r.Capture.Conflicts != 1 || len(r.Capture.Warnings) != 1 {
		t.Errorf("got %+v", r.Capture)
	}
}
