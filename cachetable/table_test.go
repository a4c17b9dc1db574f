package cachetable

import (
	"fmt"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/gnutella"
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

func TestAnyKeyComesBackAsItWent(t *testing.T) {
	askers := []netip.AddrPort{{}, netip.AddrPortFrom(netip.Addr{}, 1)}
	for _, asker := range []string{"192.0.2.1:1", "[::ffff:192.0.2.1]:1", "[fe80::1%lan]:1", "[fe80::1]:1"} {
		askers = append(askers, netip.MustParseAddrPort(asker))
	}
	bytesOf, small := rapid.OneOf(rapid.SliceOfN(rapid.ByteMax(1), 0, 2), rapid.SliceOfN(rapid.Byte(), 25, 300)), rapid.ByteMax(1)
	keys := rapid.Custom(func(t *rapid.T) Key {
		return Key{
			Text: bytesOf.Draw(t, "text"), Variant: bytesOf.Draw(t, "variant"), Asker: rapid.SampledFrom(askers).Draw(t, "asker"),
			Neighbor: Neighbor{Addr: rapid.SampledFrom(askers).Draw(t, "neighbor"), Inside: rapid.Bool().Draw(t, "inside")},
			TTL:      small.Draw(t, "ttl"), Hops: small.Draw(t, "hops"), Role: gnutella.Role(small.Draw(t, "role")), Edition: small.Draw(t, "edition"),
		}
	})
	rapid.Check(t, func(t *rapid.T) {
		table, now := New[int](roomy, nil), time.Now().In(time.FixedZone("east", 3600))
		all := rapid.SliceOfDistinct(keys, func(k Key) string { return string(k.Append(nil)) }).Draw(t, "keys")
		for i, k := range all {
			table.Add(k, now.Add(time.Duration(i))).State = i
		}
		for i, k := range all {
			if e := table.Get(k, now); e.State != i || !e.Key().Equal(k) || e.Captured() != now.Add(time.Duration(i)) { // in its zone too
				t.Fatalf("%+v came back as %+v, of %v", k, e.Key(), e.Captured())
			}
		}
	})
}

func TestRefDoesNotFindASuccessor(t *testing.T) {
	table := New[int](roomy, nil)
	old := table.Add(key("a"), start).Ref()
	fresh := table.Add(key("a"), start)
	if table.Resolve(old, start) != nil || table.Resolve(fresh.Ref(), start) != fresh || table.Resolve(Ref{}, start) != nil {
		t.Error("a reference found the wrong entry")
	}
}

func TestOutlivedEntryKeepsItsStateAlone(t *testing.T) {
	limits := roomy
	limits.EmptyLifetime, limits.Keep = 2*roomy.Lifetime, 3*roomy.Lifetime
	table := New[int](limits, nil)
	table.KeepOutlived(func(e *Entry[int]) (int, bool) { return 0, e.State > 0 })
	table.Add(key("empty"), start)
	e := table.Add(key("a"), start)
	e.State = 7
	table.Append(e, Hit{Payload: []byte("hit")})

	now := start.Add(roomy.Lifetime)
	table.Expire(now)
	if u := table.Usage(); u.Entries != 1 || u.Hits != 0 || table.Get(key("a"), now) != nil || table.Resolve(e.Ref(), now) != nil {
		t.Errorf("holds %+v", u)
	}
	if last := table.Latest(key("a"), now); last == nil || !last.Outlived() || last.State != 7 || last.Hits() != nil {
		t.Errorf("the latest is %+v", last)
	}
	table.Renew(table.Get(key("empty"), now), now)
	if now = start.Add(limits.Keep - 1); table.Get(key("empty"), now) == nil || table.Latest(key("a"), now) == nil {
		t.Error("an entry left early")
	}
	if table.Expire(now.Add(1)); table.Usage() != (Usage{}) {
		t.Errorf("left over: %+v", table.Usage())
	}
}

func TestOutdatingEndsHitsAndMarksTheRest(t *testing.T) {
	table := New[int](roomy, nil)
	empty := table.Add(key("empty"), start)
	table.Append(table.Add(key("old"), start), Hit{})
	table.Outdate(neighbor(0))
	table.Append(table.Add(key("new"), start), Hit{})
	if table.Sweep() || table.Usage().Hits != 1 || table.Get(key("new"), start) == nil || !empty.Outdated() {
		t.Errorf("holds %+v", table.Usage())
	}
	if table.Renew(empty, start); empty.Outdated() {
		t.Error("a renewed entry is outdated")
	}
}

func TestAccountsBalanceAndEndAtZero(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		limits := Limits{
			FairShares: rapid.Bool().Draw(t, "fair"),
			Lifetime:   time.Minute, AnswerBytes: 2000, NeighborEntries: rapid.IntRange(0, 3).Draw(t, "each"),
			Hits: rapid.IntRange(1, 20).Draw(t, "hits"), Bytes: rapid.IntRange(1, 8000).Draw(t, "bytes"),
		}
		limits.EmptyLifetime, limits.Keep = 2*time.Minute, time.Duration(rapid.IntRange(0, 3).Draw(t, "keep"))*time.Minute
		held := map[*Entry[int]]bool{}
		table := New(limits, func(e *Entry[int], _ Reason) { delete(held, e) })
		table.KeepOutlived(func(e *Entry[int]) (int, bool) { return 0, !e.Spoiled() })
		now, ever := start, []*Entry[int](nil)
		pick := func(t *rapid.T) *Entry[int] {
			if len(ever) == 0 {
				t.Skip()
			}
			return ever[len(ever)-1-rapid.IntRange(0, min(3, len(ever)-1)).Draw(t, "entry")]
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				k := key(rapid.StringMatching("[abc]|a{50}").Draw(t, "text"))
				k.Neighbor = neighbor(rapid.IntRange(0, 1).Draw(t, "neighbor"))
				if e := table.Add(k, now); e != nil {
					held[e], ever = true, append(ever, e)
				}
			},
			"append": func(t *rapid.T) {
				table.Append(pick(t), Hit{Payload: make([]byte, rapid.IntRange(1, 900).Draw(t, "size"))})
			},
			"spoil":   func(t *rapid.T) { table.Spoil(pick(t)) },
			"outlive": func(t *rapid.T) { table.Outlive(pick(t)) },
			"renew":   func(t *rapid.T) { table.Renew(pick(t), now) },
			"outdate": func(*rapid.T) { table.Outdate(neighbor(0)) },
			"sweep":   func(*rapid.T) { table.Sweep() },
			"remove":  func(t *rapid.T) { table.Remove(pick(t)) },
			"wait":    func(*rapid.T) { now = now.Add(20 * time.Second); table.Expire(now) },
			"": func(t *rapid.T) {
				want := Usage{Entries: len(held)}
				for e := range held {
					want.Hits += len(e.Hits())
					want.Bytes += int(e.bytes)
				}
				for slot := table.byAge[outlived].newest; slot != 0; slot = table.ageLinks.at(slot).older {
					want.Bytes += int(table.entry(slot).bytes)
				}
				if got := table.Usage(); got != want || got.Hits > limits.Hits || got.Bytes > limits.Bytes {
					t.Fatalf("usage %+v, entries add up to %+v", got, want)
				}
			},
		})
		table.RemoveNeighbor(neighbor(0))
		for e := range held {
			if e.Key().Neighbor == neighbor(0) {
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
