package replay

import (
	"fmt"
	"slices"
	"testing"

	"github.com/gwproxy/gwproxy/internal/replay/capture"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A wrapper puts an IP packet into others.
type wrapper func(packet []byte) [][]byte

func wrapped(segments []capture.Segment, wrappers ...wrapper) []byte {
	return pcapForm{order: le, link: rawIP, packets: func(s capture.Segment) [][]byte {
		packets := [][]byte{s.AppendIP(nil)}
		for _, wrap := range wrappers {
			var outer [][]byte
			for _, p := range packets {
				outer = append(outer, wrap(p)...)
			}
			packets = outer
		}
		return packets
	}}.write(segments)
}

func inIP(v6 bool, protocol byte, payload []byte) []byte {
	if v6 {
		return slices.Concat([]byte{0x60, 0, 0, 0}, be.AppendUint16(nil, uint16(len(payload))), []byte{protocol, 64}, []byte("source..........destination....."), payload)
	}
	return slices.Concat([]byte{0x45, 0}, be.AppendUint16(nil, uint16(20+len(payload))), []byte{0, 0, 0, 0, 64, protocol, 0, 0}, []byte("src.dst."), payload)
}

// tunnels has one of each kind, over one version of IP. In their headers, TYPE stands for the
// packet's EtherType.
func tunnels(v6 bool) map[string]wrapper {
	const frame = "macmacmacmacTYPE"
	over := func(protocol byte, port uint16, header string) wrapper {
		return func(p []byte) [][]byte {
			p = append(withType(header, p[0]>>4 == 6), p...)
			if port != 0 {
				p = append(words(be, 50000<<16|uint32(port), uint32(8+len(p))<<16), p...)
			}
			return [][]byte{inIP(v6, protocol, p)}
		}
	}
	const gre, udp = 47, 17
	return map[string]wrapper{
		"IP in IP":                func(p []byte) [][]byte { return [][]byte{inIP(v6, map[byte]byte{4: 4, 6: 41}[p[0]>>4], p)} },
		"GRE":                     over(gre, 0, "\x00\x00TYPE"),
		"GRE with every field":    over(gre, 0, "\xB0\x00TYPEsum.key.seq."),
		"GRE bridging a VLAN":     over(gre, 0, "\x20\x00\x65\x58key.macmacmacmac\x81\x00\x00\x07TYPE"),
		"GRE in UDP":              over(udp, 4754, "\x00\x00TYPE"),
		"PPTP":                    over(gre, 0, "\x30\x81\x88\x0Bkey.seq.ack.\x21"),
		"ERSPAN I":                over(gre, 0, "\x00\x00\x88\xBE"+frame),
		"ERSPAN II":               over(gre, 0, "\x10\x00\x88\xBEseq.\x10\x00\x00\x01\x00\x00\x00\x00"+frame),
		"ERSPAN III":              over(gre, 0, "\x10\x00\x22\xEBseq.\x20\x00\x00\x01time\x00\x00\x00\x00"+frame),
		"ERSPAN III, a subheader": over(gre, 0, "\x10\x00\x22\xEBseq.\x20\x00\x00\x01time\x00\x00\x00\x01platform"+frame),
		"VXLAN":                   over(udp, 4789, "\x08\x00\x00\x00vni\x00"+frame),
		"VXLAN on Linux's port":   over(udp, 8472, "\x08\x00\x00\x00vni\x00"+frame),
		"VXLAN-GPE":               over(udp, 4790, "\x0C\x00\x00\x03vni\x00"+frame),
		"Geneve":                  over(udp, 6081, "\x02\x00\x65\x58vni\x00\x01\x02\x03\x01data"+frame),
		"TZSP":                    over(udp, 37008, "\x01\x00\x00\x01\x00\x0A\x02\x01\x01\x01"+frame),
		"GTP-U":                   over(udp, 2152, "\x30\xFF\x00\x00teid"),
		"GTP-U of 5G":             over(udp, 2152, "\x34\xFF\x00\x00teid\x00\x00\x00\x85\x01\x10\x09\x00"),
		"MPLS in GRE":             over(gre, 0, "\x00\x00\x88\x47\x00\x01\x00\x40\x00\x02\x01\x40"),
		"MPLS pseudowire in UDP":  over(udp, 6635, "\x00\x02\x01\x40\x00\x00\x00\x00"+frame),
		"EtherIP":                 over(97, 0, "\x30\x00"+frame),
	}
}

// fragmented cuts packets that carry more than size bytes, and sends the pieces last first.
func fragmented(size int) wrapper {
	id := uint32(0)
	return func(p []byte) (pieces [][]byte) {
		v6 := p[0]>>4 == 6
		header := map[bool]int{false: 20, true: 40}[v6]
		if id++; len(p)-header <= size {
			return [][]byte{p}
		}
		for at := 0; at < len(p)-header; at += size {
			data := p[header+at : min(header+at+size, len(p))]
			more := map[bool]uint32{true: 1}[header+at+size < len(p)]
			piece := slices.Concat(p[:header], data)
			if v6 {
				piece = slices.Insert(piece, header, words(be, uint32(p[6])<<24|uint32(at)|more, id)...)
				be.PutUint16(piece[4:], uint16(8+len(data)))
				piece[6] = 44
			} else {
				be.PutUint16(piece[2:], uint16(len(piece)))
				be.PutUint32(piece[4:], id<<16|more<<13|uint32(at/8))
			}
			pieces = slices.Insert(pieces, 0, piece)
		}
		return pieces
	}
}

func TestTunnelsAndFragmentsChangeNothing(t *testing.T) {
	t.Parallel()
	clean := recording(t, "bun-plain.pcap")
	want := forward(t, pcap(clean))
	for _, v6 := range []bool{false, true} {
		segments, kinds, other := clean, tunnels(v6), tunnels(!v6)
		if !v6 { // each version travels in the other
			segments = readdressed(clean, toIPv6)
		}
		for name, wrap := range kinds {
			expectSame(t, fmt.Sprint(name, ", IPv6: ", v6), forward(t, wrapped(segments, wrap)), want)
		}
		twice := func(p []byte) [][]byte { return [][]byte{p, p} }
		expectSame(t, "fragments", forward(t, wrapped(segments, fragmented(200))), want)
		expectSame(t, "fragments, twice", forward(t, wrapped(segments, fragmented(200), twice)), want)
		expectSame(t, "nested", forward(t, wrapped(segments, fragmented(504), kinds["GTP-U"], other["VXLAN"], kinds["ERSPAN II"], fragmented(296))), want)
	}
}

func TestUnreadPacketsAreCountedByCause(t *testing.T) {
	c := newConversation("10.0.0.1:1", "192.0.2.1:6346", new(tape))
	c.say(0, kit.Ping(1))
	all, gre := uint64(len(c.segments)), tunnels(false)["GRE"]
	for cause, wrappers := range map[capture.Cause][]wrapper{
		capture.TooDeep:   slices.Repeat([]wrapper{gre}, 20),
		capture.Fragment:  {fragmented(16), dropLaterFragments},
		capture.Malformed: {func(p []byte) [][]byte { return [][]byte{inIP(false, 47, p[:2])} }},
	} {
		if r := forward(t, wrapped(c.segments, wrappers...)); r.Capture.Unread[cause] != all || r.Connections.Total() != 0 {
			t.Errorf("%s: %+v", cause, r.Capture)
		}
	}
	// No header may be read past a packet's end, wherever that is.
	for name, wrap := range tunnels(true) {
		file := wrapped(c.segments[5:], wrap, func(p []byte) (cut [][]byte) {
			for n := 40; n < len(p)-len(kit.Ping(1)); n++ {
				cut = append(cut, inIP(true, p[6], p[40:n]))
			}
			return cut
		})
		r, _ := replayWith(t, Options{}, file)
		if r.Capture.Seen["TCP"] != 0 {
			t.Errorf("%s: %+v", name, r.Capture)
		}
	}
}

// dropLaterFragments is a filter on a port, which only a first fragment has.
func dropLaterFragments(p []byte) [][]byte {
	if be.Uint16(p[6:])&0x1FFF != 0 {
		return nil
	}
	return [][]byte{p}
}
