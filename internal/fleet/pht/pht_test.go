package pht

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

var (
	ctx = context.Background()
	all = tail(0)
)

func collect(t rapid.TB, tree *Tree, low, high Key) (items []Item) {
	if err := tree.Range(ctx, low, high, func(item Item) bool { items = append(items, item); return true }); err != nil {
		t.Fatal(err)
	}
	return items
}

// Keys cluster at both ends of both words, so that trees grow deep and lopsided.
var anyKey = rapid.Custom(func(t *rapid.T) Key {
	word := rapid.Map(rapid.Uint64Range(0, 15), func(n uint64) uint64 { return n>>1<<61 | n&1 })
	return Key{word.Draw(t, "high"), rapid.SampledFrom([]uint64{0, 0, 1, 1 << 63}).Draw(t, "low")}
})

func client(t *rapid.T, store Store, now *int64) *Tree {
	return &Tree{
		Store: store, Depth: MaxDepth, Capacity: 3, Binary: rapid.Bool().Draw(t, "binary"), Now: func() int64 { return *now },
		Tabu:   &Tabu{Size: rapid.IntRange(0, 4).Draw(t, "tabu"), Replacement: Replacement(rapid.IntRange(0, 2).Draw(t, "replacement"))},
		Leaves: &LeafCache{Size: rapid.IntRange(0, 2).Draw(t, "leaves")},
	}
}

func TestRangesEqualASortedLists(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		store, now := new(Memory), int64(0)
		clients := []*Tree{client(t, store, &now), client(t, store, &now)} // each makes the other's cache stale
		var list []Item
		tree := func(t *rapid.T) *Tree { return clients[rapid.IntRange(0, 1).Draw(t, "client")] }
		check := func(t *rapid.T, err error) {
			if err != nil {
				t.Fatal(err)
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"insert": func(t *rapid.T) {
				var batch []Item
				for range rapid.IntRange(1, 6).Draw(t, "batch") {
					batch = append(batch, Item{anyKey.Draw(t, "key"), fmt.Sprint(len(list)+len(batch), now), now + rapid.Int64Range(1, 9).Draw(t, "life")})
				}
				batch = slices.DeleteFunc(batch, func(a Item) bool {
					return slices.ContainsFunc(list, func(b Item) bool { return compareItems(a, b) == 0 })
				})
				check(t, tree(t).Insert(ctx, batch...))
				list = slices.SortedFunc(slices.Values(append(list, batch...)), compareItems)
			},
			"remove": func(t *rapid.T) {
				from := rapid.IntRange(0, len(list)).Draw(t, "from")
				to := min(from+3, len(list))
				check(t, tree(t).Remove(ctx, list[from:to]...))
				list = slices.Delete(list, from, to)
			},
			"wait":  func(*rapid.T) { now++; list = slices.DeleteFunc(list, func(i Item) bool { return i.Expires <= now }) },
			"sweep": func(t *rapid.T) { check(t, tree(t).Sweep(ctx)) },
			"": func(t *rapid.T) {
				low, high := anyKey.Draw(t, "low"), anyKey.Draw(t, "high")
				want := slices.DeleteFunc(slices.Clone(list), func(i Item) bool { return i.Key.Compare(low) < 0 || i.Key.Compare(high) > 0 })
				if got := collect(t, tree(t), low, high); !slices.Equal(got, want) {
					t.Fatalf("got %v, want %v", got, want)
				}
			},
		})
		now += 10
		if check(t, clients[0].Sweep(ctx)); store.nodes[Label{}].Kind == Internal {
			t.Fatal("an empty tree has not merged into its root")
		}
	})
}

// A stepped store stops its client before each get and put.
type stepped struct {
	Store
	yield func(struct{}) bool
}

var errDead = errors.New("the client has died")

func (s stepped) Get(ctx context.Context, l Label) (Node, error) {
	if !s.yield(struct{}{}) {
		return Node{}, errDead
	}
	return s.Store.Get(ctx, l)
}

func (s stepped) Put(ctx context.Context, l Label, version uint64, n Node) (bool, error) {
	if !s.yield(struct{}{}) {
		return false, errDead
	}
	return s.Store.Put(ctx, l, version, n)
}

