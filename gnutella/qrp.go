package gnutella

import (
	"bytes"
	"encoding/binary"
	"math/bits"
)

const (
	qrpResetSize, qrpPatchHeadSize = 6, 5

	// maxQRPSlots is the largest table that ultrapeers send one another.
	maxQRPSlots = 1 << 17
	// maxQRPPatch bounds an update as it is sent: the largest table, uncompressed at four bits.
	maxQRPPatch = maxQRPSlots / 2
	// shortestQRPWord is the shortest that servents enter into a table or look up in it.
	shortestQRPWord = 3
)

// QRPStep is the place of a [TypeQRP] message in the update of a servent's
// query routing table.
type QRPStep uint8

// A reset empties the table. Patches, sent as a numbered run, then change it.
const (
	QRPReset QRPStep = iota + 1
	QRPPatch
	QRPLastPatch
)

// ParseQRP says which step of a table update a payload is.
func ParseQRP(payload []byte) (QRPStep, error) {
	switch {
	case len(payload) >= qrpResetSize && payload[0] == 0:
		return QRPReset, nil
	case len(payload) < qrpPatchHeadSize || payload[0] != 1:
		return 0, ErrMalformed
	case payload[1] < payload[2]:
		return QRPPatch, nil
	}
	return QRPLastPatch, nil
}

// QRPTable has a bit for each slot of a query routing table, which is set if a word that
// the servent or its leaves share hashes there. Its length is a power of two, or zero for
// a table that is not known.
type QRPTable []byte

// Slot returns where a word of lower-case ASCII belongs.
func (t QRPTable) Slot(word []byte) int {
	var sum uint32
	for i, c := range word {
		sum ^= uint32(c) << (8 * (i % 4))
	}
	return int(sum * 0x4F1BBCDC >> (32 - bits.Len(uint(8*len(t)-1))))
}

// Has reports whether a slot is set.
func (t QRPTable) Has(slot int) bool { return t[slot/8]>>(slot%8)&1 != 0 }

// Holds returns a bit for each word of a folded text, the first lowest, which is set if the
// table has it or servents would not look it up. ok is false for an unknown table, for over
// 16 words, and for a text that servents split or spell in different ways.
func (t QRPTable) Holds(text []byte) (held uint16, words int, ok bool) {
	if len(t) == 0 || bytes.ContainsFunc(text, func(c rune) bool { return c != ' ' && (c < '0' || c > '9') && (c < 'a' || c > 'z') }) {
		return 0, 0, false
	}
	for word := range bytes.FieldsSeq(text) {
		if len(word) < shortestQRPWord || t.Has(t.Slot(word)) {
			held |= 1 << words
		}
		words++
	}
	return held, words, words <= 16
}

// RulesOut reports whether a text is known to have too few words in the table for a query
// to be routed to its servent: all of up to two, and else two thirds.
func (t QRPTable) RulesOut(text []byte) bool {
	held, words, ok := t.Holds(text)
	return ok && words-bits.OnesCount16(held) > QRPSpares(words)
}

// QRPSpares returns how many of a query's words a table may lack, and still let it through.
func QRPSpares(words int) int { return words / 3 }

// QRPReader rebuilds the table that one end of a link sends. It holds at most 80 KiB, and
// loses track of a larger or malformed table until the next reset. The zero value is ready.
type QRPReader struct {
	table QRPTable
	patch []byte // of the run so far
	seen  byte   // messages in it
}

// Table returns the table as of the last whole update. Later updates leave it unchanged.
func (r *QRPReader) Table() QRPTable { return r.table }

// Read takes the next [TypeQRP] payload.
func (r *QRPReader) Read(payload []byte) {
	step, err := ParseQRP(payload)
	switch {
	case step == QRPReset:
		*r = QRPReader{}
		if slots := binary.LittleEndian.Uint32(payload[1:]); slots >= 8 && slots <= maxQRPSlots && bits.OnesCount32(slots) == 1 {
			r.table = make(QRPTable, slots/8)
		}
	case err != nil || r.table == nil || payload[1] != r.seen+1 || len(r.patch)+len(payload)-qrpPatchHeadSize > maxQRPPatch:
		*r = QRPReader{}
	case step == QRPPatch:
		r.patch, r.seen = append(r.patch, payload[qrpPatchHeadSize:]...), r.seen+1
	default:
		*r = QRPReader{table: r.table.patched(append(r.patch, payload[qrpPatchHeadSize:]...), payload[3], int(payload[4]))}
	}
}

// patched returns a changed copy, or nil. A slot holds a distance, so one that falls is set.
func (t QRPTable) patched(patch []byte, compressor byte, width int) QRPTable {
	if compressor > 1 || width > 8 || bits.OnesCount(uint(width)) != 1 {
		return nil
	}
	size := len(t) * width
	if compressor == 1 {
		patch, _ = inflateSmall(patch, size)
	}
	if len(patch) != size {
		return nil
	}
	next, each := QRPTable(bytes.Clone(t)), 8/width
	for i, packed := range patch {
		for slot := i * each; packed != 0; slot, packed = slot+1, packed<<width {
			switch change, bit := int8(packed)>>(8-width), byte(1)<<(slot%8); {
			case change == 0:
			case width == 1:
				next[slot/8] ^= bit
			case change < 0:
				next[slot/8] |= bit
			default:
				next[slot/8] &^= bit
			}
		}
	}
	return next
}
