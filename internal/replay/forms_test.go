package replay

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/replay/capture"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

type order interface {
	binary.ByteOrder
	binary.AppendByteOrder
}

var le, be order = binary.LittleEndian, binary.BigEndian

// A framing wraps an IP packet.
type framing struct {
	id     uint32
	header string // TYPE stands for the EtherType
}

var (
	ethernet = framing{1, "macmacmacmacTYPE"}
	rawIP    = framing{101, ""}
	sll2     = framing{276, "TYPE" + string(make([]byte, 18))}
)

func withType(header string, v6 bool) []byte {
	return []byte(strings.Replace(header, "TYPE", map[bool]string{false: "\x08\x00", true: "\x86\xDD"}[v6], 1))
}

func (l framing) wrap(s capture.Segment) []byte {
	frame := s.AppendIP(withType(l.header, s.Src.Addr().Is6()))
	if l.id == 1 {
		frame = append(frame, bytes.Repeat([]byte{0xEE}, max(60-len(frame), 0))...)
	}
	return frame
}

func words(o order, values ...uint32) (out []byte) {
	for _, v := range values {
		out = o.AppendUint32(out, v)
	}
	return out
}

type pcapForm struct {
	order    order
	link     framing
	nano     bool
	snap     int
	modified bool
	// packets, unless nil, makes each segment's frames.
	packets func(capture.Segment) [][]byte
}

func (f pcapForm) write(segments []capture.Segment) []byte {
	magic, unit := uint32(0xA1B2C3D4), 1000
	if f.nano {
		magic, unit = 0xA1B23C4D, 1
	}
	var extra []byte
	if f.modified {
		magic, extra = 0xA1B2CD34, make([]byte, 8)
	}
	// The header's snap length is wrong on purpose: only the records' count.
	out := slices.Concat(words(f.order, magic), f.order.AppendUint16(f.order.AppendUint16(nil, 2), 4), words(f.order, 0, 0, 40, f.link.id))
	for _, s := range segments {
		frames := [][]byte{f.link.wrap(s)}
		if f.packets != nil {
			frames = f.packets(s)
		}
		for _, frame := range frames {
			kept := frame
			if f.snap > 0 {
				kept = frame[:min(f.snap, len(frame))]
			}
			out = append(out, words(f.order, uint32(s.Time.Unix()), uint32(s.Time.Nanosecond()/unit), uint32(len(kept)), uint32(len(frame)))...)
			out = append(append(out, extra...), kept...)
		}
	}
	return out
}

func pcap(segments []capture.Segment) []byte {
	return pcapForm{order: le, link: ethernet}.write(segments)
}

// pcapng deals the packets out to all interfaces but the first, which stays empty.
func pcapng(o order, segments []capture.Segment, links ...framing) (out []byte) {
	block := func(kind uint32, body ...[]byte) {
		all := slices.Concat(body...)
		all = append(all, make([]byte, -len(all)&3)...)
		out = append(append(append(out, words(o, kind, uint32(len(all)+12))...), all...), words(o, uint32(len(all)+12))...)
	}
	pair := func(a, b uint16) []byte { return o.AppendUint16(o.AppendUint16(nil, a), b) }
	block(0x0A0D0D0A, words(o, 0x1A2B3C4D), pair(1, 0), words(o, 0xFFFFFFFF, 0xFFFFFFFF))
	for _, l := range append([]framing{ethernet}, links...) {
		block(1, pair(uint16(l.id), 0), words(o, 0), pair(2, 3), []byte("eth\x00"), pair(9, 1), []byte{9, 0, 0, 0}, pair(0, 0))
	}
	block(4, pair(0, 0))
	for i, s := range segments {
		frame, ticks := links[i%len(links)].wrap(s), s.Time.UnixNano()
		block(6, words(o, uint32(1+i%len(links)), uint32(ticks>>32), uint32(ticks), uint32(len(frame)), uint32(len(frame))), frame)
	}
	return out
}

func zipped(file []byte) []byte {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	kit.Must(w.Write(file))
	w.Close()
	return out.Bytes()
}

func each(segments []capture.Segment, change func(i int, s capture.Segment) []capture.Segment) (out []capture.Segment) {
	for i, s := range segments {
		out = append(out, change(i, s)...)
	}
	return out
}

