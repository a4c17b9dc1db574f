package locaware

import (
	"hash/fnv"
	"slices"
)

const (
	hashes       = 4
	bitsEachName = 24 // the paper's 0.15 KB for 50 names of three keywords
	maxCount     = 15 // four bits, as in the paper
)

// Filter is a Bloom filter of keywords, as peers exchange it. Its hashing is the
// same on every host and in every release.
type Filter []byte

// Matches reports whether every keyword may be in the filter.
func (f Filter) Matches(keywords []string) bool {
	if len(f) == 0 || len(keywords) == 0 {
		return false
	}
	for _, word := range keywords {
		for _, bit := range positions(word, 8*len(f)) {
			if f[bit/8]&(1<<(bit%8)) == 0 {
				return false
			}
		}
	}
	return true
}

func positions(word string, bits int) (at [hashes]int) {
	h := fnv.New64a()
	h.Write([]byte(word))
	sum := h.Sum64() * 0x9E3779B97F4A7C15
	for i := range at {
		at[i] = int((sum>>32 + uint64(i)*(sum>>7&0xFFFFFF|1)) % uint64(bits))
	}
	return at
}

// counting is a filter from which keywords can be taken out again.
type counting struct {
	counts    []uint8
	current   Filter
	published Filter
	changes   int // names added or removed since then
}

func newCounting(names int) counting {
	bytes := (max(names, 1)*bitsEachName + 7) / 8
	return counting{counts: make([]uint8, 8*bytes), current: make(Filter, bytes)}
}

func (c *counting) change(keywords []string, add bool) {
	c.changes++
	for _, word := range keywords {
		for _, bit := range positions(word, len(c.counts)) {
			switch count := &c.counts[bit]; {
			case *count == maxCount: // it has lost count, and must stay set
			case add:
				*count++
				c.current[bit/8] |= 1 << (bit % 8)
			case *count == 1:
				*count = 0
				c.current[bit/8] &^= 1 << (bit % 8)
			default:
				*count--
			}
		}
	}
}

// publish renews the neighbors' copy once enough of the names have changed.
func (c *counting) publish(names int, threshold float64) (renewed bool) {
	if c.changes == 0 || float64(c.changes) < threshold*float64(names) {
		return false
	}
	c.published, c.changes = slices.Clone(c.current), 0
	return true
}
