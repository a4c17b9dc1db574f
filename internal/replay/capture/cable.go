package capture

import (
	"bytes"
	"net/netip"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// A gateway that intercepts inline gives both legs of a link the same addresses, ports and first
// sequence numbers, so a capture on "any" has two streams that only their interfaces tell apart.
// Both cross the cable to the gateway's namespace, whose frames have a source address of ours.

type cableWay uint8

const (
	offCable    cableWay = iota
	fromInside           // to the proxy
	fromOutside          // likewise
	fromProxy
)

// wayOnCable reads a Linux cooked header's packet type and source address.
func wayOnCable(packetType byte, source []byte) cableWay {
	const outgoing = 4
	switch {
	case !bytes.HasPrefix(source, []byte("\x02gwp")):
		return offCable
	case packetType != outgoing:
		return fromProxy
	case source[4] == 0:
		return fromInside
	}
	return fromOutside
}

const maxOnCable = 1 << 14 // links; the idlest is forgotten

// legs keeps only the inside leg of each link that is seen on the cable.
type legs struct {
	taken *simplelru.LRU[[2]netip.AddrPort, struct{}] // by inside and outside end
}

// note sees each segment some way before keeps does.
func (l *legs) note(s *Segment) {
	outbound, inbound := [2]netip.AddrPort{s.Src, s.Dst}, [2]netip.AddrPort{s.Dst, s.Src}
	if l.taken == nil && s.cable != offCable {
		l.taken, _ = simplelru.NewLRU[[2]netip.AddrPort, struct{}](maxOnCable, nil)
	}
	switch {
	case s.cable == fromInside:
		l.taken.Add(outbound, struct{}{})
	case s.cable == fromOutside:
		l.taken.Add(inbound, struct{}{})
	case s.SYN && !s.ACK && l.taken != nil: // the ports are used again
		l.taken.Remove(outbound)
		l.taken.Remove(inbound)
	}
}

func (l *legs) keeps(s *Segment) bool {
	switch {
	case l.taken == nil || s.SYN:
		return true
	case l.taken.Contains([2]netip.AddrPort{s.Src, s.Dst}):
		return s.cable == fromInside
	case l.taken.Contains([2]netip.AddrPort{s.Dst, s.Src}):
		return s.cable == fromProxy
	}
	return true
}
