package pht

import (
	"cmp"
	"context"
	"slices"
)

// Every step here may be taken by several clients at once, or by one that has slept
// through later changes. So each reads the child, then checks that the parent is
// unchanged, then puts on the child's version. A node that leaves the tree stays as
// an External one with a version, or a sleeper could take it for never made.

// settle moves on a node that is neither a leaf nor internal.
func (t *Tree) settle(ctx context.Context, n placed) error {
	switch n.Kind {
	case Splitting:
		return t.finishSplit(ctx, n)
	case Merging:
		return t.finishMerge(ctx, n)
	}
	parent, err := placed{Node: Node{Kind: Internal}}, error(nil)
	if n.Len > 0 {
		parent, err = t.get(ctx, n.parent())
	}
	switch {
	case err != nil, parent.Kind != Internal && parent.Kind != Merging:
	case n.Kind == Retired && n.Merge == parent.Version:
		err = t.finishMerge(ctx, parent)
	case n.Kind == Retired: // its merge was called off
		n.Kind = Leaf
		_, _, err = t.put(ctx, n, n.Node)
	default:
		err = t.mend(ctx, n)
	}
	return err
}

// mend replaces a node that the store has lost. If its children are still there, so
// is all below them.
func (t *Tree) mend(ctx context.Context, lost placed) error {
	kind := Leaf
	for _, l := range lost.children() {
		if lost.Len >= t.Depth {
			break
		}
		child, err := t.get(ctx, l)
		if err != nil {
			return err
		}
		if child.Kind != External && child.Kind != Retired {
			kind = Internal
		}
	}
	_, _, err := t.put(ctx, lost, Node{Kind: kind})
	return err
}

// childOf reads a child, and reports whether its parent is still as given.
func (t *Tree) childOf(ctx context.Context, parent placed, l Label) (child placed, current bool, err error) {
	if child, err = t.get(ctx, l); err != nil {
		return child, false, err
	}
	again, err := t.get(ctx, parent.Label)
	return child, err == nil && again.Version == parent.Version, err
}

func (t *Tree) finishSplit(ctx context.Context, parent placed) error {
	labels := parent.children()
	middle, _ := slices.BinarySearchFunc(parent.Items, labels[1].Bits, func(item Item, k Key) int { return item.Key.Compare(k) })
	halves := [2]Node{
		{Kind: Leaf, Items: parent.Items[:middle], Prev: parent.Prev, Next: labels[1]},
		{Kind: Leaf, Items: parent.Items[middle:], Prev: labels[0], Next: parent.Next},
	}
	var made []placed
	for i := 0; i < len(labels); {
		child, current, err := t.childOf(ctx, parent, labels[i])
		if !current {
			return err
		}
		if child.Kind == External || child.Kind == Retired {
			var stored bool
			if child, stored, err = t.put(ctx, child, halves[i]); err != nil {
				return err
			} else if !stored {
				continue
			}
			made = append(made, child)
		}
		i++
	}
	_, stored, err := t.put(ctx, parent, Node{Kind: Internal})
	if stored {
		err = t.relink(ctx, parent.Node, labels[0], labels[1])
	}
	for _, child := range made {
		if err == nil && len(child.Items) > t.Capacity && child.Len < t.Depth {
			err = t.splitAgain(ctx, child.Label)
		}
	}
	return err
}

// splitAgain goes on where all of a leaf's items went the same way.
func (t *Tree) splitAgain(ctx context.Context, l Label) error {
	n, err := t.get(ctx, l)
	if err == nil && n.Kind == Leaf {
		_, err = t.rewrite(ctx, n, n.Items)
	}
	return err
}

// relink points the leaves on either side of what was at what has taken its place.
func (t *Tree) relink(ctx context.Context, was Node, first, last Label) error {
	point := func(side Label, set func(*Node)) error {
		if side.Len == 0 {
			return nil
		}
		n, err := t.get(ctx, side)
		if err == nil && n.Kind == Leaf {
			set(&n.Node)
			_, _, err = t.put(ctx, n, n.Node) // if another gets in first, the hint is stale
		}
		return err
	}
	return cmp.Or(point(was.Prev, func(n *Node) { n.Next = first }), point(was.Next, func(n *Node) { n.Prev = last }))
}

func (t *Tree) mergeIfSmall(ctx context.Context, l Label) error {
	parent, err := t.get(ctx, l)
	items := 0
	for _, label := range l.children() {
		var child placed
		if err == nil && parent.Kind == Internal {
			child, err = t.get(ctx, label)
		}
		if items += len(t.live(child.Items)); child.Kind != Leaf || !t.small(items) {
			return err
		}
	}
	merging, stored, err := t.put(ctx, parent, Node{Kind: Merging})
	if stored {
		err = t.finishMerge(ctx, merging)
	}
	return err
}

func (t *Tree) finishMerge(ctx context.Context, parent placed) error {
	var retired []placed
	for labels := parent.children(); len(retired) < len(labels); {
		child, current, err := t.childOf(ctx, parent, labels[len(retired)])
		switch {
		case !current:
			return err
		case child.Kind == Retired && child.Merge == parent.Version:
			retired = append(retired, child)
		case child.Kind == Leaf, child.Kind == Retired:
			child.Kind, child.Merge = Retired, parent.Version
			if _, _, err := t.put(ctx, child, child.Node); err != nil {
				return err
			}
		default: // it has split meanwhile, or is lost
			_, _, err := t.put(ctx, parent, Node{Kind: Internal})
			return err
		}
	}
	merged := Node{Kind: Leaf, Items: slices.Concat(retired[0].Items, retired[1].Items), Prev: retired[0].Prev, Next: retired[1].Next}
	_, stored, err := t.put(ctx, parent, merged)
	if !stored {
		return err
	}
	t.Tabu.forget(parent.Label)
	for _, child := range retired {
		if _, _, err := t.put(ctx, child, Node{Kind: External}); err != nil {
			return err
		}
	}
	if err := t.relink(ctx, merged, parent.Label, parent.Label); err != nil || parent.Len == 0 {
		return err
	}
	return t.mergeIfSmall(ctx, parent.parent())
}
