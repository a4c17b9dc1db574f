package capture

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"time"
)

// pcapgo's reader keeps only the low byte of a link type, takes a file that is cut after a
// record's header for a whole one, and knows neither joined files nor the modified format.

// A pcapKind is what a file's magic number says.
type pcapKind struct {
	tick   time.Duration
	header int // of each record
}

func kindOfPcap(start []byte) (kind pcapKind, order binary.ByteOrder) {
	if len(start) < 4 || start[0] != 0xA1 && start[3] != 0xA1 {
		return kind, nil
	}
	if order = binary.LittleEndian; start[0] == 0xA1 {
		order = binary.BigEndian
	}
	switch order.Uint32(start) {
	case 0xA1B2C3D4:
		return pcapKind{time.Microsecond, 16}, order
	case 0xA1B23C4D:
		return pcapKind{time.Nanosecond, 16}, order
	case 0xA1B2CD34: // modified, as a FRITZ!Box writes it
		return pcapKind{time.Microsecond, 24}, order
	}
	return kind, nil
}

func isPcap(start []byte) bool {
	_, order := kindOfPcap(start)
	return order != nil
}

// hasPcapVersion tells a file's header from a record of the year 2055.
func hasPcapVersion(start []byte) bool {
	_, order := kindOfPcap(start)
	return order.Uint16(start[4:]) == 2 && order.Uint16(start[6:]) <= 4
}

var errBadRecord = errors.New("a record's length is impossible")

// pcapRecords reads a file's header. It ignores the snap length there, which writers get wrong
// in both directions.
func pcapRecords(in *bufio.Reader) (format, error) {
	var header [24]byte
	if _, err := io.ReadFull(in, header[:]); err != nil {
		return nil, err
	}
	kind, order := kindOfPcap(header[:])
	link, data := linkType(order.Uint32(header[20:])), []byte{}
	return func() (packet, error) {
		if _, err := io.ReadFull(in, header[:kind.header]); err != nil {
			return packet{}, err
		}
		captured, length := order.Uint32(header[8:]), order.Uint32(header[12:])
		if captured > maxRecord {
			return packet{}, errBadRecord
		}
		data = slices.Grow(data[:0], int(captured))[:captured]
		_, err := io.ReadFull(in, data)
		at := time.Unix(int64(order.Uint32(header[:])), int64(order.Uint32(header[4:]))*int64(kind.tick)).UTC()
		return packet{time: at, link: link, data: data, length: int(min(length, maxRecord))}, err
	}, nil
}