func readdressed(segments []capture.Segment, to func(netip.Addr) netip.Addr) []capture.Segment {
	return each(segments, func(_ int, s capture.Segment) []capture.Segment {
		s.Src, s.Dst = netip.AddrPortFrom(to(s.Src.Addr()), s.Src.Port()), netip.AddrPortFrom(to(s.Dst.Addr()), s.Dst.Port())
		return []capture.Segment{s}
	})
}

// toIPv6 gives both sides global addresses, so only the topology tells them apart.
func toIPv6(a netip.Addr) netip.Addr {
	b := a.As4()
	return netip.MustParseAddr(fmt.Sprintf("2001:db8:%x::%x", b[0], b[3]))
}

// renumbered starts every direction at the given sequence number.
func renumbered(segments []capture.Segment, isn uint32) []capture.Segment {
	shift := map[[2]netip.AddrPort]uint32{}
	return each(segments, func(_ int, s capture.Segment) []capture.Segment {
		if s.SYN {
			shift[[2]netip.AddrPort{s.Src, s.Dst}] = isn - s.Seq
		}
		s.Seq, s.Ack = s.Seq+shift[[2]netip.AddrPort{s.Src, s.Dst}], s.Ack+shift[[2]netip.AddrPort{s.Dst, s.Src}]
		return []capture.Segment{s}
	})
}

func halves(s capture.Segment, overlap int) (first, second capture.Segment) {
	first, second, mid := s, s, len(s.Payload)/2
	first.Payload, first.FIN = s.Payload[:mid+overlap], false
	second.Payload, second.Seq = s.Payload[mid:], s.Seq+uint32(mid)
	return first, second
}

// swapped exchanges neighboring packets of one connection, but not their times.
func swapped(segments []capture.Segment) []capture.Segment {
	out := slices.Clone(segments)
	for i := 0; i+1 < len(out); i++ {
		a, b := &out[i], &out[i+1]
		if (a.Src == b.Src && a.Dst == b.Dst || a.Src == b.Dst && a.Dst == b.Src) && len(a.Payload) > 0 && len(b.Payload) > 0 {
			*a, *b = *b, *a
			a.Time, b.Time = b.Time, a.Time
			i++
		}
	}
	return out
}

