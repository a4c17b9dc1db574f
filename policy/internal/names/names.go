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

// AllMatch reports whether every file in a hit matches a search. A hit is never
// edited, so one with other files in it cannot be served.
func AllMatch(payload []byte, search []string) bool {
	hit, err := gnutella.ParseHit(payload)
	for file := range hit.Results {
		if !Covers(Keywords(string(file.Name)), search) {
			return false
		}
	}
	return err == nil
}

// Index maps names to values. The zero value is ready to use.
type Index[V any] struct {
	byName map[string]*Item[V]
	byWord map[string][]*Item[V]
}

// Item is one name.
type Item[V any] struct {
	Name     string
	Keywords []string
	Value    V
}

// Get returns a name's item, or nil.
func (x *Index[V]) Get(name string) *Item[V] { return x.byName[name] }

// Add indexes a new name.
func (x *Index[V]) Add(name string) *Item[V] {
	if x.byName == nil {
		x.byName, x.byWord = map[string]*Item[V]{}, map[string][]*Item[V]{}
	}
	words := Keywords(name)
	item := &Item[V]{Name: name, Keywords: slices.Clone(words[:min(len(words), maxWords)])}
	x.byName[name] = item
	for _, word := range item.Keywords {
		x.byWord[word] = append(x.byWord[word], item)
	}
	return item
}

// Remove forgets a name.
func (x *Index[V]) Remove(item *Item[V]) {
	delete(x.byName, item.Name)
	for _, word := range item.Keywords {
		items := x.byWord[word]
		// Old names leave first, so the gap is closed from the front.
		at := slices.Index(items, item)
		copy(items[1:], items[:at])
		if items[0], x.byWord[word] = nil, items[1:]; len(items) == 1 {
			delete(x.byWord, word)
		}
	}
}

// Len returns the number of names.
func (x *Index[V]) Len() int { return len(x.byName) }

// Match returns the names that have all the keywords, the newest first.
func (x *Index[V]) Match(search []string) (found []*Item[V]) {
	var rarest []*Item[V]
	for i, word := range search {
		if items := x.byWord[word]; i == 0 || len(items) < len(rarest) {
			rarest = items
		}
	}
	for _, item := range slices.Backward(rarest[max(len(rarest)-maxCandidates, 0):]) {
		if Covers(item.Keywords, search) {
			found = append(found, item)
		}
	}
	return found
}
