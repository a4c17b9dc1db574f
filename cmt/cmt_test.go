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
		size := rapid.IntRange(1, 20).Draw(t, "size")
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
			now = now.Add(time.Duration(rapid.IntRange(0, 10).Draw(t, "wait")) * time.Second)
			key := Key{MUID: [16]byte{rapid.ByteRange(0, 30).Draw(t, "muid")}}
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

func TestTheNeighborWithTheMostGivesWay(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const size = 40
		var held [4][]int // by neighbor, the oldest first
		table := New(size, time.Hour, func(v int, _ time.Time) {
			n := v % len(held)
			if held[n][0] != v || slices.ContainsFunc(held[:], func(other []int) bool { return len(other) > len(held[n]) }) {
				t.Fatalf("%d gave way, of %v", v, held)
			}
			held[n] = held[n][1:]
		})
		now := time.Unix(1e9, 0)
		key := func(v int) Key { return Key{uint64(v % len(held)), [16]byte{byte(v / len(held))}} }
		for i := range 200 {
			n := rapid.IntRange(0, len(held)-1).Draw(t, "neighbor")
			table.Add(key(i*len(held)+n), i*len(held)+n, now)
			held[n] = append(held[n], i*len(held)+n)
		}
		all := slices.Concat(held[:]...)
		if len(all) != size || slices.ContainsFunc(all, func(v int) bool { r := table.Get(key(v), now); return r == nil || *r != v }) {
			t.Fatalf("it does not hold %v", held)
		}
		if table.Expire(now.Add(time.Hour), size+1); table.Len() > 0 || len(table.queues) > 0 || len(table.blocks.unused) != len(table.blocks.all) {
			t.Fatal("its room has not come back")
		}
	})
}

func BenchmarkAddToFullTable(b *testing.B) {
	const size = 1 << 18
	table, now := New[int](size, time.Hour, nil), time.Unix(1e9, 0)
	add := func(n uint64) {
		table.Add(Key{n % 100, [16]byte{byte(n), byte(n >> 8), byte(n >> 16), byte(n >> 24)}}, 0, now)
	}
	for n := range uint64(size) {
		add(n)
	}
	b.ReportAllocs()
	for n := uint64(size); b.Loop(); n++ {
		add(n)
	}
}
