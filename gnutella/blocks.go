package gnutella

import (
	"encoding/binary"
	"math/bits"
	"sync"
)

// The alphabets of RFC 1951.
const (
	endOfBlock      = 256
	literalSymbols  = 286 // with the lengths
	distanceSymbols = 30

	maxTokens = 16 << 10 // in a block
	// Fewer tokens never repay a table of their own codes.
	leastForOwnCodes = 64
)

// A token is a literal, or a match's two symbols with the bits that follow each.
type token struct {
	symbol, distanceRest       uint16
	lengthRest, distanceSymbol uint8
}

// A blockWriter gathers literals and matches, and writes them in the fixed codes or in codes of
// their own, whichever is shorter. It is borrowed for one write.
type blockWriter struct {
	bitWriter
	tokens []token
	own    codeTables
}

var blockWriters = sync.Pool{New: func() any { return new(blockWriter) }}

func newBlockWriter(dst []byte) *blockWriter {
	b := blockWriters.Get().(*blockWriter)
	b.out = dst
	return b
}

func (b *blockWriter) add(t token) {
	if len(b.tokens) == maxTokens {
		b.writeBlock()
	}
	b.tokens = append(b.tokens, t)
}

func (b *blockWriter) literals(p []byte) {
	for _, c := range p {
		b.add(token{symbol: uint16(c)})
	}
}

// match gives a length and a distance each a symbol for its leading bits.
func (b *blockWriter) match(length, distance int) {
	l, d := uint(length-minMatch), uint(distance-1)
	lRest, dRest := uint(max(bits.Len(l)-3, 0)), uint(max(bits.Len(d)-2, 0))
	t := token{
		symbol: uint16(257 + 4*lRest + l>>lRest), lengthRest: uint8(l & (1<<lRest - 1)),
		distanceSymbol: uint8(2*dRest + d>>dRest), distanceRest: uint16(d & (1<<dRest - 1)),
	}
	if length == maxMatch {
		t.symbol, t.lengthRest = 285, 0
	}
	b.add(t)
}

func (b *blockWriter) writeBlock() {
	const fixedBlock, dynamicBlock = 0b010, 0b100
	b.tokens = append(b.tokens, token{symbol: endOfBlock})
	codes := &fixedCodes
	if len(b.tokens) >= leastForOwnCodes && b.own.fit(b.tokens) {
		codes = &b.own.codes
		b.put(dynamicBlock, 3)
		b.own.describe(&b.bitWriter)
	} else {
		b.put(fixedBlock, 3)
	}
	for _, t := range b.tokens {
		if b.putCode(codes[t.symbol]); t.symbol <= endOfBlock {
			continue
		}
		if t.symbol >= 265 && t.symbol < 285 {
			b.put(uint64(t.lengthRest), uint(t.symbol-261)/4)
		}
		b.putCode(codes[literalSymbols+int(t.distanceSymbol)])
		b.put(uint64(t.distanceRest), uint(max(t.distanceSymbol/2, 1)-1))
	}
	b.tokens = b.tokens[:0]
}

// finish ends with an empty stored block, and gives the writer back.
func (b *blockWriter) finish() []byte {
	b.writeBlock()
	b.put(0, 3)
	for ; b.count > 0; b.count -= min(b.count, 8) {
		b.out, b.pending = append(b.out, byte(b.pending)), b.pending>>8
	}
	out := b.out
	b.bitWriter = bitWriter{}
	blockWriters.Put(b)
	return append(out, 0, 0, 0xFF, 0xFF)
}

type bitWriter struct {
	out     []byte
	pending uint64 // bits not yet in out
	count   uint
}

func (w *bitWriter) putCode(x code) { w.put(uint64(x.bits), uint(x.count)) }

func (w *bitWriter) put(value uint64, count uint) {
	w.pending |= value << (w.count & 63)
	if w.count += count; w.count >= 32 {
		w.out = binary.LittleEndian.AppendUint32(w.out, uint32(w.pending))
		w.pending, w.count = w.pending>>32, w.count-32
	}
}
