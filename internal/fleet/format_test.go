package fleet

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/fleet/pht"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

// Values of format 1, as they lie in users' stores. They are never to be regenerated.
var (
	answersV1 = kit.Must(hex.DecodeString("01e0d403012d010301010006c0000207ca181220010db800000000000000000000000107000a726976657220736f6e67028000914eac020102036869748342822d"))
	nodeV1    = kit.Must(hex.DecodeString("0100000000000000070100000000000000090000000000000000000000000000000001c000000000000000000000000000000002018000000000000000000000000000000580acb7cbb73304636f70799f6d89c6"))
	bytesV1   = kit.Must(hex.DecodeString("0166696c746572949464c0"))
)

var (
	noon    = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	answers = []engine.Shared{{
		Key: cachetable.Key{
			Text: []byte("river song"), Variant: []byte{0x80, 0}, TTL: 3, Hops: 1, Role: 1,
			Neighbor: cachetable.Neighbor{Addr: netip.MustParseAddrPort("192.0.2.7:6346"), Inside: true}, Asker: netip.MustParseAddrPort("[2001:db8::1]:7"),
		},
		Hits: []cachetable.Hit{{Hops: 2, Payload: []byte("hit")}}, Captured: noon.Add(-10 * time.Second), WANBytes: 300,
	}}
	node = pht.Node{
		Version: 7, Kind: pht.Leaf, Merge: 9, Prev: pht.Label{Len: 1}, Next: pht.Label{Bits: pht.Key{3 << 62}, Len: 2},
		Items: []pht.Item{{Key: pht.Key{1 << 63, 5}, Value: "copy", Expires: noon.UnixMilli()}},
	}
)

func TestFormatOneIsWrittenAndRead(t *testing.T) {
	for i, pair := range [][2][]byte{{encodeAnswers(answers, noon, time.Minute), answersV1}, {encodeNode(node), nodeV1}, {encodeBytes([]byte("filter")), bytesV1}} {
		if !bytes.Equal(pair[0], pair[1]) {
			t.Errorf("value %d is written as %x", i, pair[0])
		}
	}
	// The reader's clock is a day ahead, and the value has lain for 20 s of its minute.
	now := noon.Add(24 * time.Hour)
	want := slices.Clone(answers)
	want[0].Captured = now.Add(-30*time.Second - time.Millisecond)
	if got, err := decodeAnswers(answersV1, now, 40*time.Second); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, err := decodeNode(nodeV1); err != nil || !reflect.DeepEqual(got, node) {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, err := decodeBytes(bytesV1); err != nil || string(got) != "filter" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestDamagedAndNewerValuesAreRefused(t *testing.T) {
	for i := range answersV1 {
		flipped := bytes.Clone(answersV1)
		flipped[i] ^= 0x10
		resealed := writer(bytes.Clone(answersV1[:min(i, len(answersV1)-5)])).seal()
		for _, value := range [][]byte{flipped, answersV1[:i], resealed} {
			if got, err := decodeAnswers(value, noon, 0); got != nil || !errors.Is(err, errCorrupt) {
				t.Fatalf("%x gives %v, %v", value, got, err)
			}
		}
	}
	newer := append(writer{formatVersion + 1}, answersV1[1:len(answersV1)-4]...).seal()
	if got, err := decodeAnswers(newer, noon, 0); got != nil || !errors.Is(err, errNewer) {
		t.Errorf("a newer value gives %v, %v", got, err)
	}
}

func FuzzStoredValue(f *testing.F) {
	f.Add(answersV1[1 : len(answersV1)-4])
	f.Add(nodeV1[1 : len(nodeV1)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		cost.Check(t, body, func(p []byte) int {
			_, _ = decodeAnswers(encodeBytes(p), noon, 0)
			_, _ = decodeNode(encodeBytes(p))
			_, _ = decodeNotice(encodeBytes(p))
			return 0
		})
		value := encodeBytes(body) // with a good checksum, to get past it
		if got, err := decodeAnswers(value, noon, 0); err == nil && slices.ContainsFunc(got, func(a engine.Shared) bool { return a.Captured.After(noon) }) {
			t.Errorf("an answer from the future: %+v", got)
		}
		if n, err := decodeNode(value); err == nil && !reflect.DeepEqual(kit.Must(decodeNode(encodeNode(n))), n) {
			t.Errorf("%+v does not survive being stored", n)
		}
	})
}
