package inline

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

const (
	mss1460    = "\x02\x04\x05\xb4"
	mss1200    = "\x02\x04\x04\xb0"
	scale7     = "\x01\x03\x03\x07"
	sackOK     = "\x01\x01\x04\x02"
	timestamp  = "\x01\x01\x08\x0a\x00\x00\x00\x09\x00\x00\x00\x00"
	multipath  = "\x1e\x04\x01\x01"
	everything = mss1460 + scale7 + sackOK + timestamp
)

var someFlow = flow{Address: [2][16]byte{netip.MustParseAddr("10.10.0.2").As16(), netip.MustParseAddr("192.0.2.1").As16()}}

func shake(asked, granted string) (h handshake) {
	for s, options := range []string{asked, granted} {
		h.End[s].SYN[12] = byte(5+len(options)/4) << 4
		copy(h.End[s].SYN[20:], options)
		h.End[s].Latest = h.End[s].SYN
	}
	return h
}

func TestAgree(t *testing.T) {
	type agreed struct {
		mss              int
		scale            uint8
		sack, timestamps bool
	}
	for name, c := range map[string]struct {
		asked, granted string
		mtu            int
		want           agreed // zero for unsure
	}{
		"everything":             {everything, everything, 1500, agreed{1460, 7, true, true}},
		"nothing":                {"", "", 1500, agreed{mss: 536}},
		"refused":                {everything, mss1200, 1500, agreed{mss: 1200}},
		"a narrow interface":     {mss1460, mss1460, 1420, agreed{mss: 1380}},
		"a scale beyond the law": {mss1460 + "\x01\x03\x03\xff", everything[:8], 1500, agreed{mss: 1460, scale: 14}},
		"MPTCP refused":          {mss1460 + multipath, mss1460, 1500, agreed{mss: 1460}},
		"MPTCP":                  {multipath, multipath, 1500, agreed{}},
		"TCP-AO":                 {"\x1d\x04\x00\x00", "\x1d\x04\x00\x00", 1500, agreed{}},
		"granted unasked":        {mss1460, everything, 1500, agreed{}},
		"tiny segments":          {"\x02\x04\x00\x10", mss1460, 1500, agreed{}},
		"an option cut short":    {mss1460, "\x01\x01\x08\x0a", 1500, agreed{}},
	} {
		terms, err := agree(someFlow, shake(c.asked, c.granted), c.mtu)
		got := agreed{terms.mss, terms.party[inside].scale, terms.sack, terms.timestamps}
		if unsure := c.want == (agreed{}); unsure != errors.Is(err, ErrUnsure) || !unsure && got != c.want {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestPlayedClockIsEvenAndNeverBehind(t *testing.T) {
	for _, last := range []uint32{0, 9, 10, 1<<32 - 1} {
		got := party{clock: last, seenAt: time.Hour}.clockAt(time.Hour + 5*time.Millisecond)
		if ahead := got - last; got%2 != 0 || ahead < 25_004 || ahead > 25_005 {
			t.Errorf("5 ms after %d: %d", last, got)
		}
	}
}

func FuzzAgree(f *testing.F) {
	f.Add(everything, everything)
	f.Fuzz(func(t *testing.T, asked, granted string) {
		terms, err := agree(someFlow, shake(asked, granted), 1500)
		if err == nil && (terms.mss < smallestMSS || terms.mss > 1460 || terms.party[outside].scale > 14) {
			t.Fatalf("got %+v", terms)
		}
		if key, ok := bareACK(terms, outside).flow(); err == nil && (!ok || key != someFlow) {
			t.Fatalf("the frame is for %v", key)
		}
		cost.Check(t, asked, func(p string) int {
			if _, ok := frame(p).flow(); ok {
				_, _ = frame(p).segment()
			}
			_, _ = agree(someFlow, shake(p, granted), 1500)
			return 0
		})
	})
}
