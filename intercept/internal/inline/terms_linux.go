package inline

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
)

// terms are what two ends agreed in their SYNs.
type terms struct {
	mss              int
	sack, timestamps bool
	party            [2]party // by side
}

// A party is one end, as the socket that plays it must appear.
type party struct {
	addr     netip.AddrPort
	firstSeq uint32 // of its first byte
	window   uint16 // in its SYN, where it is not scaled
	scale    uint8
	clock    uint32 // its latest timestamp
	seenAt   time.Duration
	ttl, tos uint8
}

// options are those of one segment.
type options struct {
	mss                      int
	scale                    uint8
	scaled, sack, timestamps bool
	clock                    uint32
	foreign                  layers.TCPOptionKind // one that changes what segments mean, if any
}

func readHeader(header []byte) (window uint16, o options, err error) {
	const fastOpen, accurateECN0, accurateECN1, experiment = 34, 172, 174, 254
	var tcp layers.TCP
	if err := tcp.DecodeFromBytes(header, gopacket.NilDecodeFeedback); err != nil {
		return 0, o, fmt.Errorf("%w: %w", ErrUnsure, err)
	}
	for _, option := range tcp.Options {
		switch kind, data := option.OptionType, option.OptionData; {
		case kind == layers.TCPOptionKindMSS && len(data) == 2:
			o.mss = int(binary.BigEndian.Uint16(data))
		case kind == layers.TCPOptionKindWindowScale && len(data) == 1:
			o.scaled, o.scale = true, min(data[0], 14)
		case kind == layers.TCPOptionKindSACKPermitted && len(data) == 0:
			o.sack = true
		case kind == layers.TCPOptionKindTimestamps && len(data) == 8:
			o.timestamps, o.clock = true, binary.BigEndian.Uint32(data)
		case kind <= layers.TCPOptionKindNop, kind == fastOpen, kind == accurateECN0, kind == accurateECN1:
		case kind == experiment && len(data) >= 2 && binary.BigEndian.Uint16(data) == 0xf989: // Fast Open's older form
		default:
			o.foreign = kind
		}
	}
	return tcp.Window, o, nil
}

// The segment sizes that Linux lets a socket have.
const smallestMSS, largestMSS = 88, 32767

// agree reads a handshake, on a path that takes packets of mtu bytes.
func agree(f flow, h handshake, mtu int) (t terms, err error) {
	headers, defaultMSS := 40, 536
	if f.end(inside).Addr().Is6() {
		headers, defaultMSS = 60, 1220
	}
	t.mss = min(mtu-headers, largestMSS)
	var syn [2]options
	for s, e := range h.End {
		p := &t.party[s]
		*p = party{addr: f.end(side(s)), firstSeq: e.SYNSeq + 1, seenAt: e.SeenAt, ttl: max(e.TTL, 1), tos: e.TOS}
		if p.window, syn[s], err = readHeader(e.SYN[:]); err != nil {
			return t, err
		}
		p.clock = syn[s].clock
		if _, latest, _ := readHeader(e.Latest[:]); latest.timestamps {
			p.clock = latest.clock
		}
		if syn[s].mss == 0 {
			syn[s].mss = defaultMSS
		}
		t.mss = min(t.mss, syn[s].mss)
	}

	// What the answer leaves out is off, so an offer of MPTCP alone does no harm.
	asked, granted := syn[h.Opener], syn[h.Opener.other()]
	switch {
	case granted.foreign != 0:
		return t, fmt.Errorf("%w: it uses TCP option %d, as MPTCP, TCP-MD5 and TCP-AO do", ErrUnsure, granted.foreign)
	case granted.scaled && !asked.scaled, granted.sack && !asked.sack, granted.timestamps && !asked.timestamps:
		return t, fmt.Errorf("%w: its SYNs disagree", ErrUnsure)
	case t.mss < smallestMSS:
		return t, fmt.Errorf("%w: its segments hold only %d bytes", ErrUnsure, t.mss)
	}
	t.sack, t.timestamps = granted.sack, granted.timestamps
	if granted.scaled {
		t.party[inside].scale, t.party[outside].scale = syn[inside].scale, syn[outside].scale
	}
	return t, nil
}

// clockAt is a timestamp no older than any that the party has sent, which its peer
// would drop. It is even, since the low bit would select a microsecond clock.
func (p party) clockAt(now time.Duration) uint32 {
	return (p.clock + uint32((now - p.seenAt).Milliseconds()) + 2) &^ 1
}
