package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"

	"github.com/google/gopacket/pcapgo"
)

func readPcap(in *bufio.Reader, visit func(packet) bool) error {
	header, err := in.Peek(24)
	if err != nil {
		return damageFrom(err)
	}
	// pcapgo keeps only the link type's low byte, which turns SLL2 into another.
	link := linkType(binary.LittleEndian.Uint16(header[20:]))
	if header[0] == 0xA1 {
		link = linkType(binary.BigEndian.Uint16(header[22:]))
	}
	r, err := pcapgo.NewReader(in)
	if err != nil {
		return damageFrom(err)
	}
	r.SetSnaplen(maxRecord) // writers get the header's wrong, in both directions
	for {
		// pcapgo takes a file cut just after a record's header for a complete one.
		if _, err := in.Peek(1); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return damageFrom(err)
		}
		data, info, err := r.ZeroCopyReadPacketData()
		if err != nil {
			return damageFrom(err)
		}
		if !visit(packet{time: info.Timestamp, link: link, data: data, length: info.Length}) {
			return nil
		}
	}
}
