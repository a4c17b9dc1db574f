package searches

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/gnutella"
)

var start = time.Unix(1e9, 0)

func muidOf(n int) (muid gnutella.MUID) {
	binary.LittleEndian.PutUint64(muid[:], uint64(n))
	return muid
}

func TestResultSetAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var set ResultSet
		want := map[Result]bool{}
		// Multiples of a power of two fall into few slots, and so collide.
		anyResult := rapid.Map(rapid.Uint64Range(0, 200), func(n uint64) Result { return Result(n * 32) })
		for range 100 {
			added, sought := anyResult.Draw(t, "added"), anyResult.Draw(t, "sought")
			set.Add(added)
			want[added] = true
			if set.Has(sought) != want[sought] || set.Len() != len(want) || len(slices.Collect(set.All())) != len(want) {
				t.Fatalf("has %v: %v, with %d of %d", sought, set.Has(sought), set.Len(), len(want))
			}
		}
	})
}

func TestOneSearchIsBounded(t *testing.T) {
	table := NewTable(1)
	s := table.Begin(muidOf(1), 1, start)
	for n := range 2 * maxResults {
		s.Add(DeliveredTo(1), Result(2*n))
		s.AddCopy(Copy{Link: uint32(n)})
	}
	table.Trim()
	if searches, bytes := table.Usage(); searches != 1 || bytes > 100<<10 || len(s.Copies()) != MaxCopies {
		t.Errorf("%d searches take %d bytes, with %d copies", searches, bytes, len(s.Copies()))
	}
}

func TestListsAreKeptApart(t *testing.T) {
	const ann, bob, result = 0x1234_5678_9ABC, 0xFEDC_BA98_7654, 0x0F0F_0F0F
	s := NewTable(1).Begin(muidOf(1), 1, start)
	s.Add(DeliveredTo(ann), result)
	s.MarkAnswered(ann)
	if !s.Has(DeliveredTo(ann), result) || s.Has(DeliveredTo(bob), result) || s.Has(Expected(0), result) {
		t.Error("the result is in the wrong lists")
	}
	if !s.WasAnswered(ann) || s.WasAnswered(bob) {
		t.Error("the wrong askers have been answered")
	}
}

func TestSearchesExpire(t *testing.T) {
	table := NewTable(10)
	table.Begin(muidOf(1), 1, start).Stopped = true
	if s := table.Find(muidOf(1), start.Add(MaxAge-1)); s == nil || !s.Stopped {
		t.Fatalf("found %+v", s)
	}
	later := start.Add(MaxAge)
	if table.Find(muidOf(1), later) != nil {
		t.Fatal("found it after its time")
	}
	if table.Begin(muidOf(1), 1, later).Stopped {
		t.Error("a new search has an old one's state")
	}
	table.Expire(later.Add(MaxAge), 10)
	if searches, bytes := table.Usage(); searches != 0 || bytes != 0 || len(table.queues) != 0 {
		t.Errorf("%d searches, %d bytes and %d queues are left", searches, bytes, len(table.queues))
	}
}

func TestAFloodForgetsOnlyItsOwnSearches(t *testing.T) {
	const size, quiet, loud = 4096, 1, 2
	table := NewTable(size)
	table.Begin(muidOf(0), quiet, start)
	for n := 1; n < 5*size; n++ {
		s := table.Begin(muidOf(n), loud, start)
		for r := range n % 50 {
			s.Add(DeliveredTo(loud), Result(2*r))
		}
		table.Trim()
		if searches, bytes := table.Usage(); searches > size || bytes > size*bytesEach {
			t.Fatalf("%d searches take %d bytes", searches, bytes)
		}
	}
	if table.Find(muidOf(0), start) == nil || table.Find(muidOf(1), start) != nil {
		t.Error("the wrong search has been forgotten")
	}
}

func TestAFullTableAllocatesNothing(t *testing.T) {
	table, n := NewTable(64), 0
	search := func() {
		n++
		s := table.Begin(muidOf(n), 1, start)
		for c := range 30 {
			s.AddCopy(Copy{Link: uint32(c)})
			s.Add(DeliveredTo(1), Result(2*c))
		}
		table.Trim()
	}
	for range 200 {
		search()
	}
	if allocations := testing.AllocsPerRun(100, search); allocations != 0 {
		t.Errorf("%v allocations for a search", allocations)
	}
}
