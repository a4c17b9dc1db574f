//go:build race

package cost

// slowdown is about how much longer code takes under the race detector.
const slowdown = 10
