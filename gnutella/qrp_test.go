package gnutella

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

func TestQRPSlotsAreThoseOfTheSpecification(t *testing.T) {
	for word, want := range map[string][2]int{"ebcklmenq": {13, 3527}, "ndflalem": {16, 37658}, "7777a88a8a8a8": {10, 342}} {
		if got := make(QRPTable, 1<<want[0]/8).Slot([]byte(word)); got != want[1] {
			t.Errorf("%s is in slot %d", word, got)
		}
	}
}

const testSlots = 1 << 10

func qrpReset(slots uint32) []byte {
	return append(binary.LittleEndian.AppendUint32([]byte{0}, slots), 7)
}

// qrpChanges packs one change for the slots of some words.
func qrpChanges(width int, change int8, words ...string) []byte {
	packed := make([]byte, testSlots/8*width)
	for _, word := range words {
		at := make(QRPTable, testSlots/8).Slot([]byte(word)) * width
		packed[at/8] |= byte(change) << (8 - width) >> (at % 8)
	}
	return packed
}

func TestQRPReaderFollowsEveryWidth(t *testing.T) {
	for _, width := range []int{1, 2, 4, 8} {
		var r QRPReader
		r.Read(qrpReset(testSlots))
		packed := finishedStream(string(qrpChanges(width, -1, "blue", "moon", "river")))
		r.Read(append([]byte{1, 1, 2, 1, byte(width)}, packed[:9]...))
		r.Read(append([]byte{1, 2, 2, 1, byte(width)}, packed[9:]...))
		before := r.Table()
		r.Read(append([]byte{1, 1, 1, 0, byte(width)}, qrpChanges(width, 1, "river")...))
		if before.RulesOut([]byte("river")) {
			t.Errorf("width %d: an earlier table has changed", width)
		}
		for text, want := range map[string]bool{
			"blue moon": false, "river": true, "extra": true, "blue extra": true, "extra blue moon": false, "extra river moon": true,
			"blue of": false, "riv-er": false, "rivière": false, "": false,
		} {
			if r.Table().RulesOut([]byte(text)) != want {
				t.Errorf("width %d: %q is ruled out: %v", width, text, !want)
			}
		}
	}
}

func TestQRPReaderLosesTrackOfWhatItCannotRead(t *testing.T) {
	patch := func(head ...byte) []byte { return append(head, qrpChanges(4, -1, "blue")...) }
	for name, payloads := range map[string][][]byte{
		"no reset":           {patch(1, 1, 1, 0, 4)},
		"too large":          {qrpReset(2 * maxQRPSlots)},
		"an odd size":        {qrpReset(1000)},
		"out of order":       {qrpReset(testSlots), patch(1, 2, 2, 0, 4)},
		"too short":          {qrpReset(testSlots), patch(1, 1, 1, 0, 8)},
		"an odd width":       {qrpReset(testSlots), patch(1, 1, 1, 0, 3)},
		"a strange packing":  {qrpReset(testSlots), patch(1, 1, 1, 2, 4)},
		"corrupt":            {qrpReset(testSlots), patch(1, 1, 1, 1, 4)},
		"endless":            {qrpReset(testSlots), append([]byte{1, 1, 9, 0, 4}, make([]byte, maxQRPPatch+1)...)},
		"an unknown message": {qrpReset(testSlots), {9}},
	} {
		var r QRPReader
		for _, p := range payloads {
			r.Read(p)
		}
		if r.Table() != nil || r.Table().RulesOut([]byte("river")) {
			t.Errorf("%s: has a table", name)
		}
	}
}

func FuzzQRPReader(f *testing.F) {
	f.Add(slices.Concat([]byte{1, 1, 1, 1, 4}, finishedStream(string(qrpChanges(4, -1, "blue")))))
	f.Fuzz(func(t *testing.T, p []byte) {
		cost.Check(t, p, func(p []byte) int {
			var r QRPReader
			r.Read(qrpReset(testSlots))
			r.Read(p)
			r.Table().RulesOut(p)
			return 0
		})
	})
}

func TestInBandKeepsAllElse(t *testing.T) {
	for from, want := range map[string]string{
		"\x8D\x32harbor\x00\xC3\x82SO@":                      "\x89\x32harbor\x00",
		"\xBD\x00river\x00\xC3\x02SO@\x82PR@":                "\xB9\x00river\x00\xC3\x82PR@",
		"\x80\x00river\x00urn:\x1C\xC3\x02PR@\x816A\x1C\x00": "\x80\x00river\x00urn:\x1C\xC3\x82PR@\x00",
		"\x04\x00speed\x00":                                  "\x04\x00speed\x00",
		"\x84\x00broken\x00\xC3\x02SO\x1C":                   "\x80\x00broken\x00\xC3\x02SO\x1C",
	} {
		q, _ := ParseQuery([]byte(from))
		if got := q.AppendInBand(nil); !bytes.Equal(got, []byte(want)) {
			t.Errorf("%q became %q", from, got)
		}
	}
}
