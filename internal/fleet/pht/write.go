package pht

import (
	"context"
	"math/rand/v2"
	"slices"
)

// Insert adds items. One that is there already keeps the later expiry.
func (t *Tree) Insert(ctx context.Context, items ...Item) error {
	return t.change(ctx, items, func(held []Item, item Item, at int, found bool) []Item {
		if !found {
			return slices.Insert(held, at, item)
		}
		held[at].Expires = max(held[at].Expires, item.Expires)
		return held
	})
}

// Remove takes items out.
func (t *Tree) Remove(ctx context.Context, items ...Item) error {
	return t.change(ctx, items, func(held []Item, _ Item, at int, found bool) []Item {
		if found {
			return slices.Delete(held, at, at+1)
		}
		return held
	})
}

// change writes each leaf once for as many of the items as it can take.
func (t *Tree) change(ctx context.Context, items []Item, apply func(held []Item, item Item, at int, found bool) []Item) error {
	items = slices.SortedFunc(slices.Values(items), compareItems)
	for tries := 0; len(items) > 0; tries++ {
		leaf, err := t.leaf(ctx, items[0].Key)
		if err != nil {
			return err
		}
		held, taken := t.live(leaf.Items), 0
		for ; taken < min(len(items), t.Capacity) && leaf.covers(items[taken].Key); taken++ {
			at, found := slices.BinarySearchFunc(held, items[taken], compareItems)
			held = apply(held, items[taken], at, found)
		}
		stored, err := t.rewrite(ctx, leaf, held)
		switch {
		case err != nil:
			return err
		case stored:
			items, tries = items[taken:], 0
		case tries == maxTries:
			return errContended
		}
	}
	return nil
}

// Sweep visits every node, drops what has expired, and merges what has become
// small. Writes do that only for the leaves that they touch.
func (t *Tree) Sweep(ctx context.Context) error { return t.sweep(ctx, Label{}) }

func (t *Tree) sweep(ctx context.Context, l Label) error {
	n, err := t.get(ctx, l)
	if live := t.live(n.Items); err == nil && n.Kind == Leaf && len(live) < len(n.Items) {
		_, err = t.rewrite(ctx, n, live)
	}
	if err != nil || n.Kind != Internal || l.Len >= t.Depth {
		return err
	}
	for _, child := range l.children() {
		if err := t.sweep(ctx, child); err != nil {
			return err
		}
	}
	return t.mergeIfSmall(ctx, l)
}

// live returns a copy without the expired items.
func (t *Tree) live(items []Item) []Item {
	if t.Now == nil {
		return slices.Clone(items)
	}
	now := t.Now()
	return slices.DeleteFunc(slices.Clone(items), func(item Item) bool { return item.Expires <= now })
}

// put replaces a node as it was read. It returns the new one if it was stored.
func (t *Tree) put(ctx context.Context, old placed, n Node) (placed, bool, error) {
	n.Version = rand.Uint64() | 1
	stored, err := t.Store.Put(ctx, old.Label, old.Version, n)
	return placed{old.Label, n}, stored && err == nil, err
}

// rewrite gives a leaf new items, and splits or merges it as they require.
func (t *Tree) rewrite(ctx context.Context, leaf placed, items []Item) (stored bool, err error) {
	n := leaf.Node
	if n.Items = items; len(items) > t.Capacity && leaf.Len < t.Depth {
		n.Kind = Splitting
	}
	written, stored, err := t.put(ctx, leaf, n)
	switch {
	case !stored:
	case n.Kind == Splitting:
		err = t.finishSplit(ctx, written)
	case len(items) < len(leaf.Items) && t.small(len(items)) && leaf.Len > 0:
		err = t.mergeIfSmall(ctx, leaf.parent())
	}
	return stored, err
}

// small is half the capacity, so that a leaf does not split and merge by turns.
func (t *Tree) small(items int) bool { return items <= t.Capacity/2 }
