package gnutella

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

var errWouldBlock = errors.New("read past what was sent")

// thenBlocks stands for a socket that stays open and silent after p.
func thenBlocks(p []byte) io.Reader {
	return io.MultiReader(bytes.NewReader(p), iotest.ErrReader(errWouldBlock))
}

// partialFlush encodes chunks as zlib's Z_PARTIAL_FLUSH does: a block of
// literals, then an empty block of ten bits, and only whole bytes sent.
func partialFlush(chunks ...string) []byte {
	out, bits := []byte{0x78, 0x9C}, 16
	put := func(code, width int) {
		for i := width - 1; i >= 0; i-- {
			if bits%8 == 0 {
				out = append(out, 0)
			}
			out[bits/8] |= byte(code>>i&1) << (bits % 8)
			bits++
		}
	}
	for _, chunk := range chunks {
		put(0b010, 3)
		for _, c := range []byte(chunk) {
			put(0x30+int(c), 8)
		}
		put(0, 7)
		put(0b010_0000000, 10)
	}
	return out[:bits/8]
}

func TestInflaterKeepsUpWithPartialFlush(t *testing.T) {
	chunks := []string{"river", " song", " and", " paper", " kite"}
	for n := range chunks {
		z := NewInflater(thenBlocks(partialFlush(chunks[:n+1]...)))
		for _, want := range chunks[:n+1] {
			got := make([]byte, 100)
			k, err := z.Read(got)
			if string(got[:k]) != want || err != nil {
				t.Fatalf("got %q, %v; want %q without waiting", got[:k], err, want)
			}
		}
	}
}

func TestAnySplitOfADeflatedStreamGivesTheSameFrames(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := drawFrames(t)
		var stream bytes.Buffer
		w, _ := zlib.NewWriterLevel(&stream, rapid.IntRange(0, 9).Draw(t, "level"))
		for _, segment := range slices.Collect(slices.Chunk(slices.Concat(want...), rapid.IntRange(200, 9000).Draw(t, "flush"))) {
			_, _ = w.Write(segment)
			_ = w.Flush()
		}
		got, err := readFrames(NewReader(NewInflater(drawSplit(t, stream.Bytes())), false))
		if !errors.Is(err, io.EOF) || !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("got %d frames and %v, want %d", len(got), err, len(want))
		}
	})
}

func TestDeflaterOutputIsReadableAtOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		z := Deflater{Store: rapid.Bool().Draw(t, "store")}
		var wire bytes.Buffer
		var r io.Reader
		for _, frame := range append(drawFrames(t), []byte("last")) {
			wire.Write(z.Append(nil, frame))
			if r == nil {
				r, _ = zlib.NewReader(&wire)
			}
			got := make([]byte, len(frame))
			if _, err := io.ReadFull(r, got); err != nil || !bytes.Equal(got, frame) {
				t.Fatalf("frame of %d bytes: %v", len(frame), err)
			}
		}
		wire.Write(z.AppendEnd(nil))
		if rest, err := io.ReadAll(r); err != nil || len(rest) > 0 {
			t.Fatalf("end of stream: %q, %v", rest, err)
		}
	})
}

func finishedStream(text string) []byte {
	var z Deflater
	return z.AppendEnd(z.Append(nil, []byte(text)))
}

func TestInflaterEnds(t *testing.T) {
	whole := finishedStream("river song")
	for n := range len(whole) - 4 {
		z := NewInflater(bytes.NewReader(whole[:n]))
		if _, err := io.ReadAll(z); err != nil || z.Finished() {
			t.Errorf("cut at %d: %v, finished %v; want a plain end", n, err, z.Finished())
		}
	}

	z := NewInflater(bytes.NewReader(append(bytes.Clone(whole), "more"...)))
	text, _ := io.ReadAll(z)
	after, err := z.Rest()
	if err != nil {
		t.Fatal(err)
	}
	if rest, _ := io.ReadAll(after); string(text) != "river song" || !z.Finished() || string(rest) != "more" {
		t.Errorf("got %q, then %q", text, rest)
	}

	whole[len(whole)-1]++
	z = NewInflater(bytes.NewReader(whole))
	_, _ = io.ReadAll(z)
	if _, err := z.Rest(); !errors.Is(err, ErrCorrupt) {
		t.Errorf("wrong checksum: got %v", err)
	}
}

