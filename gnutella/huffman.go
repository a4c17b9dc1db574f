package gnutella

import (
	"math/bits"
	"slices"
)

// A code is some bits, in the order in which deflate packs them.
type code struct {
	bits  uint16
	count uint8
}

// blockCodes holds a block's codes for literals and lengths, then those for distances.
type blockCodes [literalSymbols + distanceSymbols]code

// fixedCodes are those of RFC 1951, section 3.2.6.
var fixedCodes = func() (codes blockCodes) {
	var literals [288]code // two are never sent, but take their place in the order
	for symbol := range literals {
		switch {
		case symbol >= 144 && symbol < 256:
			literals[symbol].count = 9
		case symbol >= 256 && symbol < 280:
			literals[symbol].count = 7
		default:
			literals[symbol].count = 8
		}
	}
	for symbol := range distanceSymbols {
		codes[literalSymbols+symbol].count = 5
	}
	assignBits(literals[:])
	assignBits(codes[literalSymbols:])
	copy(codes[:literalSymbols], literals[:])
	return codes
}()

// codeTables are codes fitted to one block, and their description for its header.
type codeTables struct {
	codes               blockCodes
	literals, distances int // how many of each are described
	runs                []run
	runCodes            [len(runOrder)]code
	runsListed          int

	// Room that would double the stack of every link's goroutine.
	tree
	uses    [len(blockCodes{})]uint32
	lengths blockCodes
}

// A tree is room to build Huffman's in.
type tree struct {
	leaves  [literalSymbols]uint32
	weights [2 * literalSymbols]uint32
	parents [2 * literalSymbols]uint16
	depths  [2 * literalSymbols]uint8
}

// A run describes the lengths of some codes: one as it is, or several by a symbol from 16 on.
type run struct{ symbol, repeats uint8 }

var (
	runOrder   = [...]uint8{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15}
	repeatBits = [len(runOrder)]uint8{16: 2, 17: 3, 18: 7}
)

// fit makes the codes, and reports whether they beat the fixed ones, description included.
func (t *codeTables) fit(tokens []token) bool {
	uses := t.uses[:]
	clear(uses)
	for _, token := range tokens {
		if uses[token.symbol]++; token.symbol > endOfBlock {
			uses[literalSymbols+int(token.distanceSymbol)]++
		}
	}
	t.literals = t.assignLengths(t.codes[:literalSymbols], uses[:literalSymbols], 15)
	t.distances = t.assignLengths(t.codes[literalSymbols:], uses[literalSymbols:], 15)
	saved := -t.planDescription()
	for symbol, n := range uses {
		saved += int(n) * (int(fixedCodes[symbol].count) - int(t.codes[symbol].count))
	}
	return saved > 0
}

// planDescription returns its size in bits.
func (t *codeTables) planDescription() (size int) {
	rest := append(append(t.lengths[:0], t.codes[:t.literals]...), t.codes[literalSymbols:][:t.distances]...)
	var uses [len(runOrder)]uint32
	t.runs = t.runs[:0]
	for previous := uint8(0); len(rest) > 0; {
		length, n := rest[0].count, 1
		for n < min(len(rest), 138) && rest[n].count == length {
			n++
		}
		r := run{symbol: length}
		switch {
		case length == 0 && n >= 11:
			r = run{18, uint8(n - 11)}
		case length == 0 && n >= 3:
			r = run{17, uint8(n - 3)}
		case length == previous && n >= 3:
			n = min(n, 6)
			r = run{16, uint8(n - 3)}
		default:
			n = 1
		}
		uses[r.symbol]++
		t.runs, rest, previous = append(t.runs, r), rest[n:], length
	}
	t.assignLengths(t.runCodes[:], uses[:], 7)
	t.runsListed = 4
	for i, symbol := range runOrder {
		if size += int(uses[symbol]) * int(t.runCodes[symbol].count+repeatBits[symbol]); t.runCodes[symbol].count > 0 {
			t.runsListed = max(t.runsListed, i+1)
		}
	}
	return size + 5 + 5 + 4 + 3*t.runsListed
}

// describe completes the codes, and writes the rest of the block's header.
func (t *codeTables) describe(w *bitWriter) {
	assignBits(t.codes[:literalSymbols])
	assignBits(t.codes[literalSymbols:])
	assignBits(t.runCodes[:])
	w.put(uint64(t.literals-257), 5)
	w.put(uint64(t.distances-1), 5)
	w.put(uint64(t.runsListed-4), 4)
	for _, symbol := range runOrder[:t.runsListed] {
		w.put(uint64(t.runCodes[symbol].count), 3)
	}
	for _, r := range t.runs {
		w.putCode(t.runCodes[r.symbol])
		w.put(uint64(r.repeats), uint(repeatBits[r.symbol]))
	}
}

// assignLengths gives each symbol in use its length in a Huffman code, and returns how many
// symbols there are up to the last of them.
func (t *tree) assignLengths(codes []code, uses []uint32, longest uint8) (count int) {
	const symbolBits = 9
	leaves, unused := t.leaves[:0], len(uses)
	for _, n := range uses {
		unused -= int(min(n, 1))
	}
	// Decoders want a complete code, which takes two symbols.
	fillers := 2 - (len(uses) - unused)
	for symbol, n := range uses {
		if n == 0 && fillers > 0 {
			n, fillers = 1, fillers-1
		}
		if n > 0 {
			leaves, count = append(leaves, n<<symbolBits|uint32(symbol)), symbol+1
		}
	}
	slices.Sort(leaves)
	clear(codes)
	// Making the weights more alike until the tree fits loses little, and is rarely needed.
	for flatten := 0; ; flatten++ {
		clear(t.weights[:])
		for i, leaf := range leaves {
			t.weights[i] = max(leaf>>symbolBits>>flatten, 1)
		}
		if depths := t.build(len(leaves)); slices.Max(depths) <= longest {
			for i, leaf := range leaves {
				codes[leaf&(1<<symbolBits-1)].count = depths[i]
			}
			return count
		}
	}
}

// build returns the leaves' depths. Their weights come first, in rising order, and the inner
// nodes follow, since they also arise in that order.
func (t *tree) build(leaves int) []uint8 {
	weights, parents, depths := t.weights[:2*leaves-1], &t.parents, &t.depths
	depths[len(weights)-1] = 0
	for node, leaf, inner := leaves, 0, leaves; node < len(weights); node++ {
		for range 2 {
			lightest := &inner
			if leaf < leaves && (inner == node || weights[leaf] <= weights[inner]) {
				lightest = &leaf
			}
			weights[node] += weights[*lightest]
			parents[*lightest] = uint16(node)
			*lightest++
		}
	}
	for node := len(weights) - 2; node >= 0; node-- {
		depths[node] = depths[parents[node]] + 1
	}
	return depths[:leaves]
}

// assignBits numbers codes of known lengths as RFC 1951, section 3.2.2 does.
func assignBits(codes []code) {
	var ofLength, next [16]uint16
	for _, c := range codes {
		ofLength[c.count]++
	}
	for length := 2; length < len(next); length++ {
		next[length] = (next[length-1] + ofLength[length-1]) << 1
	}
	for i, c := range codes {
		codes[i].bits = bits.Reverse16(next[c.count]) >> (16 - c.count)
		next[c.count]++
	}
}