func TestEveryFormOfAFileGivesTheSameResult(t *testing.T) {
	t.Parallel()
	clean := recording(t, "mixed-mesh.pcap")
	want := forward(t, pcap(clean))
	wrapping := renumbered(clean, 0xFFFFFFF3)
	twice := func(_ int, s capture.Segment) []capture.Segment { return []capture.Segment{s, s} }
	shuffled := slices.Clone(clean)
	for chunk := range slices.Chunk(shuffled, 4) {
		if chunk[len(chunk)-1].Time.Sub(chunk[0].Time) < time.Second {
			slices.Reverse(chunk)
		}
	}
	forms := map[string][][]byte{
		"big-endian":          {pcapForm{order: be, link: ethernet}.write(clean)},
		"nanoseconds":         {pcapForm{order: le, link: ethernet, nano: true}.write(clean)},
		"gzip":                {zipped(pcapForm{order: be, link: sll2, nano: true}.write(clean))},
		"pcapng":              {pcapng(le, clean, rawIP)},
		"pcapng, interfaces":  {pcapng(be, clean, sll2, ethernet, rawIP)},
		"pcapng, gzip":        {zipped(pcapng(le, clean, ethernet))},
		"pcapng, sections":    {slices.Concat(pcapng(le, clean[:900], sll2), pcapng(be, clean[900:], rawIP))},
		"rotated, misordered": {pcap(clean[1500:]), pcap(clean[:700]), zipped(pcapng(le, clean[700:1500], sll2))},
		"IPv6":                {pcap(readdressed(clean, toIPv6))},
		"duplicated":          {pcap(each(clean, twice))},
		"written out of turn": {pcap(shuffled)},
		"reordered":           {pcap(swapped(clean))},
		"wrap, duplicated":    {pcap(each(wrapping, twice))},
		"wrap, overlapping and backwards": {pcap(each(wrapping, func(_ int, s capture.Segment) []capture.Segment {
			if len(s.Payload) < 8 {
				return []capture.Segment{s}
			}
			first, second := halves(s, 2)
			return []capture.Segment{second, first}
		}))},
		"retransmitted later": {pcap(each(clean, func(i int, s capture.Segment) []capture.Segment {
			if old := clean[max(i-40, 0)]; len(old.Payload) > 0 {
				old.Time = s.Time
				return []capture.Segment{s, old}
			}
			return []capture.Segment{s}
		}))},
		"seen again past the NAT": {pcap(each(clean, func(_ int, s capture.Segment) []capture.Segment {
			return append(readdressed([]capture.Segment{s}, func(a netip.Addr) netip.Addr {
				return map[bool]netip.Addr{false: a, true: netip.MustParseAddr("203.0.113.1")}[a.IsPrivate()]
			}), s)
		}))},
	}
	for name, l := range map[string]framing{
		"VLAN": {1, "macmacmacmac\x81\x00\x00\x07TYPE"}, "two VLAN tags": {1, "macmacmacmac\x88\xA8\x00\x01\x81\x00\x00\x07TYPE"},
		"PPPoE": {1, "macmacmacmac\x88\x64\x11\x00\x00\x01\x00\x00\x00\x21"}, "PPP": {9, "\xFF\x03\x00\x21"},
		"SLL": {113, string(make([]byte, 14)) + "TYPE"}, "SLL2": sll2, "raw IP": rawIP, "raw IPv4": {228, ""},
		"MPLS":  {1, "macmacmacmac\x88\x47\x00\x01\x01\x40"},
		"NFLOG": {239, "\x02\x00\x00\x05\x07\x00\x0A\x00ab\x00\x00\xFF\xFF\x09\x00"}, "NFLOG, big-endian": {239, "\x02\x00\x00\x05\x00\x08\x00\x01\x08\x00\x01\x00\xFF\xFF\x00\x09"},
		"BSD loopback": {0, "\x02\x00\x00\x00"}, "OpenBSD loopback": {108, "\x00\x00\x00\x02"},
	} {
		forms[name] = [][]byte{pcapForm{order: le, link: l}.write(clean)}
	}
	for name, files := range forms {
		got := forward(t, files...)
		if strings.Contains(name, "overlapping") { // which has other writes, and twice the packets
			if w := &got.Runs[0].Wire; math.Abs(*w.Saving()-*want.Runs[0].Wire.Saving()) < 0.001 && w.UncachedBytes == want.Runs[0].Wire.UncachedBytes {
				*w = want.Runs[0].Wire
			}
		}
		expectSame(t, name, got, want)
	}
}

func forward(t *testing.T, files ...[]byte) Result {
	t.Helper()
	r, err := replayWith(t, Options{Setups: setups("safe", "forward")}, files...)
	kit.Check(t, err)
	return r
}

// expectSame takes some words of each warning that is due.
func expectSame(t *testing.T, name string, got, want Result, warnings ...string) {
	t.Helper()
	unread := slices.Max(slices.Collect(maps.Values(got.Capture.Unread)))
	if !reflect.DeepEqual(got.Report, want.Report) || unread > 0 || !slices.EqualFunc(got.Capture.Warnings, warnings, strings.Contains) {
		t.Errorf("%s:\n got %+v\nwant %+v", name, got, want)
	}
}

func FuzzCapture(f *testing.F) {
	c := newConversation("10.0.0.1:1", "192.0.2.1:6346", new(tape))
	c.say(0, kit.Query(1, "a"))
	c.say(1, kit.Hit(1, "a"))
	f.Add(pcap(c.segments))
	f.Add(pcapng(be, readdressed(c.segments, toIPv6), sll2, framing{1, "macmacmacmac\x81\x00\x00\x07TYPE"}))
	f.Add(pcap(slices.Delete(slices.Clone(c.segments), 1, 5)))
	for _, wrap := range tunnels(false) {
		f.Add(wrapped(c.segments[2:], wrap, fragmented(40)))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		cost.Check(t, file, func(p []byte) int {
			_, _ = Run(&capture.Source{Names: []string{capture.Stdin}, Stdin: bytes.NewReader(p)}, Options{Setups: setups("paper", "both")})
			return 0
		})
		source := &capture.Source{Names: []string{capture.Stdin}, Stdin: bytes.NewReader(file)}
		r, err := Run(source, Options{Setups: setups("paper", "both")})
		if err == nil && r.Runs[0].Queries.FromOutside != r.Frames.Inbound.Query {
			t.Fatalf("queries went missing: %+v", r)
		}
	})
}
