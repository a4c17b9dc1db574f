package catalog

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/gwproxy/gwproxy/internal/fleet/pht"
)

const (
	leafCapacity = 100 // B, as in the paper
	tabuEntries  = 100
	sizeBits     = 48
	nameBytes    = 10
	// maxScanned bounds the items that one search reads.
	maxScanned = 200_000
)

// Index is one client's handle on two trees, by size and by name. It is not safe for
// concurrent use.
//
// A key is the size or the name's first bytes, then a hash of the file, then one of
// its provider. So any number of files of one size still spread over many leaves.
type Index struct{ BySize, ByName pht.Tree }

// NewIndex returns a handle with empty tabu caches.
func NewIndex(bySize, byName pht.Store) *Index {
	tree := func(s pht.Store) pht.Tree {
		return pht.Tree{
			Store: s, Depth: pht.MaxDepth, Capacity: leafCapacity, Tabu: &pht.Tabu{Size: tabuEntries},
			Now: func() int64 { return time.Now().UnixMilli() },
		}
	}
	return &Index{tree(bySize), tree(byName)}
}

func (c Copy) value() string {
	provider, _ := c.Provider.MarshalBinary()
	return string(append(append(append(binary.BigEndian.AppendUint64(nil, c.Size), byte(len(provider))), provider...), c.Name...))
}

func parseCopy(value string) (c Copy, ok bool) {
	if len(value) < 9 || len(value) < 9+int(value[8]) {
		return c, false
	}
	end := 9 + int(value[8])
	c.Size, c.Name = binary.BigEndian.Uint64([]byte(value[:8])), value[end:]
	ok = c.Provider.UnmarshalBinary([]byte(value[9:end])) == nil
	return c, ok
}

// key joins a head with a tail of hashes, or else with fill.
func key(head []byte, c *Copy, fill byte) pht.Key {
	var k [16]byte
	for i := range k {
		k[i] = fill
	}
	if n := copy(k[:], head); c != nil {
		file, whole := sha256.Sum256([]byte(Copy{Name: c.Name, Size: c.Size}.value())), sha256.Sum256([]byte(c.value()))
		copy(k[n:], file[:])
		copy(k[len(k)-2:], whole[:])
	}
	return pht.Key{binary.BigEndian.Uint64(k[:]), binary.BigEndian.Uint64(k[8:])}
}

func sizeHead(size uint64) []byte {
	return binary.BigEndian.AppendUint64(nil, min(size, 1<<sizeBits-1))[8-sizeBits/8:]
}

func nameHead(name string) []byte {
	folded := fold(name)
	return []byte(folded[:min(len(folded), nameBytes)])
}

func items(copies map[Copy]time.Time) (bySize, byName []pht.Item) {
	for c, expires := range copies {
		padded := append(nameHead(c.Name), make([]byte, nameBytes)...)[:nameBytes]
		bySize = append(bySize, pht.Item{Key: key(sizeHead(c.Size), &c, 0), Value: c.value(), Expires: expires.UnixMilli()})
		byName = append(byName, pht.Item{Key: key(padded, &c, 0), Value: c.value(), Expires: expires.UnixMilli()})
	}
	return bySize, byName
}

// Insert adds copies, each until its time.
func (x *Index) Insert(ctx context.Context, copies map[Copy]time.Time) error {
	bySize, byName := items(copies)
	return cmp.Or(x.BySize.Insert(ctx, bySize...), x.ByName.Insert(ctx, byName...))
}

// Remove takes copies out.
func (x *Index) Remove(ctx context.Context, copies map[Copy]time.Time) error {
	bySize, byName := items(copies)
	return cmp.Or(x.BySize.Remove(ctx, bySize...), x.ByName.Remove(ctx, byName...))
}

// Sweep clears out what has expired.
func (x *Index) Sweep(ctx context.Context) error {
	return cmp.Or(x.BySize.Sweep(ctx), x.ByName.Sweep(ctx))
}

// Search adds the index's copies to a finder, until later ones cannot be listed.
func (x *Index) Search(ctx context.Context, f *Finder) error {
	tree, low, high := &x.BySize, key(sizeHead(f.MinSize), nil, 0), key(sizeHead(f.MaxSize), nil, 0xFF)
	head := func(c Copy) string { return string(sizeHead(c.Size)) }
	if f.Prefix != "" {
		tree, low, high = &x.ByName, key(nameHead(f.Prefix), nil, 0), key(nameHead(f.Prefix), nil, 0xFF)
		head = func(c Copy) string { return string(nameHead(c.Name)) }
	}
	// Files with one head come in the order of their hashes, so all of them are read.
	seen, last, scanned := map[Copy]bool{}, "", 0
	return tree.Range(ctx, low, high, func(item pht.Item) bool {
		c, ok := parseCopy(item.Value)
		if scanned++; scanned > maxScanned || ok && len(seen) > f.Limit && head(c) != last {
			f.more = true
			return false
		}
		if ok && f.matches(c) {
			if f.Add(c); len(seen) <= f.Limit {
				seen[Copy{Name: c.Name, Size: c.Size}], last = true, head(c)
			}
		}
		return true
	})
}
