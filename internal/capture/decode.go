package capture

import (
	"encoding/binary"
	"net/netip"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// A decoder finds the TCP segment in a packet. Checksums are not checked, since
// offloading leaves them unset.
type decoder struct{ tcp layers.TCP }

// An ipPayload is what an IP header says of the rest.
type ipPayload struct {
	src, dst netip.Addr
	start    int // of TCP
	end      int // of the packet, or 0 if offloading left the length unset
}

func (d *decoder) decode(p packet) (Segment, bool) {
	const tcpHeader = 20
	data := p.link.ipPacket(p.data)
	ip, ok := parseIP(data)
	uncaptured := max(p.length-len(p.data), 0)
	if ip.end == 0 {
		ip.end = len(data) + uncaptured
	}
	data = data[:min(len(data), ip.end)] // Ethernet pads short frames
	if !ok || len(data) < ip.start+tcpHeader {
		return Segment{}, false
	}
	// An error here is about options, or their loss to the snap length.
	tcp := &d.tcp
	_ = tcp.DecodeFromBytes(data[ip.start:], gopacket.NilDecodeFeedback)
	payloadAt := ip.start + 4*int(tcp.DataOffset)
	if payloadAt < ip.start+tcpHeader || payloadAt > ip.end {
		return Segment{}, false
	}
	payload := data[min(payloadAt, len(data)):]
	return Segment{
		Time: p.time,
		Src:  netip.AddrPortFrom(ip.src, uint16(tcp.SrcPort)), Dst: netip.AddrPortFrom(ip.dst, uint16(tcp.DstPort)),
		Seq: tcp.Seq, Ack: tcp.Ack, SYN: tcp.SYN, ACK: tcp.ACK, FIN: tcp.FIN, RST: tcp.RST,
		Payload: payload, Missing: ip.end - payloadAt - len(payload),
	}, true
}

// parseIP is our own because gopacket's cuts an offloaded IPv4 packet at 64 KiB
// and rejects an IPv6 one. Later fragments are left out, and so show as a gap.
func parseIP(data []byte) (ip ipPayload, isTCP bool) {
	switch {
	case len(data) >= 20 && data[0]>>4 == 4:
		ip = ipPayload{
			src: netip.AddrFrom4([4]byte(data[12:])), dst: netip.AddrFrom4([4]byte(data[16:])),
			start: 4 * int(data[0]&0x0F), end: int(binary.BigEndian.Uint16(data[2:])),
		}
		laterFragment := binary.BigEndian.Uint16(data[6:])&0x1FFF != 0
		return ip, layers.IPProtocol(data[9]) == layers.IPProtocolTCP && !laterFragment && ip.start >= 20
	case len(data) >= 40 && data[0]>>4 == 6:
		ip = ipPayload{src: netip.AddrFrom16([16]byte(data[8:])), dst: netip.AddrFrom16([16]byte(data[24:])), start: 40}
		if length := int(binary.BigEndian.Uint16(data[4:])); length > 0 {
			ip.end = 40 + length
		}
		next := layers.IPProtocol(data[6])
		for isIPv6Option(next) && len(data) >= ip.start+2 {
			next, ip.start = layers.IPProtocol(data[ip.start]), ip.start+8+8*int(data[ip.start+1])
		}
		return ip, next == layers.IPProtocolTCP
	}
	return ip, false
}

func isIPv6Option(p layers.IPProtocol) bool {
	return p == layers.IPProtocolIPv6HopByHop || p == layers.IPProtocolIPv6Routing || p == layers.IPProtocolIPv6Destination
}
