package engine

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

// rig is one link, with frames that take a new MUID for each use.
type rig struct {
	*Link
	now   time.Time
	reply []byte
	salt  uint16 // keeps its MUIDs apart from other links'
	mail  []byte // each frame for the courier, after its side
}

func newRig(e *Engine, port uint16) *rig {
	addr := func(ip string) Endpoint { return Endpoint{Addr: netip.AddrPortFrom(netip.MustParseAddr(ip), port)} }
	r := &rig{now: time.Unix(1e9, 0), salt: port}
	r.Link = e.Open([2]Endpoint{addr("10.0.0.1"), addr("192.0.2.1")}, func(to Side, f gnutella.Frame) bool {
		r.mail = append(append(r.mail, byte(to)), f...)
		return true
	})
	return r
}

func newEngine(mode Mode, change func(*Rules)) *Engine {
	rules := must(Profile("safe"))
	if change != nil {
		change(&rules)
	}
	return New(Config{Mode: mode, Rules: rules, Policy: gateway.Policy{}})
}

func (r *rig) send(from Side, f gnutella.Frame, muid uint64) Verdict {
	binary.LittleEndian.PutUint64(f, muid)
	binary.LittleEndian.PutUint16(f[8:], r.salt)
	v := r.Handle(Arrival{From: from, Frame: f, At: r.now}, r.reply[:0])
	r.reply = v.Reply
	return v
}

func queryFor(text string) gnutella.Frame {
	return gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeQuery, 3, 1, []byte("\xB9\x00"+text+"\x00\xC3\x82PR@"))
}

func someHit() gnutella.Frame {
	payload := gnutella.AppendHit(nil, gnutella.Hit{}, []gnutella.Result{{Name: bytes.Repeat([]byte("n"), 200)}})
	return gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeHit, 3, 0, payload)
}

func hitOf(files string) gnutella.Frame {
	var results []gnutella.Result
	for name := range strings.SplitSeq(files, ",") {
		results = append(results, gnutella.Result{Name: []byte(name)})
	}
	return gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypeHit, 3, 0, gnutella.AppendHit(nil, gnutella.Hit{}, results))
}

func TestPassingAndServingAllocateNothing(t *testing.T) {
	r := newRig(newEngine(Forward, func(r *Rules) { r.Misses, r.Settle = 64, 0 }), 1)
	known, hit := queryFor("known"), someHit()
	r.send(Inside, known, 0)
	r.send(Outside, hit, 0)
	r.now = r.now.Add(time.Minute)
	outOfBand := queryFor("udp")
	outOfBand.Payload()[0] |= 0x04
	ping := gnutella.AppendFrame(nil, gnutella.MUID{}, gnutella.TypePing, 1, 0, nil)

	muid := uint64(0)
	round := func() {
		muid += 3
		Expect([]Coming{{r.Link, Inside, known}, {r.Link, Outside, hit}})
		r.send(Inside, ping, muid)
		r.send(Inside, outOfBand, muid)
		r.send(Outside, hit, muid)
		r.send(Outside, known, muid+1)
		r.send(Inside, hit, muid+1)
		if v := r.send(Inside, known, muid+2); len(v.Reply) == 0 {
			t.Fatalf("got %v", v.Outcome)
		}
	}
	for range 1000 {
		round()
	}
	if allocs := testing.AllocsPerRun(1000, round); allocs != 0 {
		t.Errorf("%v allocations a round", allocs)
	}
}

