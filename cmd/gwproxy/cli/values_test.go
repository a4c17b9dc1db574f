package cli

import (
	"fmt"
	"math"
	"testing"
)

// expectParsed takes what each text must give when printed, or "" if it must be refused.
func expectParsed[T any](t *testing.T, parse func(string) (T, error), cases map[string]string) {
	t.Helper()
	for text, want := range cases {
		value, err := parse(text)
		got := fmt.Sprint(value)
		if err != nil {
			got = ""
		}
		if got != want {
			t.Errorf("%q: got %v, %v; want %q", text, value, err, want)
		}
	}
}

func TestParseTimes(t *testing.T) {
	expectParsed(t, parseWait, map[string]string{
		"0s": "0s", "1h30m": "1h30m0s", " 5 min ": "5m0s", "1 hour 30 mins": "1h30m0s", "1.5d": "36h0m0s", "250ms": "250ms",
		"10": "", "-1s": "", "1 week": "", "": "",
	})
	expectParsed(t, parsePeriod, map[string]string{"1ns": "1ns", "0s": ""})
}

func TestParseSizes(t *testing.T) {
	expectParsed(t, parseSize, map[string]string{
		"100": "100", "64KiB": "65536", "1.5 MB": "1500000", "256m": "268435456", "1gib": "1073741824",
		"0": "", "-1KiB": "", "3XB": "", "MiB": "", "NaN": "", "1e30": "",
	})
	for _, size := range []int{1, 1000, 1 << 10, 3 << 20, 1 << 30} {
		if got, err := parseSize(sizeText(size)); got != size {
			t.Errorf("%d is printed as %s, which reads as %d, %v", size, sizeText(size), got, err)
		}
	}
}

func TestParseNumbers(t *testing.T) {
	expectParsed(t, parseCount, map[string]string{"1": "1", "2147483647": "2147483647", "0": "", "2147483648": "", "1.5": ""})
	expectParsed(t, parseRecall, map[string]string{"0.99": "0.99", "1": "1", "off": "0", "0": "", "99": "", "NaN": ""})
	expectParsed(t, parseGroup, map[string]string{"all": "-1", "0": "0", "-1": ""})
	expectParsed(t, parseToggle, map[string]string{"YES": "true", "off": "false", "maybe": ""})
}

func TestParseAddresses(t *testing.T) {
	expectParsed(t, parseNetwork, map[string]string{
		"10.10.0.7/24": "10.10.0.0/24", "10.10.0.7": "10.10.0.7/32", "::ffff:10.0.0.1": "10.0.0.1/32", "fd00::1/64": "fd00::/64",
		"10.0.0/8": "", "10.0.0.0/33": "", "::ffff:10.0.0.0/104": "",
	})
	expectParsed(t, parseHostPort, map[string]string{":0": ":0", "[::1]:80": "[::1]:80", "host": "", "host:http": "", ":65536": ""})
	expectParsed(t, parseInterface, map[string]string{
		"eth0.7": "eth0.7", "ppp*": "ppp*", "*": "", "a/b": "", "a b": "", "sixteen-letters-": "",
	})
}

func TestSizeBeyondA32BitIntIsRefused(t *testing.T) {
	on32Bits := func(text string) (int, error) { return parseSizeUpTo(text, math.MaxInt32) }
	expectParsed(t, on32Bits, map[string]string{"2047MiB": "2146435072", "2GiB": ""})
}
