package locaware

import (
	"cmp"
	"container/list"
	"slices"

	"github.com/gwproxy/gwproxy/policy/internal/names"
)

// maxEach bounds one file's providers between clean-ups.
const maxEach = 64

// Location returns the number of the order in which the landmarks lie from a peer.
// Peers that are near one another tend to see the same order.
func Location(distances []float64) (id int) {
	for i, d := range distances {
		nearer := 0
		for _, later := range distances[i+1:] {
			if later < d {
				nearer++
			}
		}
		id = id*(len(distances)-i) + nearer
	}
	return id
}

// Keywords splits a file name or a search.
func Keywords(text string) []string { return names.Keywords(text) }

// Provider is a source of a file, and where it is.
type Provider[P comparable] struct {
	ID       P
	Location int
}

// Index is a peer's response index: file names, each with several providers.
type Index[P comparable] struct {
	size, held int // in providers
	files      names.Index[file[P]]
	filter     counting
	// byCount[n] lists the files with n providers, the least recently cached first.
	byCount [maxEach + 2]*list.List
	crowded list.List // of the files that may have over two providers in one location
}

type file[P comparable] struct {
	providers []Provider[P] // the least recently cached first
	place     *list.Element
	crowded   *list.Element
}

// NewIndex returns an index of at most size providers.
func NewIndex[P comparable](size int) *Index[P] {
	return &Index[P]{size: max(size, 1), filter: newCounting(size)}
}

// Add caches a provider of a file.
func (x *Index[P]) Add(name string, p Provider[P]) {
	item := x.files.Get(name)
	if item == nil {
		item = x.files.Add(name)
		x.filter.change(item.Keywords, true)
	}
	f := &item.Value
	providers := append(slices.DeleteFunc(slices.Clone(f.providers), func(old Provider[P]) bool { return old.ID == p.ID }), p)
	x.set(item, providers[max(len(providers)-maxEach, 0):])
	if len(f.providers) > 2 && f.crowded == nil {
		f.crowded = x.crowded.PushBack(item)
	}
	if x.held > x.size {
		x.cleanUp()
	}
}

// Remove forgets a provider of a file.
func (x *Index[P]) Remove(name string, id P) {
	if item := x.files.Get(name); item != nil {
		x.set(item, slices.DeleteFunc(slices.Clone(item.Value.providers), func(p Provider[P]) bool { return p.ID == id }))
	}
}

func (x *Index[P]) set(item *names.Item[file[P]], providers []Provider[P]) {
	f := &item.Value
	if f.place != nil {
		x.byCount[len(f.providers)].Remove(f.place)
	}
	x.held += len(providers) - len(f.providers)
	if f.providers, f.place = providers, nil; len(providers) == 0 {
		if f.crowded != nil {
			x.crowded.Remove(f.crowded)
		}
		x.files.Remove(item)
		x.filter.change(item.Keywords, false)
		return
	}
	x.byCount[len(providers)] = cmp.Or(x.byCount[len(providers)], list.New())
	f.place = x.byCount[len(providers)].PushBack(item)
}

// cleanUp has the paper's two phases. First each file keeps only its two latest
// providers in each location. Then the file with the most loses its oldest.
func (x *Index[P]) cleanUp() {
	const atOnce = 256 // files; the rest are trimmed by later calls
	for range min(x.crowded.Len(), atOnce) {
		item := x.crowded.Remove(x.crowded.Front()).(*names.Item[file[P]])
		var kept []Provider[P]
		here := map[int]int{}
		for _, p := range slices.Backward(item.Value.providers) {
			if here[p.Location]++; here[p.Location] <= 2 {
				kept = append(kept, p)
			}
		}
		if item.Value.crowded = nil; len(kept) < len(item.Value.providers) {
			slices.Reverse(kept)
			x.set(item, kept)
		}
	}
	for n := maxEach; x.held > x.size; n-- {
		for x.held > x.size && x.byCount[n] != nil && x.byCount[n].Len() > 0 {
			item := x.byCount[n].Front().Value.(*names.Item[file[P]])
			x.set(item, item.Value.providers[1:])
		}
	}
}

// Match yields each file whose name has all the keywords, with its providers: the
// nearest to the asker first, and among those the latest.
func (x *Index[P]) Match(keywords []string, distance func(location int) int, yield func(name string, providers []Provider[P]) (more bool)) {
	if !x.filter.current.Matches(keywords) {
		return
	}
	for _, item := range x.files.Match(keywords) {
		providers := slices.Clone(item.Value.providers)
		slices.Reverse(providers)
		slices.SortStableFunc(providers, func(a, b Provider[P]) int { return cmp.Compare(distance(a.Location), distance(b.Location)) })
		if !yield(item.Name, providers) {
			return
		}
	}
}

// Publish returns the filter that neighbors hold. It is renewed once a share
// threshold of the names has changed.
func (x *Index[P]) Publish(threshold float64) (f Filter, renewed bool) {
	renewed = x.filter.publish(x.files.Len(), threshold)
	return x.filter.published, renewed
}
