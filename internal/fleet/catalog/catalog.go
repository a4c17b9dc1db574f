// Package catalog lists the files in cached hits by size or by name, from a local
// cache and from a fleet's prefix hash trees.
package catalog

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// The bounds on a listing.
const (
	DefaultLimit = 100
	MaxLimit     = 10_000
	maxProviders = 100 // of one file
	maxName      = 255 // bytes; a longer name is cut
)

// Copy is one file at one provider.
type Copy struct {
	Name     string
	Size     uint64
	Provider netip.AddrPort
}

// Copies yields the files in some hits.
func Copies(hits []cachetable.Hit) func(func(Copy) bool) {
	return func(yield func(Copy) bool) {
		for _, h := range hits {
			hit, _ := gnutella.ParseHit(h.Payload) // only hits that parse are cached
			for r := range hit.Results {
				if !yield(Copy{string(r.Name[:min(len(r.Name), maxName)]), r.Length(), hit.Provider}) {
					return
				}
			}
		}
	}
}

// Query selects files. Both conditions must hold.
type Query struct {
	MinSize, MaxSize uint64
	Prefix           string // of the name; case is ignored
	Limit            int
}

// AnySize is the MaxSize that selects every file.
const AnySize = math.MaxUint64

func (q Query) matches(c Copy) bool {
	return q.MinSize <= c.Size && c.Size <= q.MaxSize && strings.HasPrefix(fold(c.Name), fold(q.Prefix))
}

func fold(name string) string { return strings.ToLower(name) }

// File is a name and a size, and who offers it.
type File struct {
	Name      string           `json:"name"`
	Size      uint64           `json:"size"`
	Providers []netip.AddrPort `json:"providers"`
}

// Listing is the first files that match: by name if there is a prefix, else by size.
type Listing struct {
	Files []File `json:"files"`
	More  bool   `json:"more"`
	// Warning says why the listing may lack the other gateways' files.
	Warning string `json:"warning,omitempty"`
}

// Finder collects a listing, in memory bounded by the query's limit.
type Finder struct {
	Query
	files map[Copy]*File // by a copy without its provider
	more  bool
	last  *File // once the listing is full: what comes after this is not needed
}

// Add takes a copy in, if it matches.
func (f *Finder) Add(c Copy) {
	if !f.matches(c) {
		return
	}
	id := Copy{Name: c.Name, Size: c.Size}
	if f.files[id] == nil {
		if f.last != nil && f.compare(&File{Name: c.Name, Size: c.Size}, f.last) > 0 {
			return
		}
		if f.files == nil || len(f.files) > 2*f.Limit {
			kept := f.Listing().Files
			if f.files = map[Copy]*File{}; f.more && len(kept) == f.Limit && f.Limit > 0 {
				f.last = &kept[len(kept)-1]
			}
			for i, file := range kept {
				f.files[Copy{Name: file.Name, Size: file.Size}] = &kept[i]
			}
		}
		f.files[id] = &File{Name: c.Name, Size: c.Size}
	}
	if file := f.files[id]; len(file.Providers) < maxProviders && !slices.Contains(file.Providers, c.Provider) {
		file.Providers = append(file.Providers, c.Provider)
	}
}

func (f *Finder) compare(a, b *File) int {
	bySize := cmp.Compare(a.Size, b.Size)
	if f.Prefix == "" && bySize != 0 {
		return bySize
	}
	return cmp.Or(cmp.Compare(fold(a.Name), fold(b.Name)), cmp.Compare(a.Name, b.Name), bySize)
}

// Listing returns what has been collected.
func (f *Finder) Listing() Listing {
	sorted := slices.SortedFunc(maps.Values(f.files), f.compare)
	f.more = f.more || len(sorted) > f.Limit
	l := Listing{Files: []File{}, More: f.more}
	for _, file := range sorted[:min(len(sorted), f.Limit)] {
		slices.SortFunc(file.Providers, netip.AddrPort.Compare)
		l.Files = append(l.Files, *file)
	}
	return l
}
