package gnutella

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

// ggep builds a block of one extension.
func ggep(flags byte, id, stored string) string {
	length := []byte{ggepLastLength | byte(len(stored)&0x3F)}
	for n := len(stored) >> 6; n > 0; n >>= 6 {
		length = append([]byte{ggepMoreLength | byte(n&0x3F)}, length...)
	}
	return string([]byte{ggepMagic, ggepLast | flags | byte(len(id))}) + id + string(length) + stored
}

func question(payload string) (string, error) {
	q, err := ParseQuery([]byte(payload))
	if err != nil {
		return "", err
	}
	key, err := q.AppendVariant(append(AppendFolded(nil, q.Text), 0))
	return string(key), err
}

const plain = "\x80\x00river song\x00"

func TestSameQuestion(t *testing.T) {
	for _, pair := range [][2]string{
		{plain, "\x80\x00  River   SONG \x00"},
		{plain, "\x91\x00river song\x00"},
		{plain, plain + "\x00"},
		{plain, plain + "urn:\x1Curn:sha1:\x00"},
		{plain, plain + ggep(0, "NP", "")},
		{plain + ggep(0, "M", "a\x00b"), plain + ggep(ggepCOBS, "M", "\x02a\x02b")},
		{plain + ggep(0, "XQ", "long text"), plain + ggep(ggepZlib, "XQ", string(finishedStream("long text")))},
	} {
		a, errA := question(pair[0])
		b, errB := question(pair[1])
		if a != b || errA != nil || errB != nil {
			t.Errorf("%q: got %q, %v and %q, %v", pair, a, errA, b, errB)
		}
	}
}

func TestDifferentQuestions(t *testing.T) {
	payloads := []string{
		plain, "\x80\x00song river\x00", "\x80\x00river song song\x00", "\x80\x00river-song\x00",
		"\x80\x00café\x00", "\x80\x00cafÉ\x00", "\x80\x00cafe\x00",
		plain + "urn:sha1:AAAA", plain + "urn:sha1:BBBB", plain + "<?xml a?>", plain + "<?xml b?>",
		plain + ggep(0, "M", "\x1C"), plain + ggep(0, "M", "\x1C") + "\x1Curn:sha1:AAAA",
		plain + ggep(0, "u", strings.Repeat("x", 100)),
	}
	for _, flags := range []string{"\xC0\x00", "\xA0\x00", "\x88\x00", "\x82\x00", "\x80\x32", "\x00\x00", "\x10\x00", "\x04\x00"} {
		payloads = append(payloads, flags+"river song\x00")
	}
	for _, id := range []string{"H", "u", "XQ", "M", "PR", "NM", "I6"} {
		payloads = append(payloads, plain+ggep(0, id, ""))
	}
	seen := map[string]string{}
	for _, payload := range payloads {
		key, err := question(payload)
		if twin, clash := seen[key]; clash || err != nil {
			t.Errorf("%q: error %v, same as %q", payload, err, twin)
		}
		seen[key] = payload
	}
}

func TestQueriesWithoutARepeatableAnswer(t *testing.T) {
	bomb := string(finishedStream(strings.Repeat("x", maxGGEPValue+1)))
	for want, payloads := range map[error][]string{
		ErrOutOfBand: {
			"\x84\x00a\x00", plain + ggep(0, "SO", ""), plain + ggep(0, "6", "x"),
			plain + ggep(0, "QK", "x"), plain + ggep(0, "SCP", ""), plain + ggep(0, "Z", ""),
		},
		ErrListing: {"\x80\x00    \x00", "\x80\x00*.*\x00", "\x80\x00whatisnewxoxo\x00", plain + ggep(0, "WH", "\x01")},
		ErrUnknown: {"\x00\x98a\x00", plain + ggep(0, "NEW", ""), plain + "hello", plain + "urn:tree:"},
		ErrMalformed: {
			"", "\x80\x00", "\x80\x00no end", plain + "\x00trailing", plain + "\xC3", plain + "\xC3\x01M\x40",
			plain + ggep(ggepReserved, "M", ""), plain + ggep(ggepCOBS, "M", "\x09a"), plain + ggep(ggepZlib, "M", "abc"),
			plain + ggep(ggepZlib, "M", bomb), plain + "<" + strings.Repeat("x", maxQuestion),
			"\x80\x00" + strings.Repeat("x", maxQuestion+1) + "\x00",
		},
	} {
		for _, payload := range payloads {
			if _, err := question(payload); !errors.Is(err, want) {
				t.Errorf("%.40q: got %v, want %v", payload, err, want)
			}
		}
	}
}

