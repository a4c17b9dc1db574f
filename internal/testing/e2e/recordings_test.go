//go:build linux

package e2e

import (
	"bytes"
	"cmp"
	"compress/zlib"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A segment is what one end of a recorded connection sent in one packet.
type segment struct {
	from gnutella.End
	data []byte
}

// recordedConnections reads a recording, which has no loss or reordering.
func recordedConnections(t *testing.T, name string) (all [][]segment) {
	file := kit.Must(os.Open(kit.Path("testdata/" + name)))
	defer file.Close()
	type direction struct {
		connection int
		from       gnutella.End
		next       uint32
	}
	directions := map[[2]gopacket.Flow]*direction{}
	for packet := range gopacket.NewPacketSource(kit.Must(pcapgo.NewReader(file)), layers.LayerTypeEthernet).Packets() {
		tcp, ok := packet.TransportLayer().(*layers.TCP)
		if !ok {
			continue
		}
		key := [2]gopacket.Flow{packet.NetworkLayer().NetworkFlow(), tcp.TransportFlow()}
		switch d := directions[key]; {
		case tcp.SYN && !tcp.ACK:
			directions[key] = &direction{len(all), gnutella.Client, tcp.Seq + 1}
			all = append(all, nil)
		case tcp.SYN:
			client := directions[[2]gopacket.Flow{key[0].Reverse(), key[1].Reverse()}]
			directions[key] = &direction{client.connection, gnutella.Server, tcp.Seq + 1}
		case len(tcp.Payload) > 0 && tcp.Seq == d.next:
			all[d.connection] = append(all[d.connection], segment{d.from, tcp.Payload})
			d.next += uint32(len(tcp.Payload))
		}
	}
	all = slices.DeleteFunc(all, func(c []segment) bool { return len(c) == 0 })
	if len(all) == 0 {
		t.Fatalf("no connections in %s", name)
	}
	return all
}

var deflateHeader = []byte("Content-Encoding: deflate")

// decodeStream splits what one end sent, with none of the proxy's own decoders.
func decodeStream(stream []byte, from gnutella.End) (handshake []byte, frames []gnutella.Frame) {
	body := stream
	for range 2 - int(from) {
		_, body, _ = bytes.Cut(body, []byte("\r\n\r\n"))
	}
	handshake = stream[:len(stream)-len(body)]
	if bytes.Contains(handshake, deflateHeader) && len(body) > 0 {
		body, _ = io.ReadAll(kit.Must(zlib.NewReader(bytes.NewReader(body))))
	}
	for len(body) >= 23 {
		size := 23 + int(body[19]) + int(body[20])<<8
		if size > len(body) {
			break
		}
		frames, body = append(frames, body[:size]), body[size:]
	}
	return handshake, frames
}

// A sent frame, and when it was sent.
type sent struct {
	gnutella.Frame
	segment int
}

// playback is both sides of a link, as sent and as they arrived at the far end.
type playback struct {
	sent    [2][]sent
	arrived [2][]gnutella.Frame
}

// play sends a link's recorded segments, each once the proxy has handled the last.
func play(t *testing.T, g *gateway, ends [2]*net.TCPConn, segments []segment) (p playback) {
	var received [2]chan []byte
	for from := range received {
		received[from] = make(chan []byte, 1)
		go func() { all, _ := io.ReadAll(ends[1-from]); received[from] <- all }()
	}
	var streams, handshakes [2][]byte
	var searches, tables uint64
	for i, s := range segments {
		kit.Write(t, ends[s.from], s.data)
		streams[s.from] = append(streams[s.from], s.data...)
		handshake, frames := decodeStream(streams[s.from], s.from)
		if bytes.Contains(handshake, deflateHeader) && len(streams[s.from]) > len(handshake) && !bytes.HasSuffix(s.data, []byte("\x00\x00\xFF\xFF")) {
			continue // the rest of the block is in the next segment
		}
		before := searches + tables
		for _, f := range frames[len(p.sent[s.from]):] {
			p.sent[s.from] = append(p.sent[s.from], sent{f, i})
			if f.Type() == gnutella.TypeQuery || f.Type() == gnutella.TypeHit {
				searches++
			} else if f.Type() == gnutella.TypeQRP {
				tables++
			}
		}
		handshakes[s.from] = handshake
		kit.Eventually(t, "the proxy has handled a segment", func() bool {
			if searches+tables == before {
				return true
			}
			all := g.stats()
			r := all.Runs[0]
			return all.Frames.Inbound.QRP+all.Frames.Outbound.QRP == tables &&
				r.Queries.FromInside+r.Queries.FromOutside+r.Hits.FromInside+r.Hits.FromOutside == searches
		})
	}
	kit.Check(t, cmp.Or(ends[0].CloseWrite(), ends[1].CloseWrite()))
	for from := range received {
		var handshake []byte
		if handshake, p.arrived[from] = decodeStream(<-received[from], gnutella.End(from)); !bytes.Equal(handshake, handshakes[from]) {
			t.Errorf("the handshake became %q", handshake)
		}
	}
	return p
}

// differences returns the queries and hits that did not arrive and the hits that were
// added. All else must have arrived unchanged and in order.
func (p playback) differences(t *testing.T, from int) (removed, withheld []sent, added []gnutella.Frame) {
	arrived := p.arrived[from]
	for _, s := range p.sent[from] {
		at := slices.IndexFunc(arrived, func(f gnutella.Frame) bool { return bytes.Equal(f, s.Frame) })
		switch {
		case at >= 0:
			added, arrived = append(added, arrived[:at]...), arrived[at+1:]
		case s.Type() == gnutella.TypeQuery:
			removed = append(removed, s)
		case s.Type() == gnutella.TypeHit:
			withheld = append(withheld, s)
		default:
			t.Fatalf("lost, changed or out of order: %x", s.Frame)
		}
	}
	return removed, withheld, append(added, arrived...)
}

// expectRecordedAnswers returns how many queries one end had answered.
func (p playback) expectRecordedAnswers(t *testing.T, asker int) int {
	rechecked := 0
	removed, _, _ := p.differences(t, asker)
	_, withheld, added := p.differences(t, 1-asker)
	// A recheck crosses, and its asker gets each of the neighbor's results once.
	for _, q := range p.sent[asker] {
		isIts := func(f gnutella.Frame) bool { return f.MUID() == q.MUID() }
		if q.Type() != gnutella.TypeQuery || !slices.ContainsFunc(withheld, func(s sent) bool { return isIts(s.Frame) }) {
			continue
		}
		var drew []gnutella.Frame
		for _, s := range p.sent[1-asker] {
			drew = append(drew, s.Frame)
		}
		if got, want := resultsFor(q.MUID(), p.arrived[1-asker]), resultsFor(q.MUID(), drew); !slices.Equal(got, want) {
			t.Errorf("%q drew %q, and its asker got %q", q.Payload(), want, got)
		}
		withheld, added = slices.DeleteFunc(withheld, func(s sent) bool { return isIts(s.Frame) }), slices.DeleteFunc(added, isIts)
		rechecked++
	}
	if len(withheld) > 0 {
		t.Errorf("%d hits were lost", len(withheld))
	}
	served := map[gnutella.MUID][]string{}
	for _, f := range added {
		served[f.MUID()] = append(served[f.MUID()], fmt.Sprint(f.Type(), f.TTL(), f.Hops(), string(f.Payload())))
	}
	for _, repeat := range removed {
		got := slices.Sorted(slices.Values(served[repeat.MUID()]))
		if !slices.ContainsFunc(p.sent[asker], func(first sent) bool {
			var recorded []string
			for _, hit := range p.sent[1-asker] {
				if hit.Type() == gnutella.TypeHit && hit.MUID() == first.MUID() && hit.segment < repeat.segment {
					recorded = append(recorded, fmt.Sprint(hit.Type(), repeat.Hops()+2, hit.Hops(), string(hit.Payload())))
				}
			}
			slices.Sort(recorded)
			return first.MUID() != repeat.MUID() && first.segment <= repeat.segment && first.TTL() == repeat.TTL() &&
				bytes.EqualFold(first.Payload(), repeat.Payload()) && slices.Equal(recorded, got)
		}) {
			t.Errorf("%q got %d hits that no earlier query for it drew", repeat.Payload(), len(got))
		}
		delete(served, repeat.MUID())
	}
	if len(served) > 0 {
		t.Errorf("%d MUIDs got frames from nowhere", len(served))
	}
	return len(removed) + rechecked
}

func resultsFor(muid gnutella.MUID, frames []gnutella.Frame) (all []string) {
	for _, f := range frames {
		if f.Type() == gnutella.TypeHit && f.MUID() == muid {
			hit := kit.Must(gnutella.ParseHit(f.Payload()))
			for r := range hit.Results {
				all = append(all, fmt.Sprint(hit.Provider, " ", string(r.Name)))
			}
		}
	}
	slices.Sort(all)
	return all
}

func TestRecordedLinksAreCached(t *testing.T) {
	// The fewest repeats to be answered, as opener and acceptor ask. The safe
	// profile answers fewer: it serves no silence at hops 0, and rechecks that draw nothing do
	// not count.
	for _, c := range []struct {
		file, profile string
		links         int
		atLeast       [2]int
	}{
		{"gtkg-deflate.pcap", "paper", 1, [2]int{18, 4}},
		{"gtkg-deflate.pcap", "safe", 1, [2]int{15, 4}},
		{"bun-plain.pcap", "paper", 1, [2]int{18, 24}},
		{"bun-plain.pcap", "safe", 1, [2]int{14, 18}},
		{"mixed-mesh.pcap", "paper", 3, [2]int{300, 200}},
		{"mixed-mesh.pcap", "safe", 3, [2]int{200, 100}},
	} {
		t.Run(c.file+"/"+c.profile, func(t *testing.T) {
			t.Parallel()
			var answered [2]int
			links := slices.DeleteFunc(recordedConnections(t, c.file), func(c []segment) bool { return !bytes.HasPrefix(c[0].data, []byte("GNUTELLA")) })
			for _, segments := range links {
				g, far := relay(t, "--mode", "both", "--profile", c.profile, "--settle", "0s")
				p := play(t, g, [2]*net.TCPConn{kit.Dial(t, g.listen), kit.Accept(t, far)}, segments)
				for asker := range answered {
					answered[asker] += p.expectRecordedAnswers(t, asker)
				}
				g.stop()
			}
			if len(links) != c.links || answered[0] < c.atLeast[0] || answered[1] < c.atLeast[1] {
				t.Errorf("%d links, with %v repeats answered", len(links), answered)
			}
		})
	}
}

func TestRecordedTLSAndHTTPCrossByteForByte(t *testing.T) {
	t.Parallel()
	g, far := relay(t)
	download := slices.DeleteFunc(recordedConnections(t, "bun-plain.pcap"), func(c []segment) bool { return !bytes.HasPrefix(c[0].data, []byte("GET")) })
	for _, segments := range append(recordedConnections(t, "gtkg-tls.pcap"), download...) {
		ends := [2]*net.TCPConn{kit.Dial(t, g.listen), kit.Accept(t, far)}
		for _, s := range segments {
			kit.Cross(t, ends[s.from], ends[s.from.Other()], s.data)
		}
		ends[0].Close()
		kit.ExpectEOF(t, ends[1])
	}
	if got := g.stats().Connections; got.TLS != 2 || got.HTTP != 1 || got.Gnutella != 0 {
		t.Errorf("counted %+v", got)
	}
}
