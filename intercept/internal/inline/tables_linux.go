package inline

import (
	"encoding/binary"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// The types in this file mirror bpf/tables.h, which explains them.

type side uint8

const (
	inside side = iota
	outside
)

func (s side) other() side { return s ^ 1 }

type flow struct {
	Address [2][16]byte
	Port    [2][2]byte
}

func (f flow) end(s side) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16(f.Address[s]).Unmap(), binary.BigEndian.Uint16(f.Port[s][:]))
}

type end struct {
	SeenAt      time.Duration
	SYN, Latest [60]byte
	SYNSeq      uint32
	TTL, TOS    uint8
	_           [2]byte
}

type path struct {
	Ifindex, IngressIfindex uint32
	Mark, Priority          uint32
	Hash, FlowLabel         uint32
	MACs                    [12]byte
	TOS                     uint8
	_                       [3]byte
}

type route struct {
	Ifindex uint32
	NextHop nextHop
}

type nextHop struct {
	Family  uint32
	Address [16]byte
}

func newNextHop(addr netip.Addr) nextHop {
	hop := nextHop{Family: unix.AF_INET6}
	if addr.Is4() {
		hop.Family = unix.AF_INET
	}
	copy(hop.Address[:], addr.AsSlice())
	return hop
}

type handshake struct {
	End                       [2]end
	SYNData, Ahead            uint16
	Opener                    side
	Answered, Crossed, Unsure uint8
	ServerPath                path
}

type state uint32

const (
	offered state = iota
	taken
	passed
	orphaned
)

type link struct {
	ActiveAt     time.Duration
	State        state
	Held         uint32
	SYNSeq       uint32
	ECN          uint32
	WaitingSince time.Duration
	DroppedSeq   [2]uint32
	Path         [2]path
	Route        route
}

type networkKind uint32

const (
	insideNetwork networkKind = iota
	exemptNetwork
	ipv4Network // added to either
)

type network struct {
	Bits    uint32
	Kind    networkKind
	Address [16]byte
}

func newNetwork(kind networkKind, p netip.Prefix) network {
	const kindBits, mappingBits = 32, 96
	n := network{uint32(kindBits + p.Bits()), kind, p.Masked().Addr().As16()}
	if p.Addr().Is4() {
		n.Bits, n.Kind = n.Bits+mappingBits, kind|ipv4Network
	}
	return n
}

type command struct {
	_      [16]byte
	Flow   flow
	SYNSeq uint32
	State  state
	Route  route
}
