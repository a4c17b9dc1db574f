package capture

import (
	"encoding/binary"
	"net/netip"
)

// ip reads either version, as many links do not say which. It is our own because gopacket's cuts
// an offloaded IPv4 packet at 64 KiB, and rejects an IPv6 one.
func (d *decoder) ip() header {
	be := binary.BigEndian
	switch {
	case len(d.data) == 0:
		return d.short()
	case d.data[0]>>4 == 4 && d.data[0]&0x0F >= 5:
		h := d.take(4 * int(d.data[0]&0x0F))
		if h == nil {
			return end
		}
		d.src, d.dst = netip.AddrFrom4([4]byte(h[12:])), netip.AddrFrom4([4]byte(h[16:]))
		if length := int(be.Uint16(h[2:])); length >= len(h) {
			d.limit(length - len(h))
		} else if length > 0 { // offloading leaves it unset
			return d.fail(Malformed)
		}
		const more, offset = 0x2000, 0x1FFF
		place := be.Uint16(h[6:])
		return d.join(ipProtocol(h[9]), uint32(be.Uint16(h[4:])), 8*int(place&offset), place&more != 0)
	case d.data[0]>>4 == 6:
		h := d.take(40)
		if h == nil {
			return end
		}
		d.src, d.dst = netip.AddrFrom16([16]byte(h[8:])), netip.AddrFrom16([16]byte(h[24:]))
		if length := int(be.Uint16(h[4:])); length > 0 {
			d.limit(length)
		}
		return ipProtocol(h[6])
	}
	return d.fail(Malformed)
}

// limit drops a link's padding, and notes what the capture lacks.
func (d *decoder) limit(length int) {
	d.data = d.data[:min(len(d.data), length)]
	d.missing = length - len(d.data)
}

// extension skips an IPv6 option or an authentication header, whose lengths count in units.
func (d *decoder) extension(unit int) header {
	if h := d.take(8); h != nil {
		return d.skip(unit*int(h[1]), ipProtocol(h[0]))
	}
	return end
}

func (d *decoder) fragmentHeader() header {
	if h := d.take(8); h != nil {
		place := binary.BigEndian.Uint16(h[2:])
		return d.join(ipProtocol(h[0]), binary.BigEndian.Uint32(h[4:]), int(place&^7), place&1 != 0)
	}
	return end
}

// join goes on with the whole datagram, once this fragment has completed it.
func (d *decoder) join(next header, id uint32, offset int, more bool) header {
	if offset == 0 && !more {
		return next
	}
	if d.missing > 0 {
		return d.fail(Snapped)
	}
	if d.data = d.fragments.add(datagramID{d.src, d.dst, id, next}, offset, d.data, more, d.at); d.data == nil {
		return end
	}
	return next
}
