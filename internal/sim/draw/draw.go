// Package draw makes the random choices that the simulations share.
package draw

import (
	"math"
	"math/rand/v2"
	"slices"
)

// Weights draws ranks in proportion to given weights. It holds their running totals.
type Weights []float64

// NewWeights asks for the weight of each rank from 0 to n-1.
func NewWeights(n int, weight func(rank int) float64) Weights {
	w := make(Weights, n)
	total := 0.0
	for rank := range w {
		total += weight(rank)
		w[rank] = total
	}
	return w
}

// Zipf returns Zipf's distribution. It also takes skews of 1 and less, which math/rand's does not.
func Zipf(n int, skew float64) Weights {
	return NewWeights(n, func(rank int) float64 { return math.Pow(float64(rank+1), -skew) })
}

// Draw returns a random rank.
func (w Weights) Draw(random *rand.Rand) int {
	rank, _ := slices.BinarySearch(w, random.Float64()*w[len(w)-1])
	return rank
}

// Share returns the chance of a rank, which is 0 beyond the last.
func (w Weights) Share(rank int) float64 {
	switch {
	case rank >= len(w):
		return 0
	case rank == 0:
		return w[0] / w[len(w)-1]
	}
	return (w[rank] - w[rank-1]) / w[len(w)-1]
}

// Mix hashes numbers, for facts that must be the same whenever they are looked up.
func Mix(values ...uint64) (h uint64) {
	for _, v := range values {
		h = (h ^ v + 0x9E3779B97F4A7C15) * 0xBF58476D1CE4E5B9
		h = (h ^ h>>31) * 0x94D049BB133111EB
		h ^= h >> 29
	}
	return h
}

// Chance is [Mix] as a number from 0 up to 1.
func Chance(values ...uint64) float64 { return float64(Mix(values...)>>11) / (1 << 53) }
