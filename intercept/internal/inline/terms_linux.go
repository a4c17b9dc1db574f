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
	firstSeq uint32 // of its first byte that has not crossed
	unacked  []byte // the bytes before that which the other end has yet to acknowledge
	window   uint32 // its latest, in bytes
	scale    uint8
	clock    uint32 // its latest timestamp
	seenAt   time.Duration
	ttl, tos uint8
}

// oldestSeq is the sequence number of the party's first byte that is not acknowledged.
func (p party) oldestSeq() uint32 { return p.firstSeq - uint32(len(p.unacked)) }

// options are those of one segment.
type options struct {
	mss                      int
	scale                    uint8
	scaled, sack, timestamps bool
	clock                    uint32
	foreign                  layers.TCPOptionKind // one that changes what segments mean, if any
}

func readHeader(header []byte) (window uint32, o options, err error) {
	var tcp layers.TCP
	if err := tcp.DecodeFromBytes(header, gopacket.NilDecodeFeedback); err != nil {
		return 0, o, fmt.Errorf("%w: %w", ErrUnsure, err)
	}
	return uint32(tcp.Window), readOptions(&tcp), nil
}

func readOptions(tcp *layers.TCP) (o options) {
	const fastOpen, accurateECN0, accurateECN1, experiment = 34, 172, 174, 254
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
	return o
}

// The segment sizes that Linux lets a socket have.
const smallestMSS, largestMSS = 88, 32767

// headersSize is the size of a flow's IP and TCP headers, without options.
func headersSize(f flow) int {
	if f.end(inside).Addr().Is6() {
		return 60
	}
	return 40
}

// agree reads a handshake, on a path that takes packets of mtu bytes.
func agree(f flow, h handshake, mtu int) (t terms, err error) {
	defaultMSS := 536
	if f.end(inside).Addr().Is6() {
		defaultMSS = 1220
	}
	t.mss = min(mtu-headersSize(f), largestMSS)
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

// clockLead is how far a socket's timestamps run ahead of those of the end that it plays. Should
// a packet of that end ever get past the hooks, its receiver finds the timestamp old and discards
// it (RFC 7323, PAWS), instead of reading it at the wrong place in the stream. A longer lead
// would protect links that have been idle for longer, but pf drops a jump of over 30 s.
const clockLead = 25 * time.Second

// clockAt is the timestamp of the socket that plays the party. It is even, since the low bit
// would select a microsecond clock.
func (p party) clockAt(now time.Duration) uint32 {
	return (p.clock + uint32((now - p.seenAt + clockLead).Milliseconds())) &^ 1
}
