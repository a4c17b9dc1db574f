package capture

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"math/bits"
	"slices"
	"time"
)

// pcapgo's reader of this format allocates whatever length a block claims, drops
// the high byte of link types, and cannot tell a cut file from a whole one.

const (
	blockSection        = 0x0A0D0D0A
	blockInterface      = 1
	blockObsoletePacket = 2
	blockSimplePacket   = 3
	blockPacket         = 6

	optionResolution = 9
	optionOffset     = 14

	maxInterfaces = 1 << 16
)

var errBadBlock = errors.New("a block is malformed")

type ngInterface struct {
	link           linkType
	snap           int
	ticksPerSecond uint64
	offset         int64 // seconds
}

type ngReader struct {
	in         *bufio.Reader
	order      binary.ByteOrder
	interfaces []ngInterface
	body       []byte
}

func isPcapng(start []byte) bool { return bytes.HasPrefix(start, []byte("\x0A\x0D\x0D\x0A")) }

// pcapngRecords reads one section.
func pcapngRecords(in *bufio.Reader) format { return (&ngReader{in: in}).next }

// next reads one block, and returns its packet if it has one.
func (r *ngReader) next() (packet, error) {
	head, err := r.in.Peek(12)
	if err != nil {
		return packet{}, err
	}
	if binary.BigEndian.Uint32(head) == blockSection {
		orders := map[string]binary.ByteOrder{"\x1A\x2B\x3C\x4D": binary.BigEndian, "\x4D\x3C\x2B\x1A": binary.LittleEndian}
		r.order = orders[string(head[8:])]
	}
	if r.order == nil {
		return packet{}, errBadBlock
	}
	kind, size := r.order.Uint32(head), int64(r.order.Uint32(head[4:]))
	wanted := kind == blockInterface || kind == blockPacket || kind == blockSimplePacket || kind == blockObsoletePacket
	if size < 12 || size%4 != 0 || wanted && size > maxRecord {
		return packet{}, errBadBlock
	}
	if !wanted {
		_, err := io.CopyN(io.Discard, r.in, size)
		return packet{}, err
	}
	r.body = slices.Grow(r.body[:0], int(size))[:size]
	if _, err := io.ReadFull(r.in, r.body); err != nil {
		return packet{}, err
	}
	if int64(r.order.Uint32(r.body[size-4:])) != size {
		return packet{}, errBadBlock
	}
	switch body := r.body[8 : size-4]; kind {
	case blockInterface:
		return packet{}, r.addInterface(body)
	case blockSimplePacket:
		return r.simplePacket(body)
	default:
		return r.packet(kind, body)
	}
}

func (r *ngReader) addInterface(body []byte) error {
	if len(body) < 8 || len(r.interfaces) == maxInterfaces {
		return errBadBlock
	}
	face := ngInterface{link: linkType(r.order.Uint16(body)), snap: int(r.order.Uint32(body[4:])), ticksPerSecond: 1e6}
	for options := body[8:]; len(options) >= 4; {
		code, size := r.order.Uint16(options), int(r.order.Uint16(options[2:]))
		value := options[4:min(4+size, len(options))]
		switch {
		case code == optionResolution && len(value) == 1:
			if face.ticksPerSecond = ticksPerSecond(value[0]); face.ticksPerSecond == 0 {
				return errBadBlock
			}
		case code == optionOffset && len(value) == 8:
			face.offset = int64(r.order.Uint64(value))
		}
		options = options[min(4+(size+3)&^3, len(options)):]
	}
	r.interfaces = append(r.interfaces, face)
	return nil
}

// ticksPerSecond reads a power of two or of ten. It returns 0 for one too large.
func ticksPerSecond(resolution byte) uint64 {
	if resolution&0x80 != 0 {
		return 1 << (resolution & 0x7F)
	}
	if resolution > 19 {
		return 0
	}
	ticks := uint64(1)
	for range resolution {
		ticks *= 10
	}
	return ticks
}

func (r *ngReader) packet(kind uint32, body []byte) (packet, error) {
	if len(body) < 20 {
		return packet{}, errBadBlock
	}
	index, captured := int64(r.order.Uint32(body)), int64(r.order.Uint32(body[12:]))
	if kind == blockObsoletePacket {
		index = int64(r.order.Uint16(body))
	}
	if index >= int64(len(r.interfaces)) || captured > int64(len(body)-20) {
		return packet{}, errBadBlock
	}
	face := r.interfaces[index]
	ticks := uint64(r.order.Uint32(body[4:]))<<32 | uint64(r.order.Uint32(body[8:]))
	high, low := bits.Mul64(ticks%face.ticksPerSecond, 1e9)
	nanoseconds, _ := bits.Div64(high, low, face.ticksPerSecond)
	at := time.Unix(int64(ticks/face.ticksPerSecond)+face.offset, int64(nanoseconds)).UTC()
	return packet{time: at, link: face.link, data: body[20 : 20+captured], length: int(r.order.Uint32(body[16:]))}, nil
}

func (r *ngReader) simplePacket(body []byte) (packet, error) {
	if len(body) < 4 || len(r.interfaces) == 0 {
		return packet{}, errBadBlock
	}
	face, length := r.interfaces[0], int(r.order.Uint32(body))
	captured := min(length, len(body)-4)
	if face.snap > 0 {
		captured = min(captured, face.snap)
	}
	return packet{time: time.Unix(0, 0).UTC(), untimed: true, link: face.link, data: body[4 : 4+captured], length: length}, nil
}
