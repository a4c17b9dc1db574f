package shares

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestLargestAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var r Ranking[int]
		var all [12]Share[int]
		sizes := map[int]int64{}
		for range 100 {
			i := rapid.IntRange(0, len(all)-1).Draw(t, "holder")
			if all[i].Holder = i; rapid.IntRange(0, 3).Draw(t, "step") == 0 {
				r.Remove(&all[i])
				delete(sizes, i)
			} else {
				sizes[i] = rapid.Int64Range(-20, 20).Draw(t, "size")
				r.Set(&all[i], sizes[i])
			}
			holder, size, ok := r.Largest()
			if ok != (len(sizes) > 0) || ok && (size != sizes[holder] || size != slices.Max(slices.Collect(maps.Values(sizes)))) {
				t.Fatalf("got %d with %d, of %v", holder, size, sizes)
			}
		}
	})
}
