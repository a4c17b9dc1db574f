package gnutella

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
)

const (
	// HeaderSize is the length of the header that starts every frame.
	HeaderSize = 23
	// MaxPayload is the longest payload that a [Reader] returns in one piece.
	MaxPayload = 64 << 10

	sizeFlagged = 1 << 31
)

// ErrMalformed is returned for a payload that does not follow its format.
var ErrMalformed = errors.New("gnutella: malformed message")

// MUID identifies a message, and ties a hit to the query that drew it.
type MUID [16]byte

func (m MUID) String() string { return hex.EncodeToString(m[:]) }

// Type says what a frame's payload holds.
type Type uint8

// The frame types that have a name. Others are legal, and are relayed.
const (
	TypePing           Type = 0x00
	TypePong           Type = 0x01
	TypeBye            Type = 0x02
	TypeQRP            Type = 0x30
	TypeVendor         Type = 0x31
	TypeStandardVendor Type = 0x32
	TypePush           Type = 0x40
	TypeQuery          Type = 0x80
	TypeHit            Type = 0x81
)

// Frame is one message as it is on the wire, header first. It must be at least
// [HeaderSize] bytes long.
type Frame []byte

// AppendFrame appends a frame to dst.
func AppendFrame(dst []byte, muid MUID, typ Type, ttl, hops uint8, payload []byte) []byte {
	dst = append(dst, muid[:]...)
	dst = append(dst, byte(typ), ttl, hops)
	dst = binary.LittleEndian.AppendUint32(dst, uint32(len(payload)))
	return append(dst, payload...)
}

// CutFrame splits the first frame off p, which must start with a whole one, as
// [AppendFrame] writes it.
func CutFrame(p []byte) (f Frame, rest []byte) {
	size := HeaderSize + int(Frame(p).lengthField())
	return p[:size:size], p[size:]
}

// MUID returns the message's identifier.
func (f Frame) MUID() MUID { return MUID(f[:16]) }

// Type returns the kind of message.
func (f Frame) Type() Type { return Type(f[16]) }

// TTL returns how many more servents the message may reach.
func (f Frame) TTL() uint8 { return f[17] }

// Hops returns how many servents have relayed the message.
func (f Frame) Hops() uint8 { return f[18] }

// Payload returns the bytes after the header.
func (f Frame) Payload() []byte { return f[HeaderSize:] }

// Whole reports whether Payload is complete and safe to interpret. It is not
// for the head of a frame over [MaxPayload], nor when the length field carries
// flags, whose meaning is undefined.
func (f Frame) Whole() bool { return int64(f.lengthField()) == int64(len(f)-HeaderSize) }

func (f Frame) lengthField() uint32 { return binary.LittleEndian.Uint32(f[19:]) }
