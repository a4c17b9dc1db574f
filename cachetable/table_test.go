package cachetable

import (
	"fmt"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"go.uber.org/goleak"
	"pgregory.net/rapid"
)

var (
	start = time.Unix(1e9, 0)
	roomy = Limits{Lifetime: 5 * time.Minute, Hits: 1000, Bytes: 1 << 20, AnswerBytes: 1 << 16}
)

func neighbor(n int) Neighbor {
	return Neighbor{Addr: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), uint16(n))}
}

func key(text string) Key { return Key{Text: []byte(text), Neighbor: neighbor(0), TTL: 3} }

func TestTablesStartNoGoroutine(t *testing.T) {
	defer goleak.VerifyNone(t)
	for range 100 {
		New[int](roomy, nil).Add(key("a"), start)
	}
}

func TestNeitherUseNorLateHitsRenewAnEntry(t *testing.T) {
	table := New[int](roomy, nil)
	table.Add(key("a"), start)
	e := table.Get(key("a"), start.Add(roomy.Lifetime-1))
	if e == nil || !table.Append(e, Hit{Payload: []byte("late")}) {
		t.Fatal("entry left early")
	}
	if table.Get(key("a"), start.Add(roomy.Lifetime)) != nil || table.Usage() != (Usage{}) {
		t.Errorf("entry outlived its lifetime: %+v", table.Usage())
	}
}

func TestTableCopiesWhatItKeeps(t *testing.T) {
	table := New[int](roomy, nil)
	k, payload := key("a"), []byte("hit")
	table.Append(table.Add(k, start), Hit{Payload: payload})
	k.Text[0], payload[0] = 'x', 'x'
	if e := table.Get(key("a"), start); e == nil || string(e.Hits()[0].Payload) != "hit" {
		t.Errorf("got %+v", e)
	}
}

func TestRefDoesNotFindASuccessor(t *testing.T) {
	table := New[int](roomy, nil)
	old := table.Add(key("a"), start).Ref()
	fresh := table.Add(key("a"), start)
	if table.Resolve(old, start) != nil || table.Resolve(fresh.Ref(), start) != fresh || table.Resolve(Ref{}, start) != nil {
		t.Error("a reference found the wrong entry")
	}
}

func TestAccountsBalanceAndEndAtZero(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limits := Limits{
			FairShares: rapid.Bool().Draw(t, "fair"),
			Lifetime:   time.Minute, AnswerBytes: 2000, NeighborEntries: rapid.IntRange(0, 3).Draw(t, "each"),
			Hits: rapid.IntRange(1, 20).Draw(t, "hits"), Bytes: rapid.IntRange(1, 8000).Draw(t, "bytes"),
		}
		held := map[*Entry[int]]bool{}
		table := New(limits, func(e *Entry[int], _ Reason) { delete(held, e) })
		now, ever := start, []*Entry[int](nil)
		pick := func(t *rapid.T) *Entry[int] {
			if len(ever) == 0 {
				t.Skip()
			}
			return ever[len(ever)-1-rapid.IntRange(0, min(3, len(ever)-1)).Draw(t, "entry")]
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				k := key(rapid.StringMatching("[abc]").Draw(t, "text"))
				k.Neighbor = neighbor(rapid.IntRange(0, 1).Draw(t, "neighbor"))
				if e := table.Add(k, now); e != nil {
					held[e], ever = true, append(ever, e)
				}
			},
			"append": func(t *rapid.T) {
				table.Append(pick(t), Hit{Payload: make([]byte, rapid.IntRange(1, 900).Draw(t, "size"))})
			},
			"spoil":  func(t *rapid.T) { table.Spoil(pick(t)) },
			"remove": func(t *rapid.T) { table.Remove(pick(t)) },
			"wait":   func(*rapid.T) { now = now.Add(20 * time.Second); table.Expire(now) },
			"": func(t *rapid.T) {
				want := Usage{Entries: len(held)}
				for e := range held {
					want.Hits += len(e.hits)
					want.Bytes += e.bytes
				}
				if got := table.Usage(); got != want || got.Hits > limits.Hits || got.Bytes > limits.Bytes {
					t.Fatalf("usage %+v, entries add up to %+v", got, want)
				}
			},
		})
		table.RemoveNeighbor(neighbor(0))
		for e := range held {
			if e.key.Neighbor == neighbor(0) {
				t.Fatal("entry outlived its neighbor")
			}
		}
		table.RemoveNeighbor(neighbor(1))
		if table.Usage() != (Usage{}) || len(table.byNeighbor) > 0 {
			t.Fatalf("left over: %+v", table.Usage())
		}
	})
}

// BenchmarkEndlessDistinctQueries reports the live heap as a share of the byte
// budget, which must stay at or below 1.
func BenchmarkEndlessDistinctQueries(b *testing.B) {
	for _, payload := range []int{0, 100, 900} {
		b.Run(fmt.Sprint("payload=", payload), func(b *testing.B) {
			const budget = 32 << 20
			var before, after runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&before)
			table := New[[6]int](Limits{Lifetime: time.Hour, Hits: 350_000, Bytes: budget, AnswerBytes: 1 << 16}, nil)
			k, hit, n := key(""), Hit{Payload: make([]byte, payload)}, 0
			for b.Loop() {
				n++
				k.Text = fmt.Append(k.Text[:0], "query number ", n)
				if e := table.Add(k, start); payload > 0 {
					table.Append(e, hit)
				}
			}
			runtime.GC()
			runtime.ReadMemStats(&after)
			b.ReportMetric((float64(after.HeapAlloc)-float64(before.HeapAlloc))/budget, "heap/budget")
			runtime.KeepAlive(table)
		})
	}
}