func TestEndlessDistinctQueriesStayWithinEveryBound(t *testing.T) {
	const budget, misses = 1 << 20, 5000
	e := newEngine(Forward, func(r *Rules) { r.Bytes, r.Misses = budget, misses })
	r, hit := newRig(e, 1), someHit()
	for n := range uint64(50_000) {
		r.send(Inside, queryFor(fmt.Sprint("query ", n)), n)
		if n%3 == 0 {
			r.send(Outside, hit, n)
		}
	}
	u := e.Counters(r.now).Usage
	if u.Bytes > budget || u.Bytes < budget*9/10 || e.inflight.Len() > misses {
		t.Errorf("usage %+v, %d misses", u, e.inflight.Len())
	}
	r.Close(r.now)
	if u := e.Counters(r.now).Usage; u.Bytes != 0 || len(e.peers.byID) > 0 || len(e.peers.links) > 0 || len(e.peers.linked) > 0 {
		t.Errorf("after closing: %+v, %d peers, %d links", u, len(e.peers.byID), len(e.peers.links))
	}
}

func TestWithNothingSettledOrJoinedOutputEqualsInput(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newRig(newEngine(Both, func(r *Rules) { r.Join = false }), 1)
		for range 40 {
			f := rapid.OneOf(
				rapid.Map(rapid.StringMatching("[ab]"), queryFor),
				rapid.Just(someHit()),
				rapid.Custom(func(t *rapid.T) gnutella.Frame {
					typ := rapid.SampledFrom([]gnutella.Type{0, 0x30, 0x31, 0x80, 0x81, 0xCD}).Draw(t, "type")
					return gnutella.AppendFrame(nil, gnutella.MUID{}, typ, 2, 0, rapid.SliceOf(rapid.Byte()).Draw(t, "payload"))
				}),
			).Draw(t, "frame")
			v := r.send(Side(rapid.IntRange(0, 1).Draw(t, "side")), f, rapid.Uint64Range(0, 5).Draw(t, "muid"))
			if !bytes.Equal(v.Forward, f) || len(v.Reply) > 0 {
				t.Fatalf("%x became %x with reply %x", f, v.Forward, v.Reply)
			}
		}
	})
}

// FuzzEngine plays any stream on a link, each frame from the side and at the
// pace that its MUID's last byte picks.
func FuzzEngine(f *testing.F) {
	late := queryFor("a")
	late[15] = 0xF0
	hit := someHit()
	hit[15] = 1
	f.Add(bytes.Join([][]byte{queryFor("a"), hit, late}, nil), true)
	f.Fuzz(func(t *testing.T, stream []byte, safe bool) {
		playStream(t, bytes.Clone(stream), safe, 1)
		// Reviews and counters cost by the clock, of which a long input holds days, and not by the frame.
		cost.Check(t, stream, func(p []byte) int { playStream(t, bytes.Clone(p), safe, 256); return 0 })
	})
}

func playStream(t *testing.T, stream []byte, safe bool, lookEvery int) {
	rules := must(Profile(map[bool]string{true: "safe", false: "paper"}[safe]))
	rules.Bytes, rules.Misses = 4000, 4
	e := New(Config{Mode: Both, Rules: rules, Policy: gateway.Policy{}})
	r, frames, played := newRig(e, 1), gnutella.NewReader(bytes.NewReader(stream), true), 0
	for piece, err := frames.Next(); err == nil; piece, err = frames.Next() {
		f := piece.Frame()
		if f == nil {
			continue
		}
		from := Side(f[15] & 1)
		f[15] &^= 1
		r.now = r.now.Add(time.Duration(f[15]) * time.Second / 4)
		played++
		looked := played < 16 || played%lookEvery == 0
		if looked {
			e.Advance(r.now)
		}
		Expect([]Coming{{r.Link, from, f}})
		v := r.Handle(Arrival{From: from, Frame: f, At: r.now}, nil)
		overfull := looked && e.Counters(r.now).Usage.Bytes > rules.Bytes
		if !f.Whole() && !bytes.Equal(v.Forward, f) || len(v.Reply) > 0 && !v.Outcome.Saved() && v.Outcome != Rechecked || overfull {
			t.Fatalf("%x: %+v", f, v)
		}
	}
}

