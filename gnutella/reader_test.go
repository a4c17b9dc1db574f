package gnutella

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

// segments hands out one segment a Read, as a socket would.
type segments [][]byte

func (s *segments) Read(p []byte) (int, error) {
	if len(*s) == 0 {
		return 0, io.EOF
	}
	n := copy(p, (*s)[0])
	if (*s)[0] = (*s)[0][n:]; len((*s)[0]) == 0 {
		*s = (*s)[1:]
	}
	return n, nil
}

func drawSplit(t *rapid.T, stream []byte) *segments {
	var s segments
	sizes := rapid.SliceOfN(rapid.OneOf(rapid.IntRange(1, 30), rapid.IntRange(1, 70000)), 1, 8).Draw(t, "sizes")
	for i := 0; len(stream) > 0; i++ {
		n := min(sizes[i%len(sizes)], len(stream))
		s, stream = append(s, stream[:n]), stream[n:]
	}
	return &s
}

func drawFrames(t *rapid.T) [][]byte {
	return rapid.SliceOfN(rapid.Custom(func(t *rapid.T) []byte {
		size := rapid.OneOf(rapid.IntRange(0, 80), rapid.SampledFrom([]int{readSize - HeaderSize, readSize, MaxPayload, MaxPayload + 1})).Draw(t, "size")
		fill := rapid.Byte().Draw(t, "fill")
		return AppendFrame(nil, MUID{fill}, Type(fill), 3, 1, bytes.Repeat([]byte{fill}, size))
	}), 0, 8).Draw(t, "frames")
}

// readFrames joins pieces back into frames; an unfinished one comes last.
func readFrames(r *Reader) (frames [][]byte, err error) {
	open := false
	for {
		piece, err := r.Next()
		if err != nil {
			return frames, err
		}
		if !open {
			frames = append(frames, nil)
		}
		frames[len(frames)-1] = append(frames[len(frames)-1], piece.Bytes...)
		open = !piece.Last
	}
}

func TestAnySplitGivesTheSameFrames(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := drawFrames(t)
		got, err := readFrames(NewReader(drawSplit(t, slices.Concat(want...)), false))
		if !errors.Is(err, io.EOF) || !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("got %d frames and %v, want %d", len(got), err, len(want))
		}
	})
}

func TestAheadShowsWhatComesNext(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		source := &io.LimitedReader{R: drawSplit(t, bytes.Join(drawFrames(t), nil)), N: 1 << 30}
		for r := NewReader(source, false); ; {
			unread := source.N
			ahead := r.Ahead(make([]Frame, 0, 3))
			for _, want := range ahead {
				if piece, _ := r.Next(); !bytes.Equal(piece.Frame(), want) || source.N != unread {
					t.Fatalf("got %.30x, want %.30x", piece.Bytes, want)
				}
			}
			piece, err := r.Next()
			if err != nil {
				return
			}
			if len(ahead) < 3 && piece.First && piece.Last && source.N == unread {
				t.Fatalf("%.30x was held, and not shown", piece.Bytes)
			}
		}
	})
}

func TestOnlyFramesWithinTheLimitAreWhole(t *testing.T) {
	for size, whole := range map[int]bool{0: true, MaxPayload: true, MaxPayload + 1: false} {
		frame := AppendFrame(nil, MUID{}, TypeHit, 1, 0, make([]byte, size))
		piece, err := NewReader(bytes.NewReader(frame), false).Next()
		if err != nil || piece.Frame().Whole() != whole || piece.Last != whole {
			t.Errorf("payload of %d: whole %v, last %v, %v", size, piece.Frame().Whole(), piece.Last, err)
		}
	}
}

func TestSizeFlagsNeedTheSendersWord(t *testing.T) {
	flagged := AppendFrame(nil, MUID{}, TypeQuery, 1, 0, []byte("12345"))
	binary.LittleEndian.PutUint32(flagged[19:], sizeFlagged|0x30000|5)
	stream := AppendFrame(flagged, MUID{}, TypePing, 1, 0, nil)

	piece, _ := NewReader(bytes.NewReader(stream), true).Next()
	if !bytes.Equal(piece.Bytes, flagged) || !piece.Last || piece.Frame().Whole() {
		t.Errorf("announced: got %+v, want the flagged frame alone and not whole", piece)
	}
	piece, _ = NewReader(bytes.NewReader(stream), false).Next()
	if !bytes.Equal(piece.Bytes, stream) || piece.Last {
		t.Errorf("not announced: got %+v, want the head of a 2 GiB frame", piece)
	}
}

func FuzzReader(f *testing.F) {
	f.Add(AppendFrame(nil, MUID{1}, TypeQuery, 3, 0, []byte("\x80\x00a\x00")), uint8(5), true)
	f.Add(bytes.Repeat([]byte{0xFF}, 60), uint8(0), false)
	f.Fuzz(func(t *testing.T, stream []byte, step uint8, sizeFlags bool) {
		cost.Check(t, stream, func(p []byte) int {
			split := segments(slices.Collect(slices.Chunk(p, int(step)+1)))
			_, _ = readFrames(NewReader(&split, sizeFlags))
			return 0
		})
		split := segments(slices.Collect(slices.Chunk(stream, int(step)+1)))
		got, _ := readFrames(NewReader(&split, sizeFlags))
		want, _ := readFrames(NewReader(bytes.NewReader(stream), sizeFlags))
		if !bytes.Equal(slices.Concat(got...), stream) || !slices.EqualFunc(got, want, bytes.Equal) {
			t.Fatalf("split: %x\nwhole: %x", got, want)
		}
	})
}

type endless struct {
	stream []byte
	at     int
}

func (e *endless) Read(p []byte) (int, error) {
	n := copy(p, e.stream[e.at:])
	e.at = (e.at + n) % len(e.stream)
	return n, nil
}

func BenchmarkReader(b *testing.B) {
	frame := AppendFrame(nil, MUID{1}, TypeQuery, 3, 0, []byte("\x80\x00river song\x00"))
	r := NewReader(&endless{stream: bytes.Repeat(frame, 1000)}, false)
	b.SetBytes(int64(len(frame)))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := r.Next(); err != nil {
			b.Fatal(err)
		}
	}
}
