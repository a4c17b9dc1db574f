package names

import "slices"

// Index maps names to values. The zero value is ready to use.
type Index[V any] struct {
	byName map[string]*Item[V]
	byWord map[string]postings[V]
}

// Item is one name.
type Item[V any] struct {
	Name     string
	Keywords []string
	Value    V
	places   []posting[V] // by keyword
}

// postings are the names that have one word. They are a linked list, so that a name
// leaves in constant time.
type postings[V any] struct {
	newest *posting[V]
	count  int
}

type posting[V any] struct {
	item         *Item[V]
	newer, older *posting[V]
}

// Weigh returns about how many bytes an index holds for a name, apart from its value.
func Weigh(name string) int {
	const item, eachWord = 192, 160
	return item + 2*len(name) + eachWord*min(len(Keywords(name)), maxWords)
}

// Get returns a name's item, or nil.
func (x *Index[V]) Get(name string) *Item[V] { return x.byName[name] }

// Add indexes a new name.
func (x *Index[V]) Add(name string) *Item[V] {
	if x.byName == nil {
		x.byName, x.byWord = map[string]*Item[V]{}, map[string]postings[V]{}
	}
	words := Keywords(name)
	item := &Item[V]{Name: name, Keywords: slices.Clone(words[:min(len(words), maxWords)])}
	item.places = make([]posting[V], len(item.Keywords))
	x.byName[name] = item
	for i, word := range item.Keywords {
		list, place := x.byWord[word], &item.places[i]
		if *place = (posting[V]{item: item, older: list.newest}); list.newest != nil {
			list.newest.newer = place
		}
		x.byWord[word] = postings[V]{place, list.count + 1}
	}
	return item
}

// Remove forgets a name.
func (x *Index[V]) Remove(item *Item[V]) {
	delete(x.byName, item.Name)
	for i, word := range item.Keywords {
		list, place := x.byWord[word], &item.places[i]
		if place.older != nil {
			place.older.newer = place.newer
		}
		if place.newer != nil {
			place.newer.older = place.older
		} else {
			list.newest = place.older
		}
		if list.count--; list.count > 0 {
			x.byWord[word] = list
		} else {
			delete(x.byWord, word)
		}
	}
}

// Len returns the number of names.
func (x *Index[V]) Len() int { return len(x.byName) }

// Match returns the names that have all the keywords, the newest first.
func (x *Index[V]) Match(search []string) (found []*Item[V]) {
	var rarest postings[V]
	for i, word := range search {
		if list := x.byWord[word]; i == 0 || list.count < rarest.count {
			rarest = list
		}
	}
	for place, tried := rarest.newest, 0; place != nil && tried < maxCandidates; place, tried = place.older, tried+1 {
		if Covers(place.item.Keywords, search) {
			found = append(found, place.item)
		}
	}
	return found
}
