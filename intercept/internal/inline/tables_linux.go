package inline

import (
	"bytes"
	_ "embed"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

//go:generate ../../../scripts/bpf
//go:embed bpf/cable.o
var object []byte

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
	Ifindex, Mark, Priority uint32
	MACs                    [12]byte
}

type handshake struct {
	End                       [2]end
	SYNData, Ahead            uint16
	Opener                    side
	Answered, Crossed, Unsure uint8
	Path                      [2]path
}

type state uint32

const (
	offered state = iota
	taken
	passed
)

type link struct {
	ActiveAt time.Duration
	State    state
	Held     uint32
	SYNSeq   uint32
	_        uint32
	Path     [2]path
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

type verdict struct {
	_      [16]byte
	Flow   flow
	SYNSeq uint32
	State  state
}

// kernel is the loaded programs and their tables.
type kernel struct {
	*ebpf.Collection
	handshakes, links *ebpf.Map
}

func loadKernel() (kernel, error) {
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(object))
	if err != nil {
		return kernel{}, err
	}
	c, err := ebpf.NewCollection(spec)
	if err != nil {
		return kernel{}, err
	}
	return kernel{c, c.Maps["handshakes"], c.Maps["links"]}, nil
}

func (k kernel) set(variable string, value any) error {
	if err := k.Variables[variable].Set(value); err != nil {
		return fmt.Errorf("setting %s: %w", variable, err)
	}
	return nil
}

// settle decides an offer, and fails if the programs gave it up first.
func (k kernel) settle(f flow, l link, s state) error {
	data, _ := binary.Append(nil, binary.NativeEndian, verdict{Flow: f, SYNSeq: l.SYNSeq, State: s}) // it has a fixed size
	stands, err := k.Programs["settle"].Run(&ebpf.RunOptions{Data: data})
	if err == nil && stands == 0 {
		return errGivenUp
	}
	return err
}

var errGivenUp = errors.New("the connection has gone on without us")

// monotonic reads the programs' clock.
func monotonic() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every kernel has it
	return time.Duration(now.Nano())
}
