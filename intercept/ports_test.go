package intercept

import (
	"slices"
	"testing"

	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

func TestParsePorts(t *testing.T) {
	for list, want := range map[string]string{
		"6346": "6346", "9, 5-7,6,8": "5-9", "1-65535": "1-65535", "7000-7010,80": "80,7000-7010",
		"any": "any", " Any": "any", "any,80": "",
		"": "", "0": "", "65536": "", "9-5": "", "5-": "", "a": "", "1,,2": "", "1-2-3": "",
	} {
		if got, err := ParsePorts(list); got.String() != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v", list, got, err)
		}
	}
}

func TestPortsHas(t *testing.T) {
	ports, _ := ParsePorts("1,80-82,65535")
	for port, want := range map[uint16]bool{0: false, 1: true, 2: false, 79: false, 80: true, 82: true, 83: false, 65535: true} {
		if ports.has(port) != want {
			t.Errorf("%d: want %v", port, want)
		}
	}
}

func TestLongListsAreSplitForMultiport(t *testing.T) {
	ports, _ := ParsePorts("1-2,4-5,7-8,10-11,13-14,16-17,19-20,22-23")
	if got := ports.multiports(); !slices.Equal(got, []string{"1:2,4:5,7:8,10:11,13:14,16:17,19:20", "22:23"}) {
		t.Errorf("got %q", got)
	}
}

func FuzzPorts(f *testing.F) {
	f.Add("6346,7000-7010")
	f.Fuzz(func(t *testing.T, list string) {
		cost.Check(t, list, func(p string) int { _, _ = ParsePorts(p); return 0 })
		ports, err := ParsePorts(list)
		if again, err2 := ParsePorts(ports.String()); err == nil && (err2 != nil || !slices.Equal(again.ranges, ports.ranges)) {
			t.Fatalf("%q, then %q, %v", ports, again, err2)
		}
	})
}
