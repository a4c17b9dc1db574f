package capture

import (
	"encoding/binary"
	"fmt"
	"math/bits"
)

// linkType says what a packet begins with.
type linkType uint16

const (
	linkNull      linkType = 0
	linkEthernet  linkType = 1
	linkPPP       linkType = 9
	linkRawOld    linkType = 12
	linkRawBSD    linkType = 14
	linkPPPSerial linkType = 50
	linkPPPoE     linkType = 51
	linkRaw       linkType = 101
	linkLoop      linkType = 108
	linkSLL       linkType = 113
	linkIPv4      linkType = 228
	linkIPv6      linkType = 229
	linkNFLOG     linkType = 239
	linkSLL2      linkType = 276
)

// link takes the link's header off.
func (d *decoder) link(l linkType) header {
	switch l {
	case linkEthernet:
		return ethernet
	case linkPPP, linkPPPSerial:
		return ppp
	case linkPPPoE:
		return pppoe
	case linkRaw, linkRawOld, linkRawBSD, linkIPv4, linkIPv6:
		return ipv4
	case linkNull, linkLoop:
		return d.skip(4, ipv4)
	case linkSLL:
		if h := d.take(16); h != nil {
			d.cable = wayOnCable(h[1], h[6:])
			return etherType(h[14:])
		}
	case linkSLL2:
		if h := d.take(20); h != nil {
			d.cable = wayOnCable(h[10], h[12:])
			return etherType(h)
		}
	case linkNFLOG:
		return d.nflog()
	default:
		count(&d.tally.links, l, 1)
		return d.fail(UnknownLink)
	}
	return end
}

// nflog finds the packet among a record's attributes, which are in their host's byte order.
func (d *decoder) nflog() header {
	const payload, familyBridge, protocol = 9, 7, 1
	h, next := d.take(4), ipv4
	for h != nil {
		attribute := d.take(4)
		if attribute == nil {
			break
		}
		size, kind := binary.LittleEndian.Uint16(attribute), binary.LittleEndian.Uint16(attribute[2:])
		if attribute[2]&0x3F == 0 { // no attribute has the number 0, or one above 255
			size, kind = bits.ReverseBytes16(size), bits.ReverseBytes16(kind)
		}
		if kind == payload {
			return next
		}
		if value := d.take((max(int(size), 4) - 1) &^ 3); kind == protocol && h[0] == familyBridge && len(value) >= 2 {
			next = etherType(value)
		}
	}
	return end
}

func (l linkType) unsupported() string {
	const wireless = "capture on the access point or the router, or without monitor mode"
	const usual = `capture on an Ethernet, raw IP, PPP or loopback interface, or on "any"`
	name, remedy := "", usual
	switch l {
	case 105:
		name, remedy = "IEEE 802.11 Wi-Fi", wireless
	case 119:
		name, remedy = "Wi-Fi with a Prism header", wireless
	case 127:
		name, remedy = "radiotap, Wi-Fi monitor mode", wireless
	case 163:
		name, remedy = "Wi-Fi with an AVS header", wireless
	case 192:
		name, remedy = "PPI, Wi-Fi monitor mode", wireless
	case 281, 282, 284, 285:
		name, remedy = "a DSA switch's tags", "capture on one of the switch's ports, or on their bridge"
	case 104:
		name = "Cisco HDLC"
	case 117:
		name = "pflog"
	case 187, 201, 254:
		name = "Bluetooth"
	case 189, 220, 249:
		name = "USB"
	case 197:
		name = "Endace ERF"
	case 253:
		name = "netlink"
	default:
		return fmt.Sprintf("link type %d is not supported: %s", l, remedy)
	}
	return fmt.Sprintf("link type %d (%s) is not supported: %s", l, name, remedy)
}