// The test picks which client takes each step, and may kill one at any.
func TestAnyInterleavingOfWriters(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		store, now := new(Memory), int64(0)
		present := map[Item]bool{} // an item in the midst of a change is in neither state
		type writer struct {
			step func() (struct{}, bool)
			kill func()
		}
		var writers []writer
		for id := range 3 {
			tree := client(t, nil, &now)
			tree.Depth, tree.Capacity = 6, 2
			keys := rapid.SliceOfN(rapid.Uint64Range(0, 15), 8, 8).Draw(t, "keys")
			step, kill := iter.Pull(func(yield func(struct{}) bool) {
				tree.Store = stepped{store, yield}
				for i := range 14 { // four in and out, twice over but for the last two
					n := i/8*4 + i%4
					item, change, insert := Item{Key{keys[n] << 60}, fmt.Sprint(id, n), 1}, tree.Remove, i%8 < 4
					if delete(present, item); insert {
						change = tree.Insert
					}
					var seen []Item
					err := errors.Join(change(ctx, item), tree.Range(ctx, item.Key, item.Key, func(i Item) bool { seen = append(seen, i); return true }))
					if errors.Is(err, errDead) {
						return
					}
					if present[item] = insert; err != nil || slices.Contains(seen, item) != insert {
						t.Errorf("after writing %v (%v), its writer reads %v, %v", item, insert, seen, err)
					}
				}
			})
			defer kill()
			writers = append(writers, writer{step, kill})
		}
		for len(writers) > 0 {
			i, running := rapid.IntRange(0, len(writers)-1).Draw(t, "writer"), true
			for steps := rapid.SampledFrom([]int{1, 1, 2, 3, 5, 40}).Draw(t, "steps"); steps > 0 && running; steps-- {
				_, running = writers[i].step()
			}
			if !running || rapid.IntRange(0, 300).Draw(t, "fate") == 150 {
				writers[i].kill()
				writers = slices.Delete(writers, i, i+1)
			}
		}
		for _, binary := range []bool{false, true} {
			got := collect(t, &Tree{Store: store, Depth: 6, Capacity: 2, Binary: binary}, Key{}, all)
			for item, want := range present {
				if slices.Contains(got, item) != want {
					t.Fatalf("%v should be there: %v; the tree has %v", item, want, got)
				}
			}
		}
	})
}

func filled(t *testing.T, n int) (*Tree, *Memory) {
	store := new(Memory)
	tree := &Tree{Store: store, Depth: MaxDepth, Capacity: 10}
	for i := range uint64(n) { // one size, told apart only by the second word
		if err := tree.Insert(ctx, Item{Key: Key{4 << 20, i * 0x9E3779B97F4A7C15}}); err != nil {
			t.Fatal(err)
		}
	}
	return tree, store
}

func TestManyFilesOfOneSizeSpreadOverLinkedLeaves(t *testing.T) {
	tree, store := filled(t, 1000)
	leaves := 0
	for _, n := range store.nodes {
		if n.Kind == Leaf {
			leaves++
		}
		if len(n.Items) > tree.Capacity {
			t.Fatalf("a leaf holds %d", len(n.Items))
		}
	}
	tree.Lookups = 0
	if got := collect(t, tree, Key{}, all); len(got) != 1000 || tree.Lookups > leaves+MaxDepth {
		t.Errorf("%d items in %d lookups of %d leaves", len(got), tree.Lookups, leaves)
	}
}

func TestLostNodesCostOnlyTheirOwnItems(t *testing.T) {
	_, whole := filled(t, 100)
	for label, lost := range whole.nodes {
		store := &Memory{nodes: maps.Clone(whole.nodes)}
		delete(store.nodes, label)
		if got := collect(t, &Tree{Store: store, Depth: MaxDepth, Capacity: 10}, Key{}, all); len(got) != 100-len(lost.Items) {
			t.Fatalf("without %v, which held %d, %d are left", label, len(lost.Items), len(got))
		}
	}
}

func TestCachesAndBinarySearchSaveLookups(t *testing.T) {
	tree, _ := filled(t, 1000)
	lookups := func(change func(*Tree)) int {
		client := *tree
		change(&client)
		for range 2 {
			client.Lookups = 0
			_, _ = client.Locate(ctx, Key{4 << 20, 5})
		}
		return client.Lookups
	}
	remote := &Tabu{Size: 1}
	remote.insert(Key{4 << 20}.prefix(66))
	got := []int{
		lookups(func(*Tree) {}), lookups(func(c *Tree) { c.Binary = true }), lookups(func(c *Tree) { c.Host = func(Label) (uint64, *Tabu) { return 0, remote } }),
		lookups(func(c *Tree) { c.Tabu = &Tabu{Size: 1} }), lookups(func(c *Tree) { c.Leaves = &LeafCache{Size: 1} }),
	}
	if got[0] < 70 || got[1] > 7 || got[2] != got[0]-65 || got[3] != 1 || got[4] != 1 {
		t.Errorf("linear, binary, with a host's hint, tabu, leaf cache: %v", got)
	}
}

func TestTabuKeepsTheLongestPrefixesAndReplaces(t *testing.T) {
	label := func(bits uint64) Label { return Key{bits << 61}.prefix(3) }
	for replacement, victim := range map[Replacement]uint64{FIFO: 0, LRU: 2, LFU: 4} {
		tabu := &Tabu{Size: 3, Replacement: replacement}
		for _, l := range []Label{label(0).parent(), label(0), label(2), label(2).parent(), label(4)} {
			tabu.insert(l)
		}
		for _, bits := range []uint64{2, 2, 0, 4, 0} {
			tabu.check(label(bits).Bits, 0)
		}
		if tabu.insert(label(6)); len(tabu.entries) != 3 || tabu.check(label(victim).Bits, 0) == 3 {
			t.Errorf("replacement %d leaves %v", replacement, tabu.entries)
		}
	}
}
