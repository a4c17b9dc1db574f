package capture

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// maxHeaders bounds one packet's nesting. Every tag, label stack and extension header counts.
const maxHeaders = 32

// A header says what comes next in a packet: an EtherType, or an IP protocol.
type header uint32

const (
	isIPProtocol header = 1 << 16
	end          header = 1 << 17 // there is no more to read, and the packet has been counted

	ipv4, ipv6 = header(layers.EthernetTypeIPv4), header(layers.EthernetTypeIPv6)
	ethernet   = header(layers.EthernetTypeTransparentEthernetBridging)
	ppp, pppoe = header(layers.EthernetTypePPP), header(layers.EthernetTypePPPoESession)
	mpls       = header(layers.EthernetTypeMPLSUnicast)

	tcp, udp = isIPProtocol | header(layers.IPProtocolTCP), isIPProtocol | header(layers.IPProtocolUDP)
	gre      = isIPProtocol | header(layers.IPProtocolGRE)
)

func etherType(p []byte) header { return header(binary.BigEndian.Uint16(p)) }

func ipProtocol(p byte) header { return isIPProtocol | header(p) }

func (h header) String() string {
	switch h {
	case tcp, udp, ipProtocol(1), ipProtocol(2), ipProtocol(58), ipProtocol(89), ipProtocol(112), ipProtocol(132):
		return layers.IPProtocol(h).String()
	case ipProtocol(50):
		return "encrypted IPsec"
	case 0x0806:
		return "ARP"
	case 0x88CC:
		return "LLDP"
	case 0x88E5:
		return "encrypted MACsec"
	case ppp:
		return "PPP without plain IP"
	}
	if h&isIPProtocol != 0 {
		return fmt.Sprint("IP protocol ", uint8(h))
	}
	if h <= 1500 {
		return "IEEE 802.3"
	}
	return fmt.Sprintf("EtherType 0x%04X", uint16(h))
}

// A decoder finds the TCP segment in a packet. Checksums are not checked, since
// offloading leaves them unset.
type decoder struct {
	tally     *tally
	fragments fragments
	tcp       layers.TCP
	udp       layers.UDP
	vlan      layers.Dot1Q
	vxlan     layers.VXLAN

	// The packet, from the header that comes next.
	data     []byte
	missing  int // bytes that it had beyond those
	captured int // of the whole
	at       time.Time
	src, dst netip.Addr
	cable    cableWay
	failed   bool
}

func newDecoder(t *tally) decoder { return decoder{tally: t, fragments: newFragments(t)} }

func (d *decoder) decode(p packet) (Segment, bool) {
	if d.tally.packets++; p.untimed {
		d.tally.untimed++
	}
	d.data, d.missing, d.captured = p.data, max(p.length-len(p.data), 0), len(p.data)
	d.at, d.cable, d.failed = p.time, offCable, false
	next := d.link(p.link)
	for depth := 0; next != end; depth++ {
		switch {
		case depth == maxHeaders:
			next = d.fail(TooDeep)
		case next == tcp:
			return d.segment()
		default:
			next = d.unwrap(next)
		}
	}
	return Segment{}, false
}

func (d *decoder) fail(cause Cause) header {
	if !d.failed {
		d.failed = true
		if count(&d.tally.unread, cause, 1); cause == Snapped {
			d.noteCut()
		}
	}
	return end
}

func (d *decoder) noteCut() {
	d.tally.cut, d.tally.snapLength = d.tally.cut+1, max(d.tally.snapLength, d.captured)
}

// short counts a packet that ends within a header.
func (d *decoder) short() header {
	if d.data = nil; d.missing > 0 {
		return d.fail(Snapped)
	}
	return d.fail(Malformed)
}

// take removes a header. It returns nil, and counts the packet, if that is too short.
func (d *decoder) take(size int) (h []byte) {
	if len(d.data) < size {
		d.short()
		return nil
	}
	h, d.data = d.data[:size], d.data[size:]
	return h
}

func (d *decoder) skip(size int, next header) header {
	if d.take(size); d.failed {
		return end
	}
	return next
}

// other counts a packet that carries no TCP.
func (d *decoder) other(h header) header {
	const most = 256 // kinds; garbage has 65,536
	if _, known := d.tally.others[h]; !known && len(d.tally.others) == most {
		return d.fail(Malformed)
	}
	count(&d.tally.others, h, 1)
	return end
}

func (d *decoder) segment() (Segment, bool) {
	const leastHeader = 20
	if len(d.data) < leastHeader {
		d.short()
		return Segment{}, false
	}
	// An error here is about options, or their loss to the snap length.
	h := &d.tcp
	h.Options = h.Options[:0]
	_ = h.DecodeFromBytes(d.data, gopacket.NilDecodeFeedback)
	size, length := 4*int(h.DataOffset), len(d.data)+d.missing
	if size < leastHeader || size > length {
		d.fail(Malformed)
		return Segment{}, false
	}
	s := Segment{
		Time: d.at, cable: d.cable,
		Src: netip.AddrPortFrom(d.src, uint16(h.SrcPort)), Dst: netip.AddrPortFrom(d.dst, uint16(h.DstPort)),
		Seq: h.Seq, Ack: h.Ack, SYN: h.SYN, ACK: h.ACK, FIN: h.FIN, RST: h.RST,
		Payload: d.data[min(size, len(d.data)):],
	}
	for i := range h.Options {
		if o := &h.Options[i]; o.OptionType == layers.TCPOptionKindTimestamps && len(o.OptionData) == 8 {
			s.Stamp = binary.BigEndian.Uint32(o.OptionData)
		}
	}
	if s.Missing = length - size - len(s.Payload); s.Missing > 0 {
		d.noteCut()
	}
	d.tally.tcp++
	return s, true
}