func TestSilenceIsChargedAtMost200Bytes(t *testing.T) {
	for _, from := range []Side{Inside, Outside} {
		r := newRig(newEngine(Both, nil), 1)
		r.send(from, queryFor("an ordinary search"), 1)
		if u := r.engine.Counters(r.now).Usage; u.Entries != 1 || u.Bytes > 200 {
			t.Errorf("from %v: %+v", from, u)
		}
	}
}

func BenchmarkPass(b *testing.B) {
	r, hit := newRig(newEngine(Forward, nil), 1), someHit()
	b.ReportAllocs()
	for muid := uint64(0); b.Loop(); muid++ {
		r.send(Outside, hit, muid)
	}
}

func BenchmarkMiss(b *testing.B) {
	r, query := newRig(newEngine(Forward, nil), 1), queryFor("0000000000000000")
	b.ReportAllocs()
	for muid := uint64(0); b.Loop(); muid++ {
		_ = fmt.Appendf(query.Payload()[:2], "%016x", muid)
		r.send(Inside, query, muid)
	}
}

// BenchmarkCacheHit serves from a full cache of 350,000 hits. Each core takes links
// in turn, and asks a few questions on each.
func BenchmarkCacheHit(b *testing.B) {
	const links, entries, turn = 100, 3500, 100
	e := newEngine(Forward, func(r *Rules) { r.Bytes, r.Misses, r.Without = 1<<30, 1<<21, Doubts })
	queries := make([]gnutella.Frame, entries)
	for n := range queries {
		queries[n] = queryFor(fmt.Sprintf("%08d", n))
	}
	rigs := make(chan *rig, links)
	for port := range uint16(links) {
		r, hit := newRig(e, port), someHit()
		for n := range uint64(entries) {
			r.send(Inside, queries[n], n)
			r.send(Outside, hit, n)
		}
		r.now = r.now.Add(time.Minute)
		rigs <- r
	}
	runtime.GC()
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		query := queryFor("00000000")
		for more := true; more; {
			r := <-rigs
			for i := 0; i < turn && more; i++ {
				muid := rand.Uint64()
				copy(query, queries[muid%entries])
				more = pb.Next()
				if v := r.send(Inside, query, muid); len(v.Reply) == 0 {
					b.Error("no cache hit", v.Outcome)
				}
			}
			rigs <- r
		}
	})
}

func TestLinksShareOneBudgetAndOneOrder(t *testing.T) {
	const links, budget = 40, 200_000
	e := newEngine(Both, func(r *Rules) { r.Bytes, r.Settle, r.FairShares = budget, 0, false })
	kept, hit := newRig(e, links), someHit()
	kept.send(Inside, queryFor("kept"), 0)
	kept.send(Outside, hit, 0)
	kept.send(Inside, queryFor("left alone"), 1)
	var rigs []*rig
	for port := range uint16(links) {
		rigs = append(rigs, newRig(e, port))
	}
	for round := range uint64(50) {
		var all sync.WaitGroup
		for _, r := range rigs {
			all.Go(func() {
				r.now = r.now.Add(time.Millisecond)
				r.send(Side(round%2), queryFor(fmt.Sprint(round)), round)
				r.send(Side(round%2).Other(), someHit(), round)
			})
		}
		all.Wait()
		kept.now = rigs[0].now
		if v, u := kept.send(Inside, queryFor("kept"), 2+round), e.Counters(kept.now).Usage; len(v.Reply) == 0 || u.Bytes > budget {
			t.Fatalf("round %d: %v, with %+v", round, v.Outcome, u)
		}
	}
	if e.Purge(kept.now, func(l Listed) bool { return string(l.Key.Text) == "left alone" }) > 0 || e.Counters(kept.now).Usage.Bytes < budget*9/10 {
		t.Error("the oldest entry was spared, or the budget is not used")
	}
}

func TestBothProfilesHoldThePapersCapacity(t *testing.T) {
	for _, name := range []string{"paper", "safe"} {
		if rules := must(Profile(name)); rules.Hits != 350_000 {
			t.Errorf("%s holds %d hits", name, rules.Hits)
		}
	}
}
