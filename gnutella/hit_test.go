package gnutella

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

func hitWith(trailer string) []byte {
	return []byte("\x02\xCA\x18\xC6\x12\x00\x02\x00\x02\x00\x00" +
		"\x07\x00\x00\x00\x15\x21\x00\x00a.ogg\x00urn:sha1:AAAA\x00" +
		"\x08\x00\x00\x00\x01\x00\x00\x00b.ogg\x00\x00" + trailer + "0123456789abcdef")
}

func TestParseHit(t *testing.T) {
	payload := hitWith("")
	h, err := ParseHit(payload)
	if err != nil || h.Provider != netip.MustParseAddrPort("198.18.0.2:6346") || h.Speed != 512 || string(h.ServentID[:]) != "0123456789abcdef" {
		t.Fatalf("got %+v, %v", h, err)
	}
	r := slices.Collect(h.Results)
	if len(r) != 2 || r[0].Index != 7 || r[0].Size != 0x2115 || string(r[0].Extensions) != "urn:sha1:AAAA" || string(r[1].Name) != "b.ogg" {
		t.Errorf("got %+v", r)
	}
	for n := range payload {
		if _, err := ParseHit(payload[:n]); err == nil {
			t.Errorf("parsed %d of %d bytes", n, len(payload))
		}
	}
}

func TestHitTrailer(t *testing.T) {
	for trailer, want := range map[string]struct{ push, replayable bool }{
		"":                 {false, true},
		"GTKG\x02\x2C\x21": {false, true},
		"GTKG\x02\x2D\x21": {true, true},
		"GTKG\x02\x2D\x20": {false, true},
		"BEAR\x01\x01":     {true, true},
		"LIME\x09\x01":     {true, true},
		"LIME\x02\x2C\x21" + ggep(0, "SO", "token"):           {false, false},
		"LIME\x02\x2C\x21\xC3\x00" + ggep(0, "MCAST", ""):     {false, false},
		"LIME\x02\x2C\x21" + ggep(0, "BH", ggep(0, "SO", "")): {false, true},
	} {
		h, err := ParseHit(hitWith(trailer))
		if err != nil || h.NeedsPush() != want.push || h.Replayable() != want.replayable {
			t.Errorf("%q: push %v, replayable %v, %v", trailer, h.NeedsPush(), h.Replayable(), err)
		}
	}
}

// replayableByEveryMagic is the same rule, in quadratic time.
func replayableByEveryMagic(h Hit) bool {
	for _, p := h.splitTrailer(); len(p) > 0; {
		block, rest, err := ParseGGEP(p)
		if err != nil {
			rest = p[1:]
		}
		for ext := range block.All {
			if id := string(ext.ID); id == "SO" || id == "MCAST" {
				return false
			}
		}
		p = rest
	}
	return true
}

func FuzzHit(f *testing.F) {
	f.Add(hitWith("GTKG\x00\xC3\x01X\x45" + ggep(0, "SO", "") + "\xC3"))
	f.Add(hitWith("GTKG\x02\x2C\x21" + ggep(0, "BH", "")))
	// Each of these magics starts a chain of extensions that fails only at the end.
	f.Add(hitWith("GTKG\x00" + strings.Repeat("\x01\x58\x41\xC3", 16_000)))
	f.Add(AppendHit(nil, Hit{}, []Result{{Extensions: []byte("\xC3" + strings.Repeat("\x01\x58\x42\x1C\xC3", 13_000))}}))
	f.Add(AppendHit(nil, Hit{}, []Result{{Extensions: []byte(strings.Repeat(ggep(ggepZlib, "LF", "\x78\x9C\xFF"), 7000))}}))
	f.Fuzz(func(t *testing.T, payload []byte) {
		cost.Check(t, payload, func(p []byte) int {
			h, _ := ParseHit(p)
			for r := range h.Results {
				r.Length()
			}
			h.Replayable()
			return 0
		})
		h, err := ParseHit(payload)
		if err != nil {
			return
		}
		if len(payload) < 2000 && h.Replayable() != replayableByEveryMagic(h) {
			t.Fatal("the quick search differs from the plain one")
		}
		if len(h.trailer) == 0 && (h.NeedsPush() || !h.Replayable()) {
			t.Fatal("flags without a trailer")
		}
		if again := AppendHit(nil, h, slices.Collect(h.Results)); !bytes.Equal(again, payload) {
			t.Fatalf("encodes as %q", again)
		}
	})
}

func TestParseQRP(t *testing.T) {
	for payload, want := range map[string]QRPStep{
		"\x00\x00\x00\x01\x00\x07": QRPReset, "\x01\x01\x02\x00\x04ab": QRPPatch, "\x01\x02\x02\x00\x04": QRPLastPatch,
		"": 0, "\x00\x00": 0, "\x02\x01\x01\x00\x04": 0,
	} {
		if got, err := ParseQRP([]byte(payload)); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %d, %v", payload, got, err)
		}
	}
}

func FuzzControl(f *testing.F) {
	f.Add([]byte("BEAR\x0C\x00\x01\x00\xFF\xFF"))
	f.Add([]byte("\x01\x01\x02\x00\x04ab"))
	f.Fuzz(func(t *testing.T, payload []byte) {
		cost.Check(t, payload, func(p []byte) int { _, _ = ParseQRP(p); return 0 })
		step, err := ParseQRP(payload)
		stops := Frame(AppendFrame(nil, MUID{}, TypeVendor, 1, 0, payload)).StopsSearch()
		if (step == 0) != (err != nil) || stops && err == nil {
			t.Fatalf("step %d, %v, stops %v", step, err, stops)
		}
	})
}

func TestLengthOfALargeFile(t *testing.T) {
	for extensions, want := range map[string]uint64{"urn:sha1:A": 7, "urn:sha1:A\x1C" + ggep(ggepCOBS, "LF", "\x01\x01\x01\x01\x02\x02"): 2 << 32} {
		if got := (Result{Size: 7, Extensions: []byte(extensions)}).Length(); got != want {
			t.Errorf("%q: got %d", extensions, got)
		}
	}
}
