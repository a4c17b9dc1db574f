package hashindex

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func find(x *Index, hash uint32, want int) bool {
	slot, ok := x.Find(hash, func(slot int) bool { return slot == want })
	return ok && slot == want
}

func TestIndexAgreesWithAMap(t *testing.T) {
	// Few distinct hashes give long runs of collisions, and the high ones wrap around a part's end.
	hashes := rapid.OneOf(
		rapid.Uint32(),
		rapid.Uint32Range(0, 8),
		rapid.Uint32Range(1<<28-8, 1<<28-1),
	)
	rapid.Check(t, func(t *rapid.T) {
		var x Index
		present := map[int]uint32{} // hashes, by slot
		removed := map[int]uint32{}
		nextSlot := 0
		t.Repeat(map[string]func(*rapid.T){
			"insert": func(t *rapid.T) {
				for _, hash := range rapid.SliceOfN(hashes, 1, 30).Draw(t, "hashes") {
					x.Insert(hash, nextSlot)
					present[nextSlot] = hash
					nextSlot++
				}
			},
			"remove": func(t *rapid.T) {
				slots := rapid.Permutation(slices.Sorted(maps.Keys(present))).Draw(t, "order")
				for _, slot := range slots[:rapid.IntRange(0, len(slots)).Draw(t, "count")] {
					x.Remove(present[slot], slot)
					removed[slot] = present[slot]
					delete(present, slot)
				}
			},
			"remove what is absent": func(t *rapid.T) {
				x.Remove(hashes.Draw(t, "hash"), nextSlot)
			},
			"": func(t *rapid.T) {
				if x.Len() != len(present) {
					t.Fatalf("Len is %d, want %d", x.Len(), len(present))
				}
				for slot, hash := range present {
					x.Prefetch(hash)
					if !find(&x, hash, slot) {
						t.Fatalf("slot %d is lost", slot)
					}
					if find(&x, hash^1<<20, slot) {
						t.Fatalf("slot %d is found under another hash", slot)
					}
				}
				for slot, hash := range removed {
					if find(&x, hash, slot) {
						t.Fatalf("slot %d is found after its removal", slot)
					}
				}
			},
		})
	})
}

func TestIndexShrinksWhenEmptied(t *testing.T) {
	const slots = 100_000
	hashOf := func(slot int) uint32 { return uint32(slot) * 2654435761 }
	var x Index
	for slot := range slots {
		x.Insert(hashOf(slot), slot)
	}
	for slot := range slots {
		x.Remove(hashOf(slot), slot)
	}
	for i, p := range x.parts {
		if len(p.cells) > 64 {
			t.Errorf("part %d keeps %d cells", i, len(p.cells))
		}
	}
}
