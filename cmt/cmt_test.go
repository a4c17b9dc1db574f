package cmt

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestTableAgreesWithAPlainList(t *testing.T) {
	type item struct {
		key   Key
		value int
		added time.Time
	}
	rapid.Check(t, func(t *rapid.T) {
		const maxAge = time.Minute
		size := rapid.IntRange(1, 6).Draw(t, "size")
		var got, want []int
		table := New(size, maxAge, func(v int, _ time.Time) { got = append(got, v) })
		var list []item // newest first
		now := time.Unix(1e9, 0)
		find := func(key Key) int {
			i := slices.IndexFunc(list, func(it item) bool { return it.key == key })
			if i < 0 || now.Sub(list[i].added) >= maxAge {
				return -1
			}
			return i
		}
		for value := range 60 {
			now = now.Add(time.Duration(rapid.IntRange(0, 30).Draw(t, "wait")) * time.Second)
			key := Key{Neighbor: rapid.Uint64Range(0, 1).Draw(t, "neighbor"), MUID: [16]byte{rapid.ByteRange(0, 3).Draw(t, "muid")}}
			i, record := find(key), table.Get(key, now)
			if (i < 0) != (record == nil) || i >= 0 && *record != list[i].value {
				t.Fatalf("Get(%v) = %v, list %v", key, record, list)
			}
			if len(list) == size {
				if last := list[size-1].key; last != key && find(last) == size-1 {
					want = append(want, list[size-1].value)
				}
				list = list[:size-1]
			}
			list = slices.Insert(list, 0, item{key, value, now})
			table.Add(key, value, now)
			if table.Len() > size || !slices.Equal(got, want) {
				t.Fatalf("%d records; crowded out %v, want %v", table.Len(), got, want)
			}
		}
	})
}

func BenchmarkAddToFullTable(b *testing.B) {
	const size = 1 << 18
	table, now := New[int](size, time.Hour, nil), time.Unix(1e9, 0)
	var key Key
	for key.Neighbor = range uint64(size) {
		table.Add(key, 0, now)
	}
	b.ReportAllocs()
	for b.Loop() {
		key.Neighbor++
		table.Add(key, 0, now)
	}
}
