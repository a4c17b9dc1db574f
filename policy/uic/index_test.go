package uic

import (
	"slices"
	"testing"
)

func TestIndexKeepsRecentQuestionsAndLatestPointers(t *testing.T) {
	x := NewIndex[string, int](2, 2)
	for i, q := range []string{"a", "a", "a", "b"} {
		x.Add(q, i)
	}
	if got := x.Lookup("a"); !slices.Equal(got, []int{1, 2}) {
		t.Errorf("a has %v", got)
	}
	x.Add("c", 4)
	x.Remove("a", func(p int) bool { return p == 1 })
	if x.Lookup("b") != nil || !slices.Equal(x.Lookup("a"), []int{2}) {
		t.Errorf("a has %v, b %v", x.Lookup("a"), x.Lookup("b"))
	}
}
