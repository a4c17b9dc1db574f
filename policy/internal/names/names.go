// Package names finds file names by their keywords.
package names

import (
	"slices"
	"strings"
	"unicode"

	"github.com/gwproxy/gwproxy/gnutella"
)

const (
	maxWords      = 32   // of a name that are indexed
	maxCandidates = 1000 // names that one match looks at
	// The work of one decision, in bytes of names, and what each hit adds to it.
	maxWork, workEach = 64 << 10, 32
)

// Keywords returns the distinct words of a name or a search, in lower case and sorted.
func Keywords(text string) []string {
	words := strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
	slices.Sort(words)
	return slices.Compact(words)
}

// Covers reports whether a name's keywords include all of a search's.
func Covers(name, search []string) bool {
	return !slices.ContainsFunc(search, func(word string) bool { return !slices.Contains(name, word) })
}

// Matcher tells which hits match a search, within a bound on the work of one decision.
type Matcher struct {
	Search []string
	work   int
}

// Spent reports whether the bound has been reached. No further hit matches.
func (m *Matcher) Spent() bool { return m.work > maxWork }

// Skip counts a hit that is passed over.
func (m *Matcher) Skip() { m.work += workEach }

// AllMatch reports whether every file in a hit matches. A hit is never edited, so one with
// other files in it cannot be served.
func (m *Matcher) AllMatch(payload []byte) bool {
	if m.Spent() {
		return false
	}
	m.Skip()
	hit, err := gnutella.ParseHit(payload)
	m.work += len(payload) / 16
	for file := range hit.Results {
		if m.work += len(file.Name); !Covers(Keywords(string(file.Name)), m.Search) {
			return false
		}
	}
	return err == nil
}