func TestMinSpeed(t *testing.T) {
	for flags, want := range map[[2]byte]int{{0, 0}: 0, {56, 0}: 56, {0, 2}: 512, {0x80, 0}: -1, {0xB9, 0}: -1, {0, 0xB8}: -1} {
		if speed, ok := (Query{Flags: flags}).MinSpeed(); ok != (want >= 0) || ok && int(speed) != want {
			t.Errorf("%x: got %d, %v; want %d", flags, speed, ok, want)
		}
	}
}

func TestEveryTruncationOfAGGEPBlockFails(t *testing.T) {
	block := []byte("\xC3\x02PR\x40" + ggep(0, "XQ", strings.Repeat("x", 70))[1:])
	for n := range block {
		if _, _, err := ParseGGEP(block[:n]); err == nil {
			t.Errorf("parsed %d of %d bytes", n, len(block))
		}
	}
	if _, rest, err := ParseGGEP(append(block, '!')); err != nil || string(rest) != "!" {
		t.Errorf("whole block: rest %q, %v", rest, err)
	}
}

func TestCOBSRunOf254HasNoZero(t *testing.T) {
	run := strings.Repeat("x", 254)
	if got, err := undoCOBS([]byte("\xFF" + run + "\x02y\x01")); err != nil || string(got) != run+"y\x00" {
		t.Errorf("got %q, %v", got, err)
	}
}

func FuzzQuery(f *testing.F) {
	f.Add([]byte("\xB9\x00river song\x00\xC3\x82PR@"))
	f.Add([]byte(plain + "urn:sha1:AAAA\x1C<x/>\x1C" + ggep(ggepCOBS, "H", "\x02a\x01") + "\x00"))
	f.Add([]byte(plain + strings.Repeat(ggep(ggepZlib, "M", string(finishedStream(""))), 1000)))
	f.Fuzz(func(t *testing.T, payload []byte) {
		cost.Check(t, payload, func(p []byte) int {
			q, _ := ParseQuery(p)
			_, _ = q.AppendVariant(AppendFolded(nil, q.Text))
			q.AppendInBand(nil)
			return 0
		})
		q, err := ParseQuery(payload)
		if err != nil {
			return
		}
		if again := q.Append(nil); !bytes.Equal(again, payload) {
			t.Fatalf("encodes as %q", again)
		}
		if inBand, err := ParseQuery(q.AppendInBand(nil)); err != nil || !bytes.Equal(inBand.Text, q.Text) || len(inBand.Extensions) > len(q.Extensions) {
			t.Fatalf("in-band, it is %q, %v", inBand, err)
		}
		folded := AppendFolded(nil, q.Text)
		if twice := AppendFolded(nil, folded); !bytes.Equal(folded, twice) {
			t.Fatalf("folds to %q, then %q", folded, twice)
		}
		if variant, _ := q.AppendVariant(nil); len(variant) > 2+maxQuestion {
			t.Fatalf("variant of %d bytes", len(variant))
		}
	})
}

func FuzzGGEP(f *testing.F) {
	f.Add([]byte(ggep(ggepZlib, "XQ", string(finishedStream("text")))))
	f.Add([]byte("\xC3\x02PR\x40" + ggep(ggepCOBS, "H", "\x02a\x01")[1:] + "rest"))
	f.Fuzz(func(t *testing.T, p []byte) {
		cost.Check(t, p, func(p []byte) (inflated int) {
			block, _, _ := ParseGGEP(p)
			for ext := range block.All {
				if value, err := ext.Value(); err == nil {
					inflated += len(value)
				} else {
					return inflated // as every caller does
				}
			}
			return inflated
		})
		block, rest, err := ParseGGEP(p)
		if err != nil {
			return
		}
		last := false
		for ext := range block.All {
			value, _ := ext.Value()
			if last || len(ext.ID) == 0 || len(value) > max(maxGGEPValue, len(p)) {
				t.Fatalf("extension %q with %d bytes; after the last: %v", ext.ID, len(value), last)
			}
			last = ext.flags&ggepLast != 0
		}
		if !last || !bytes.HasSuffix(p, rest) {
			t.Fatalf("no last extension, or a wrong rest %q", rest)
		}
	})
}

func BenchmarkQuestion(b *testing.B) {
	payload := []byte("\xB9\x00River Song\x00\xC3\x82PR@")
	var key []byte
	b.ReportAllocs()
	for b.Loop() {
		q, _ := ParseQuery(payload)
		key, _ = q.AppendVariant(AppendFolded(key[:0], q.Text))
	}
}
