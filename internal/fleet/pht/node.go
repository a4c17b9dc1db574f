// Package pht is a prefix hash tree: a binary trie whose nodes are values in a
// key-value store, with the tabu prefix cache of TPT-C (INRIA report 7576).
//
// The papers leave concurrent writers open. Here every put is conditional on the
// node being as it was read, and a split or merge is first announced in the parent.
// Whoever meets an announcement finishes the job, so no lock is held, and a writer
// that dies harms nobody.
package pht

import (
	"cmp"
	"context"
	"math/bits"
	"sync"
)

// MaxDepth is the number of bits in a key.
const MaxDepth = 128

// Key orders items, by its first word and then its second.
type Key [2]uint64

// Compare orders two keys.
func (k Key) Compare(other Key) int {
	return cmp.Or(cmp.Compare(k[0], other[0]), cmp.Compare(k[1], other[1]))
}

func (k Key) common(other Key) int {
	if k[0] != other[0] {
		return bits.LeadingZeros64(k[0] ^ other[0])
	}
	return 64 + bits.LeadingZeros64(k[1]^other[1])
}

// tail has every bit set but the first n.
func tail(n int) Key { return Key{^uint64(0) >> n, ^uint64(0) >> max(n-64, 0)} }

func (k Key) prefix(n int) Label {
	t := tail(n)
	return Label{Key{k[0] &^ t[0], k[1] &^ t[1]}, n}
}

// Label names a node by the first Len bits of the keys below it.
type Label struct {
	Bits Key
	Len  int
}

func (l Label) covers(k Key) bool { return l.Bits.common(k) >= l.Len }

func (l Label) last() Key { t := tail(l.Len); return Key{l.Bits[0] | t[0], l.Bits[1] | t[1]} }

func (l Label) parent() Label { return l.Bits.prefix(l.Len - 1) }

func (l Label) children() [2]Label {
	return [2]Label{l.Bits.prefix(l.Len + 1), l.last().prefix(l.Len + 1)}
}

// Item is a value under a key. Items with the same key and value are one.
type Item struct {
	Key     Key
	Value   string
	Expires int64 // in the unit of [Tree.Now]
}

func compareItems(a, b Item) int { return cmp.Or(a.Key.Compare(b.Key), cmp.Compare(a.Value, b.Value)) }

// Kind is a node's state.
type Kind uint8

// The last three last only while a split or a merge is under way.
const (
	External  Kind = iota // not in the tree
	Leaf                  // holds items
	Internal              // has two children
	Splitting             // a leaf whose items are going to its children
	Merging               // an internal node that is taking its children's items
	Retired               // a leaf whose items are going to its parent
)

// Node is one value in the store. The zero Node stands for one that is absent.
type Node struct {
	Version uint64 // new with every put
	Kind    Kind
	Items   []Item // sorted
	// Prev and Next link the leaves. They are hints, and checked before use.
	Prev, Next Label
	// Merge is the version of the Merging parent that retired this node.
	Merge uint64
}

// Store holds nodes. Nobody changes a node's items once it has been put.
type Store interface {
	Get(ctx context.Context, l Label) (Node, error)
	// Put stores n if the node there still has the given version.
	Put(ctx context.Context, l Label, version uint64, n Node) (stored bool, err error)
}

// Memory is a [Store] in this process.
type Memory struct {
	mu    sync.RWMutex
	nodes map[Label]Node
}

// Get returns a node.
func (m *Memory) Get(_ context.Context, l Label) (Node, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.nodes[l], nil
}

// Put stores a node.
func (m *Memory) Put(_ context.Context, l Label, version uint64, n Node) (bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.nodes[l].Version != version {
		return false, nil
	}
	if m.nodes == nil {
		m.nodes = map[Label]Node{}
	}
	m.nodes[l] = n
	return true, nil
}
