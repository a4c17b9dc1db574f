package capture

import (
	"encoding/binary"
	"io"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
)

// Writer writes segments as a pcap file of Ethernet frames.
type Writer struct {
	file  *pcapgo.Writer
	frame []byte
}

// NewWriter writes the file's header.
func NewWriter(w io.Writer) (*Writer, error) {
	file := pcapgo.NewWriter(w)
	return &Writer{file: file}, file.WriteFileHeader(1<<18, layers.LinkTypeEthernet)
}

// Write adds one segment.
func (w *Writer) Write(s *Segment) error {
	w.frame = append(w.frame[:0], "\x02\x00\x00\x00\x00\x01\x02\x00\x00\x00\x00\x02\x08\x00"...)
	if s.Src.Addr().Is6() {
		copy(w.frame[12:], "\x86\xDD")
	}
	w.frame = s.AppendIP(w.frame)
	return w.file.WritePacket(gopacket.CaptureInfo{Timestamp: s.Time, CaptureLength: len(w.frame), Length: len(w.frame)}, w.frame)
}

// AppendIP appends the segment as an IP packet. As with offloading, checksums are
// left unset, and so is a length that does not fit.
func (s *Segment) AppendIP(dst []byte) []byte {
	be := binary.BigEndian
	var options []byte
	if s.Stamp != 0 {
		options = be.AppendUint64([]byte{1, 1, 8, 10}, uint64(s.Stamp)<<32)
	}
	length := func(headers int) uint16 {
		if n := headers + len(options) + len(s.Payload); n <= 0xFFFF {
			return uint16(n)
		}
		return 0
	}
	if s.Src.Addr().Is4() {
		dst = append(be.AppendUint16(append(dst, 0x45, 0), length(40)), 0, 0, 0x40, 0, 64, 6, 0, 0)
	} else {
		dst = append(be.AppendUint16(append(dst, 0x60, 0, 0, 0), length(20)), 6, 64)
	}
	dst, _ = s.Src.Addr().AppendBinary(dst)
	dst, _ = s.Dst.Addr().AppendBinary(dst)
	dst = be.AppendUint16(be.AppendUint16(dst, s.Src.Port()), s.Dst.Port())
	dst = be.AppendUint32(be.AppendUint32(dst, s.Seq), s.Ack)
	var flags byte
	for bit, set := range []bool{0: s.FIN, 1: s.SYN, 2: s.RST, 4: s.ACK} {
		if set {
			flags |= 1 << bit
		}
	}
	dst = append(dst, byte(5+len(options)/4)<<4, flags, 0xFF, 0xFF, 0, 0, 0, 0)
	return append(append(dst, options...), s.Payload...)
}
