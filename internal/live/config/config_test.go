package config

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/gwproxy/gwproxy/internal/testing/testkit/cost"
)

var known = []string{"inside", "lifetime", "settle", "cache-size", "shadow", "ports", "mode", "store", "admin-token"}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const text = "# café\ninside = [\n  \"10.0.0.0/8\",\n  '::1',\n]\n\n  shadow = true\n\"ports\" = [6346, \"7000-7010\"]"
	want := []Setting{{"inside", "10.0.0.0/8,::1", 2}, {"shadow", "true", 7}, {"ports", "6346,7000-7010", 8}}
	wide := func(order binary.AppendByteOrder, s string) string {
		var out []byte
		for _, unit := range utf16.Encode([]rune(s)) {
			out = order.AppendUint16(out, unit)
		}
		return string(out)
	}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	for name, file := range map[string]string{
		"plain": text, "BOM": "\uFEFF" + text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"),
		"Latin-1": strings.ReplaceAll(text, "é", "\xE9"), "no-break spaces": strings.ReplaceAll(text, " ", "\u00A0"),
		"UTF-16LE": wide(binary.LittleEndian, "\uFEFF"+crlf), "UTF-16BE": wide(binary.BigEndian, "\uFEFF"+text),
		"UTF-16LE unmarked": wide(binary.LittleEndian, crlf), "UTF-16BE unmarked": wide(binary.BigEndian, text),
	} {
		if got, err := parse(decode([]byte(file)), known); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestMistakesNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"# livetime = 1\n\nlivetime = '5m'":    `line 3: unknown key "livetime"; the nearest is "lifetime"`,
		"Cache_Size = 1":                       `line 1: unknown key "Cache_Size"; the nearest is "cache-size"`,
		"shadow = true\n[cache]\nsize = 1":     `line 2: "cache" is a section`,
		"\nsettle = 10s":                       `line 2: settle: write it as: settle = "10s"`,
		"settle = “10s”":                       `line 1: settle: write it as: settle = "10s"`,
		"mode = forward # cache what goes out": `line 1: mode: write it as: mode = "forward"`,
		"ports = [6346, 6400-6499]":            `line 1: ports: write it as: ports = [6346, "6400-6499"]`,
		"ports = 6346, 6347":                   `write it as: ports = [6346, 6347]`,
		"inside: 10.0.0.0/8":                   `write it as: inside = "10.0.0.0/8"`,
		"--settle 10s":                         `write it as: settle = "10s"`,
		"shadow = True":                        `write it as: shadow = true`,
		"shadow":                               `write it as: shadow = true`,
		"admin = [::1]:9346":                   `write it as: admin = "[::1]:9346"`,
		"inside = [\n '::1',\n 10.0.0.0/8,\n]": `line 3: inside: write a list as`,
		"settle = '1s'\nsettle = '2s'":         "line 2: key settle is already defined",
	} {
		if _, err := parse(text, known); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestMistakesNeverRepeatASecret(t *testing.T) {
	for _, text := range []string{
		"store = redis://user:s3cret@host", "store: redis://:s3cret@host", "stroe = redis://user:s3cret@host", "inside = redis://s3cret@host",
		"admin-token = s3cret", "admin_tokne = s3cret", "admin-token = “s3cret”", `admin-token = "s3cret`, "--admin-token s3cret",
		"password = s3cret", "s3cret", "admin-token =\ns3cret", "admin-token = s3cret" + strings.Repeat("x", 300),
		"store = redis://user:pass word s3cret@host",
	} {
		if _, err := parse(text, known); err == nil || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestRedact(t *testing.T) {
	for text, want := range map[string]string{
		"redis://host:1/2":             "redis://host:1/2",
		`no "redis://u:a@b/c#@host:1"`: `no "redis://u:xxxxx@host:1"`,
		"rediss://:p@a redis://p@b":    "rediss://:xxxxx@a redis://xxxxx@b",
	} {
		if got := Redact(text); got != want {
			t.Errorf("%q: got %q", text, got)
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add([]byte("\xFF\xFEa\x00=\x001\x00"))
	f.Add([]byte("inside = ['a', ['b']]\nsettle = 3"))
	var manyKeys []byte
	for i := range 8000 {
		manyKeys = fmt.Appendf(manyKeys, "k%d=1\n", i)
	}
	f.Add(manyKeys)
	f.Fuzz(func(t *testing.T, file []byte) {
		cost.Check(t, file, func(p []byte) int { _, _ = parse(decode(p), known); return 0 })
		settings, _ := parse(decode(file), known)
		for _, s := range settings {
			if !slices.Contains(known, s.Key) || s.Line < 1 {
				t.Fatalf("got %+v", s)
			}
		}
	})
}
