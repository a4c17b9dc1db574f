// Package config reads a TOML file whose keys are the names of flags.
package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFile = 1 << 20

// Setting is one key, with its value as a flag would take it.
type Setting struct {
	Key, Value string
	Line       int
}

// Load reads a file in which only the known keys may stand.
func Load(path string, known []string) ([]Setting, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	settings, err := parse(text, known)
	if err != nil {
		return nil, fmt.Errorf("%s, %w", path, err)
	}
	return settings, nil
}

// ReadText reads a small text file as any editor may have saved it.
func ReadText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxFile+1))
	if err == nil && len(raw) > maxFile {
		err = fmt.Errorf("%s is over 1 MiB, which is too large for settings", path)
	}
	return decode(raw), err
}

// decode takes UTF-8 and UTF-16, marked or not. Bytes of any other code page can
// only be in comments or names, and become U+FFFD.
func decode(raw []byte) string {
	encoding := unicode.UTF8
	if zero := bytes.IndexByte(raw[:min(len(raw), 2)], 0); zero >= 0 {
		encoding = unicode.UTF16(unicode.Endianness(zero == 1), unicode.IgnoreBOM)
	}
	text, _, _ := transform.Bytes(unicode.BOMOverride(encoding.NewDecoder()), raw)
	return strings.NewReplacer("\r\n", "\n", "\r", "\n", "\u00A0", " ", "\x1A", "").Replace(strings.ToValidUTF8(string(text), "\uFFFD"))
}

func parse(text string, known []string) (settings []Setting, err error) {
	lines, err := keyLines(text)
	if err != nil {
		return nil, err
	}
	var values map[string]any
	if err := toml.Unmarshal([]byte(text), &values); err != nil {
		problem := strings.TrimPrefix(err.Error(), "toml: ")
		at, ok := errors.AsType[*toml.DecodeError](err)
		if !ok {
			return nil, errors.New(problem)
		}
		line, _ := at.Position()
		return nil, explain(text, line, problem, known)
	}
	for key := range values {
		settings = append(settings, Setting{Key: key, Line: cmp.Or(lines[key], 1)})
	}
	slices.SortFunc(settings, func(a, b Setting) int { return cmp.Or(cmp.Compare(a.Line, b.Line), cmp.Compare(a.Key, b.Key)) })
	for i, s := range settings {
		if _, isTable := values[s.Key].(map[string]any); isTable {
			return nil, fmt.Errorf("line %d: %q is a section, but all keys stand at the top level", s.Line, s.Key)
		}
		if !slices.Contains(known, s.Key) {
			return nil, fmt.Errorf("line %d: unknown key %q; the nearest is %q", s.Line, s.Key, nearest(s.Key, known))
		}
		settings[i].Value = flatten(values[s.Key])
	}
	return settings, nil
}

var keyAtStart = regexp.MustCompile(`^[ \t\[]*["']?([^"'=.\] \t]+)["']?[ \t]*[=.\]]`)

// keyLines finds where each key first stands. It refuses far more keys and lists than
// settings need, since the parser takes quadratic time over them.
func keyLines(text string) (map[string]int, error) {
	const most = 1000
	lines, number, marks := map[string]int{}, 0, 0
	for line := range strings.Lines(text) {
		if number++; strings.HasPrefix(strings.TrimSpace(line), "#") {
			continue
		}
		if marks += strings.Count(line, "=") + strings.Count(line, "["); marks > most {
			return nil, fmt.Errorf("line %d: over %d keys and lists, which is too many for settings", number, most)
		}
		if key := keyAtStart.FindStringSubmatch(line); key != nil && lines[key[1]] == 0 {
			lines[key[1]] = number
		}
	}
	return lines, nil
}

func flatten(value any) string {
	list, ok := value.([]any)
	if !ok {
		return fmt.Sprint(value)
	}
	items := make([]string, len(list))
	for i, item := range list {
		items[i] = flatten(item)
	}
	return strings.Join(items, ",")
}

func nearest(key string, known []string) string {
	key = strings.ToLower(key[:min(len(key), 100)])
	return slices.MinFunc(known, func(a, b string) int { return cmp.Compare(editDistance(key, a), editDistance(key, b)) })
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
