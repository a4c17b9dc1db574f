package capture

import (
	"encoding/binary"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// gopacket's GRE, ERSPAN, Geneve and GTP layers index past the end of a short packet, and it has
// none for TZSP or ERSPAN III. So those are read here.

const (
	erspan2 = header(layers.EthernetTypeERSPAN)
	erspan3 = header(0x22EB)
)

// unwrap takes one header off, and returns what follows it.
func (d *decoder) unwrap(h header) header {
	switch h {
	case ethernet:
		if h := d.take(14); h != nil {
			return etherType(h[12:])
		}
	case ipv4, ipv6, ipProtocol(4), ipProtocol(41):
		return d.ip()
	case 0x8100, 0x88A8, 0x9100:
		if d.vlan.DecodeFromBytes(d.data, gopacket.NilDecodeFeedback) != nil {
			return d.short()
		}
		return d.skip(len(d.vlan.Contents), header(d.vlan.Type))
	case pppoe:
		return d.skip(6, ppp)
	case ppp:
		return d.ppp()
	case mpls, mpls + 1, ipProtocol(137):
		return d.mpls()
	case erspan2:
		return d.skip(8, ethernet)
	case erspan3:
		return d.erspan3()
	case ipProtocol(0), ipProtocol(43), ipProtocol(60):
		return d.extension(8)
	case ipProtocol(51):
		return d.extension(4)
	case ipProtocol(44):
		return d.fragmentHeader()
	case ipProtocol(97): // EtherIP
		return d.skip(2, ethernet)
	case gre:
		return d.gre()
	case udp:
		return d.overUDP()
	default:
		return d.other(h)
	}
	return end
}

func (d *decoder) ppp() header {
	if len(d.data) > 0 && d.data[0] == 0xFF { // HDLC's address and control bytes
		d.take(2)
	}
	protocol := d.take(1)
	if protocol != nil && protocol[0] == 0 { // which may be left out
		protocol = d.take(1)
	}
	switch {
	case protocol == nil:
		return end
	case protocol[0] == 0x21, protocol[0] == 0x57:
		return ipv4
	}
	return d.other(ppp)
}

// mpls guesses, as routers do: labels do not say what they carry.
func (d *decoder) mpls() header {
	for bottom := false; !bottom; {
		label := d.take(4)
		if label == nil || len(d.data) == 0 {
			return d.short()
		}
		bottom = label[2]&1 != 0
	}
	switch d.data[0] >> 4 {
	case 4, 6:
		return ipv4
	case 0: // a pseudowire's control word
		return d.skip(4, ethernet)
	}
	return ethernet
}

func (d *decoder) gre() header {
	const checksum, key, sequence, acknowledgment = 0x8000, 0x2000, 0x1000, 0x0080
	h := d.take(4)
	if h == nil {
		return end
	}
	flags, next, size := binary.BigEndian.Uint16(h), etherType(h[2:]), 0
	for _, field := range []uint16{checksum, key, sequence, acknowledgment} {
		if flags&field != 0 {
			size += 4
		}
	}
	if next == erspan2 && flags&sequence == 0 { // type I, which has no header
		next = ethernet
	}
	if next = d.skip(size, next); next != end && len(d.data)+d.missing == 0 { // a keepalive
		return d.other(gre)
	}
	return next
}

func (d *decoder) erspan3() header {
	const frameIsIP = 2
	h, next := d.take(12), ethernet
	if h == nil {
		return end
	}
	if h[10]>>2&0x1F == frameIsIP {
		next = ipv4
	}
	return d.skip(8*int(h[11]&1), next)
}

// overUDP knows tunnels by their ports.
func (d *decoder) overUDP() header {
	if d.udp.DecodeFromBytes(d.data, gopacket.NilDecodeFeedback) != nil {
		return d.short()
	}
	const leastTunnel = 8
	p := d.udp.Payload
	if d.data = p; len(p) < leastTunnel {
		return d.other(udp)
	}
	switch port := d.udp.DstPort; {
	case (port == 4789 || port == 8472) && d.vxlan.DecodeFromBytes(p, gopacket.NilDecodeFeedback) == nil && d.vxlan.ValidIDFlag:
		return d.skip(len(d.vxlan.Contents), ethernet)
	case port == 4790 && p[3] >= 1 && p[3] <= 3: // VXLAN-GPE
		return d.skip(8, [...]header{ipv4, ipv6, ethernet}[p[3]-1])
	case port == 6081 && p[0]>>6 == 0: // Geneve
		return d.skip(8+4*int(p[0]), etherType(p[2:]))
	case port == 37008 && p[0] == 1 && p[1] <= 1 && p[2] == 0 && p[3] == 1:
		return d.tzsp()
	case port == 2152 && p[0]>>4 == 3 && p[1] == 0xFF:
		return d.gtp()
	case port == 4754:
		return gre
	case port == 6635:
		return mpls
	}
	return d.other(udp)
}

func (d *decoder) tzsp() header {
	const padding, last = 0, 1
	d.take(4)
	for tag := d.take(1); tag != nil; tag = d.take(1) {
		if tag[0] == last {
			return ethernet
		}
		if tag[0] == padding {
			continue
		}
		if size := d.take(1); size != nil {
			d.take(int(size[0]))
		}
	}
	return end
}

func (d *decoder) gtp() header {
	const optional, extended = 0x07, 0x04
	flags := d.take(8)[0]
	if flags&optional == 0 {
		return ipv4
	}
	// The optional fields, and each extension, end with the type of the next.
	for part := d.take(4); part != nil; part = d.take(4 * max(int(d.data[0]), 1)) {
		if flags&extended == 0 || part[len(part)-1] == 0 {
			return ipv4
		}
		if len(d.data) == 0 {
			return d.short()
		}
	}
	return end
}
