package capture

import "encoding/binary"

// linkType says what comes before a packet's IP header.
type linkType uint16

const (
	linkNull     linkType = 0
	linkEthernet linkType = 1
	linkPPP      linkType = 9
	linkRawOld   linkType = 12
	linkRawBSD   linkType = 14
	linkRaw      linkType = 101
	linkLoop     linkType = 108
	linkSLL      linkType = 113
	linkIPv4     linkType = 228
	linkIPv6     linkType = 229
	linkSLL2     linkType = 276
)

// layout returns the size of the link's header, and where in it an EtherType
// stands, or -1 if IP follows directly.
func (l linkType) layout() (size, etherTypeAt int, known bool) {
	switch l {
	case linkEthernet:
		return 14, 12, true
	case linkSLL:
		return 16, 14, true
	case linkSLL2:
		return 20, 0, true
	case linkNull, linkLoop, linkPPP:
		return 4, -1, true
	case linkRaw, linkRawOld, linkRawBSD, linkIPv4, linkIPv6:
		return 0, -1, true
	}
	return 0, 0, false
}

func (l linkType) known() bool {
	_, _, known := l.layout()
	return known
}

// ipPacket returns what follows the link's headers, or nil if that is not IP.
func (l linkType) ipPacket(data []byte) []byte {
	size, typeAt, _ := l.layout()
	if l == linkPPP && len(data) > 0 && data[0] != 0xFF {
		size = 2 // without the HDLC address and control bytes
	}
	if len(data) < size {
		return nil
	}
	rest := data[size:]
	if typeAt < 0 {
		return rest
	}
	for etherType := binary.BigEndian.Uint16(data[typeAt:]); len(rest) >= 8; {
		switch etherType {
		case 0x0800, 0x86DD:
			return rest
		case 0x8100, 0x88A8, 0x9100: // VLAN tags
			etherType, rest = binary.BigEndian.Uint16(rest[2:]), rest[4:]
		case 0x8864: // PPPoE
			return rest[8:]
		default:
			return nil
		}
	}
	return nil
}