func TestInflaterRejectsCorruptStreams(t *testing.T) {
	for _, stream := range []string{"plain text", "\x78\x9C\x07", "\x78\xBB\x00\x00\x00\x00", "\x78\x9C\x00\x05\x00\x05\x00"} {
		if _, err := io.ReadAll(NewInflater(thenBlocks([]byte(stream)))); !errors.Is(err, ErrCorrupt) {
			t.Errorf("%q: got %v", stream, err)
		}
	}
}

func FuzzInflater(f *testing.F) {
	f.Add(finishedStream("river song river song"))
	f.Add(partialFlush("river", "song"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		cost.Check(t, stream, func(p []byte) int {
			n, _ := io.CopyN(io.Discard, NewInflater(bytes.NewReader(p)), 1<<20)
			return int(n)
		})
		got, err := io.ReadAll(NewInflater(bytes.NewReader(stream)))
		if err != nil && !errors.Is(err, ErrCorrupt) {
			t.Fatal(err)
		}
		reference, err2 := zlib.NewReader(bytes.NewReader(stream))
		if err2 != nil || stream[1]&0x20 != 0 {
			return
		}
		if want, err2 := io.ReadAll(reference); err2 == nil && (err != nil || !bytes.Equal(got, want)) {
			t.Fatalf("got %x, %v; compress/zlib gives %x", got, err, want)
		}
	})
}

func BenchmarkDeflater(b *testing.B) {
	var z Deflater
	var out []byte
	frame := AppendFrame(nil, MUID{}, TypeQuery, 3, 0, []byte("\x80\x00river song\x00"))
	b.ReportAllocs()
	for b.Loop() {
		frame[0]++
		out = z.Append(out[:0], frame)
	}
}

// FuzzDeflater writes slices of the input over and over, so that matches lie at
// every distance and the window slides.
func FuzzDeflater(f *testing.F) {
	f.Add([]byte("river song, river song and paper kite \x00\x00\x00\x00\x00\xFF"), uint64(1))
	f.Add(finishedStream(strings.Repeat("a", 9000)), uint64(2))
	f.Fuzz(func(t *testing.T, text []byte, seed uint64) {
		var z Deflater
		var want, wire []byte
		random := rand.New(rand.NewPCG(seed, 0))
		for len(want) < 150_000 {
			start := len(want)
			for range 1 + random.IntN(30) {
				from := [][]byte{text, want}[random.IntN(2)]
				from = from[random.IntN(len(from)+1):]
				want = binary.AppendUvarint(append(want, from[:min(len(from), random.IntN(600))]...), random.Uint64()>>random.IntN(64))
			}
			wire = z.Append(wire, want[start:])
		}
		r, _ := zlib.NewReader(bytes.NewReader(z.AppendEnd(wire)))
		if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("got %d bytes of %d, %v", len(got), len(want), err)
		}
	})
}

// Weights that grow as Fibonacci's numbers make the deepest tree that there is.
func TestCodesAreCompleteAndWithinTheirLimit(t *testing.T) {
	for symbols := range 23 {
		uses, codes := make([]uint32, distanceSymbols), make([]code, distanceSymbols)
		for i, a, b := 0, uint32(1), uint32(1); i < symbols; i, a, b = i+1, b, a+b {
			uses[i] = a
		}
		for _, longest := range []uint8{7, 15} {
			new(tree).assignLengths(codes, uses, longest)
			filled := 0
			for symbol, c := range codes {
				if c.count > longest || uses[symbol] > 0 && c.count == 0 {
					t.Fatalf("%d symbols within %d bits: %v", symbols, longest, codes)
				} else if c.count > 0 {
					filled += 1 << (longest - c.count)
				}
			}
			if filled != 1<<longest {
				t.Errorf("%d symbols within %d bits leave the code incomplete: %v", symbols, longest, codes)
			}
		}
	}
}

func TestOneWriteOfManyBlocksAndWindows(t *testing.T) {
	random, text := rand.New(rand.NewPCG(1, 1)), make([]byte, 10*windowSize+7)
	for i := range text {
		text[i] = 'a' + byte(random.IntN(1+random.IntN(26)))
	}
	var z Deflater
	wire := z.AppendEnd(z.Append(nil, text))
	r, _ := zlib.NewReader(bytes.NewReader(wire))
	if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, text) || len(wire) > len(text)*2/3 {
		t.Errorf("%d bytes became %d, and then %d: %v", len(text), len(wire), len(got), err)
	}
}
