package pht

import (
	"context"
	"errors"
)

// Tree is one client's handle on a tree. It is not safe for concurrent use, but any
// number of handles may share a store.
type Tree struct {
	Store Store
	// Depth is how many of a key's bits may be used, and Capacity how many items a
	// leaf holds before it splits: D and B in the papers.
	Depth, Capacity int
	// Binary searches the prefixes by halving, instead of one after another.
	Binary bool
	Tabu   *Tabu
	Leaves *LeafCache
	// Now, unless nil, gives the time by which items expire.
	Now func() int64
	// Host, unless nil, is called for each lookup. It returns the address of the peer
	// that holds a label, and that peer's own cache. A plain store has neither.
	Host func(Label) (address uint64, tabu *Tabu)

	// Lookups counts the nodes that have been read.
	Lookups int
}

// maxTries bounds how often one operation starts again because others got in first.
const maxTries = 1000

var errContended = errors.New("pht: the tree keeps changing")

type placed struct {
	Label
	Node
}

func (t *Tree) get(ctx context.Context, l Label) (placed, error) {
	t.Lookups++
	n, err := t.Store.Get(ctx, l)
	return placed{l, n}, err
}

func (t *Tree) host(l Label) (uint64, *Tabu) {
	if t.Host == nil {
		return 0, nil
	}
	return t.Host(l)
}

// Locate returns the label of the leaf that a key belongs to.
func (t *Tree) Locate(ctx context.Context, k Key) (Label, error) {
	leaf, err := t.leaf(ctx, k)
	return leaf.Label, err
}

func (t *Tree) leaf(ctx context.Context, k Key) (placed, error) {
	if cached, ok := t.Leaves.take(k); ok {
		n, err := t.get(ctx, cached.label)
		if address, _ := t.host(cached.label); err != nil || n.Kind == Leaf && address == cached.address {
			t.Leaves.add(cached)
			return n, err
		}
	}
	n, err := t.search(ctx, k)
	if err != nil || n.Kind == Leaf {
		return n, err
	}
	return t.descend(ctx, k)
}

// search is Algorithms 3 to 5. It trusts the caches and that the tree holds still,
// and returns something other than a leaf where that was wrong.
func (t *Tree) search(ctx context.Context, k Key) (n placed, err error) {
	// As in the papers, linear search takes the root for internal, and binary does not.
	internal := 0
	if t.Binary {
		internal = -1
	}
	internal = t.Tabu.check(k, internal)
	for most := t.Depth; internal < most; {
		length := internal + 1
		if t.Binary {
			length = (length + most) / 2
		}
		if n, err = t.get(ctx, k.prefix(length)); err != nil {
			break
		}
		address, remote := t.host(n.Label)
		switch n.Kind {
		case Leaf:
			t.Leaves.add(leafEntry{n.Label, address})
			return n, nil
		case Internal:
			internal = length
		case External:
			most = length - 1
		default:
			return n, nil
		}
		if further := remote.check(k, internal); further > internal || n.Kind == Internal {
			internal = further
			t.Tabu.insert(k.prefix(internal))
		}
	}
	return n, err
}

// descend walks from the root, and finishes or mends whatever it meets.
func (t *Tree) descend(ctx context.Context, k Key) (placed, error) {
	for length, tries := 0, 0; tries < maxTries; {
		n, err := t.get(ctx, k.prefix(length))
		switch {
		case err != nil:
			return n, err
		case n.Kind == Leaf:
			t.Tabu.forget(n.Label)
			return n, nil
		case n.Kind == Internal && length < t.Depth:
			length++
			continue
		}
		if err := t.settle(ctx, n); err != nil {
			return n, err
		}
		length, tries = max(length-1, 0), tries+1
	}
	return placed{}, errContended
}

// after returns the leaf to the right of one, by its link if that still holds.
func (t *Tree) after(ctx context.Context, leaf placed) (next placed, err error) {
	k := leaf.last()
	if k[1]++; k[1] == 0 {
		k[0]++
	}
	if leaf.Next.Len > 0 && leaf.Next.covers(k) {
		if next, err = t.get(ctx, leaf.Next); err != nil || next.Kind == Leaf {
			return next, err
		}
	}
	return t.leaf(ctx, k)
}

// Range visits the live items from low to high, both included, in order, until
// visit says stop.
func (t *Tree) Range(ctx context.Context, low, high Key, visit func(Item) (more bool)) error {
	leaf, err := t.leaf(ctx, low)
	for passed := (*Key)(nil); err == nil; leaf, err = t.after(ctx, leaf) {
		for _, item := range t.live(leaf.Items) {
			// A leaf that has just merged also holds keys that have been visited.
			fresh := passed == nil || item.Key.Compare(*passed) > 0
			if fresh && item.Key.Compare(low) >= 0 && item.Key.Compare(high) <= 0 && !visit(item) {
				return nil
			}
		}
		if passed = new(leaf.last()); passed.Compare(high) >= 0 {
			break
		}
	}
	return err
}
