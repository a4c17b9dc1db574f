package inline

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"sync/atomic"
	"syscall"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"
)

// A frame is a held packet: the kernel's note of checksums and segmentation still to
// be done, the cable's header from bpf/cable.c, then the packet as it came.
type frame []byte

const (
	offloadNote = 10
	fromAt      = offloadNote + 10
	kindAt      = offloadNote + 11
	typeAt      = offloadNote + 12
	packetAt    = offloadNote + 14

	heldKind = 1
	heldType = 0x88b5

	largestFrame = packetAt + 40 + 65535
	// heldBytes bounds the frames that wait for the process. The sender of one that
	// does not fit sends it again.
	heldBytes = 4 << 20
)

// flow needs no general parser, since the programs hold no packet with options or
// extension headers.
func (f frame) flow() (key flow, ok bool) {
	const shortest = packetAt + 40
	if len(f) < shortest {
		return key, false
	}
	from, packet := f.from(), f[packetAt:]
	addresses, size := packet[12:], net.IPv4len
	if f.etherType() == layers.EthernetTypeIPv6 {
		addresses, size = packet[8:], net.IPv6len
	}
	if len(addresses) < 2*size+4 {
		return key, false
	}
	for i, s := range []side{from, from.other()} {
		key.Address[s] = [16]byte(net.IP(addresses[i*size:][:size]).To16())
		key.Port[s] = [2]byte(addresses[2*size+2*i:])
	}
	return key, true
}

func (f frame) from() side { return side(f[fromAt] & 1) }

// segment decodes the TCP header and payload of a frame that has a flow.
func (f frame) segment() (*layers.TCP, error) {
	packet := f[packetAt:]
	headerSize := 20
	size := int(binary.BigEndian.Uint16(packet[2:]))
	if f.etherType() == layers.EthernetTypeIPv6 {
		headerSize = 40
		size = headerSize + int(binary.BigEndian.Uint16(packet[4:]))
	}
	// A short frame is padded, and an offloaded packet can outgrow its length field.
	if size > headerSize && size < len(packet) {
		packet = packet[:size]
	}
	tcp := new(layers.TCP)
	err := tcp.DecodeFromBytes(packet[headerSize:], gopacket.NilDecodeFeedback)
	return tcp, err
}

func (f frame) etherType() layers.EthernetType {
	if f[packetAt]>>4 == 6 {
		return layers.EthernetTypeIPv6
	}
	return layers.EthernetTypeIPv4
}

// bareACK is a frame as if the party on one side had repeated its latest acknowledgement.
func bareACK(t terms, from side) frame {
	self, peer := t.party[from], t.party[from.other()]
	tcp := &layers.TCP{
		SrcPort: layers.TCPPort(self.addr.Port()), DstPort: layers.TCPPort(peer.addr.Port()),
		Seq: self.firstSeq, Ack: peer.oldestSeq(), ACK: true, Window: uint16((self.window + 1<<self.scale - 1) >> self.scale),
		Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: binary.BigEndian.AppendUint64(nil, uint64(self.clock)<<32)}},
	}
	source, destination := self.addr.Addr().AsSlice(), peer.addr.Addr().AsSlice()
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TTL: self.ttl, Protocol: layers.IPProtocolTCP, SrcIP: source, DstIP: destination}
	if self.addr.Addr().Is6() {
		ip = &layers.IPv6{Version: 6, HopLimit: self.ttl, NextHeader: layers.IPProtocolTCP, SrcIP: source, DstIP: destination}
	}
	packet := gopacket.NewSerializeBuffer()
	_ = tcp.SetNetworkLayerForChecksum(ip) // neither can fail for these layers
	_ = gopacket.SerializeLayers(packet, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, tcp)

	f := make(frame, packetAt)
	copy(f[offloadNote:], cableMAC)
	copy(f[offloadNote+len(cableMAC):], cableMAC)
	f[fromAt], f[kindAt] = byte(from), heldKind
	return append(f, packet.Bytes()...)
}

// A hold is the packet socket at which held frames wait.
type hold struct {
	file  *os.File
	raw   syscall.RawConn
	cable atomic.Int32 // the index of the namespace's end
}

// openHold must run in the namespace.
func openHold() (*hold, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(networkOrder(heldType)))
	if err != nil {
		return nil, err
	}
	h := &hold{file: os.NewFile(uintptr(fd), "held packets")}
	h.raw, err = h.file.SyscallConn()
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, heldBytes/2) // the kernel doubles it; else its default does
	if err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1)); err != nil {
		h.file.Close()
		return nil, err
	}
	return h, nil
}

// release returns a frame to the programs, which send it to the link's socket or
// on its way. If it is lost, its sender repeats it.
func (h *hold) release(f frame) {
	etherType := uint16(f.etherType())
	binary.BigEndian.PutUint16(f[typeAt:], etherType)
	_ = h.raw.Control(func(fd uintptr) {
		_ = unix.Sendto(int(fd), f, 0, &unix.SockaddrLinklayer{Protocol: networkOrder(etherType), Ifindex: int(h.cable.Load())})
	})
}

func networkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}
