// Package wire counts the TCP payload that links put on the WAN, and works out what it would
// come to if other frames crossed. Sizes do not tell: deflate has already squeezed the repeats
// that a cache removes. So the streams that would have crossed are compressed, write by write.
package wire

import (
	"sync"

	"golang.org/x/sys/cpu"
)

// packetSize is the payload of a full packet, on a path of 1,500 bytes.
const packetSize = 1460

// Count is some payload, and the packets that carry it.
type Count struct{ Bytes, Packets uint64 }

// Write returns the count of one write, or of one captured segment.
func Write(bytes int) Count {
	return Count{uint64(bytes), uint64(bytes+packetSize-1) / packetSize}
}

// Plus returns the sum.
func (c Count) Plus(more Count) Count { return Count{c.Bytes + more.Bytes, c.Packets + more.Packets} }

// Totals is what has really crossed, and what would have in each alternative.
type Totals struct {
	Real         Count
	Alternatives []Count
	// Unsampled is how many of the real bytes were on streams that were not compressed
	// again, but judged by those that were.
	Unsampled uint64
}

// Meter adds up the streams of all links. It is safe for concurrent use.
type Meter struct {
	mu           sync.Mutex
	real         Count
	alternatives []estimate
	unsampled    uint64
	places       [writers]int     // left in the sample
	_            cpu.CacheLinePad // the next one in memory is another core's
}

type estimate struct {
	bytes       float64
	packets     uint64
	corrections [writers][changes]correction
	_           cpu.CacheLinePad
}

// NewMeter returns a meter that compresses at most sample streams of each writer at a time.
// Each takes a compressor for every alternative, and a servent's takes one more.
func NewMeter(alternatives, sample int) *Meter {
	return &Meter{alternatives: make([]estimate, alternatives), places: [writers]int{sample, sample}}
}

// Add counts bytes that belong to no stream: those that really crossed, and those that would
// have in every alternative.
func (m *Meter) Add(really, otherwise Count) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.real = m.real.Plus(really)
	for i := range m.alternatives {
		m.alternatives[i].bytes += float64(otherwise.Bytes)
		m.alternatives[i].packets += otherwise.Packets
	}
}

// Totals returns the counts so far. None ever falls.
func (m *Meter) Totals() Totals {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := Totals{Real: m.real, Unsampled: m.unsampled}
	for i := range m.alternatives {
		e := &m.alternatives[i]
		t.Alternatives = append(t.Alternatives, Count{uint64(e.bytes + 0.5), e.packets})
	}
	return t
}

// A change is how an alternative's write differs from the real one.
type change uint8

const (
	same change = iota
	less
	more
	changes
)

// A correction is how far off it has lately been, in the sample, to scale a write's size on the
// wire by its frames' size.
type correction struct{ scaled, compressed float64 }

func (c *correction) learn(scaled, compressed float64) {
	const memory = 4 << 20 // bytes
	if c.scaled > memory {
		c.scaled, c.compressed = c.scaled/2, c.compressed/2
	}
	c.scaled, c.compressed = c.scaled+scaled, c.compressed+compressed
}

func (c *correction) apply(scaled float64) float64 {
	if c.scaled == 0 {
		return scaled
	}
	return scaled * c.compressed / c.scaled
}
