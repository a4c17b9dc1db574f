package wire

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// play sends hits on some links, a third of them repeats, which the first alternative lacks. The
// second is the real stream. It returns what the first really compresses to.
func play(m *Meter, writer Writer, links int, encoder func() func([]byte) []byte) (without int) {
	type link struct {
		*Stream
		actual, other func([]byte) []byte
		sent          []gnutella.Frame
	}
	chatter, random := kit.NewChatter(1), rand.New(rand.NewPCG(1, 1))
	all := make([]link, links)
	for i := range all {
		all[i] = link{Stream: m.Stream(writer, true), actual: encoder(), other: encoder()}
		defer all[i].Close()
	}
	for turn := range 640 {
		l := &all[turn%links]
		var frames, fresh []byte
		for range 1 + random.IntN(3) {
			if len(l.sent) > 0 && random.IntN(3) == 0 {
				frames = append(frames, l.sent[random.IntN(len(l.sent))]...)
				continue
			}
			hit := chatter.Hit()
			l.sent, frames, fresh = append(l.sent, hit), append(frames, hit...), append(fresh, hit...)
		}
		for segment := range slices.Chunk(l.actual(frames), 500) {
			l.Crossed(len(segment))
			l.Flush()
		}
		l.Real(frames)
		l.Add(0, fresh)
		l.Add(1, frames)
		if l.Flush(); len(fresh) > 0 {
			without += len(l.other(fresh))
		}
	}
	return without
}

func TestAlternativesAreWhatZlibWouldSend(t *testing.T) {
	zlib := kit.NewZlib(t)
	for _, c := range []struct {
		writer Writer
		sample int
		within float64
	}{{Servent, 8, 0.005}, {Gateway, 8, 0.015}, {Servent, 2, 0.03}} {
		m := NewMeter(2, c.sample)
		want := play(m, c.writer, 8, zlib.Stream)
		got := m.Totals()
		if off := float64(got.Alternatives[0].Bytes)/float64(want) - 1; math.Abs(off) > c.within || want > int(got.Real.Bytes)*97/100 {
			t.Errorf("%+v: %+v, and zlib sends %d", c, got, want)
		}
		if c.writer == Servent && got.Alternatives[1] != got.Real {
			t.Errorf("%+v: the same frames come to %v, and really to %v", c, got.Alternatives[1], got.Real)
		}
		if share := float64(got.Unsampled) / float64(got.Real.Bytes); math.Abs(share-float64(8-c.sample)/8) > 0.05 || m.places[c.writer] != c.sample {
			t.Errorf("%+v: %.2f were not sampled, and %d places are free", c, share, m.places[c.writer])
		}
	}
}

func TestBytesThatYieldNoFrameAreNoSaving(t *testing.T) {
	for _, deflated := range []bool{false, true} {
		m := NewMeter(1, 1)
		s := m.Stream(Servent, deflated)
		s.Crossed(30)
		s.Everywhere(kit.Ping(1))
		s.Flush()
		s.Crossed(9)
		s.Close()
		if got := m.Totals(); got.Real.Bytes != 39 || got.Alternatives[0] != got.Real {
			t.Errorf("deflated %v: %+v", deflated, got)
		}
	}
}
