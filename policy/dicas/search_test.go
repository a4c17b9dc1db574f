package dicas

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

func TestGroupsAreEvenAndFixed(t *testing.T) {
	var sizes [3]int
	for i := range 3000 {
		sizes[Group(fmt.Append(nil, "song ", i), 3)]++
	}
	// Gateways of different releases must agree, so the second figure may never change.
	if slices.Min(sizes[:]) < 900 || Group([]byte("river song"), 1000) != 818 {
		t.Errorf("sizes %v, group %d", sizes, Group([]byte("river song"), 1000))
	}
}

var around = []Neighbor{{Group: 0, Degree: 2}, {Group: 1, Degree: 9}, {Group: 0, Degree: 5}, {Group: 1, Degree: 1}}

func TestRoute(t *testing.T) {
	for _, c := range []struct {
		search Search
		group  int
		want   []int
	}{
		{Search{}, 0, []int{0, 2}}, {Search{Select: true}, 0, []int{0, 2}},
		{Search{}, 2, []int{1}}, {Search{Select: true}, 2, []int{1, 2}},
	} {
		if got := c.search.Route(nil, c.group, around); !slices.Equal(got, c.want) {
			t.Errorf("%+v for group %d: got %v", c.search, c.group, got)
		}
	}
}

func TestTTLIsKeptOnlyOutsideTheGroup(t *testing.T) {
	if kept := (Search{KeepTTL: true}); kept.TTLCost(0, 1) != 0 || kept.TTLCost(1, 1) != 1 || (Search{}).TTLCost(0, 1) != 1 {
		t.Error("wrong cost")
	}
}

func TestPush(t *testing.T) {
	for group, want := range map[int]string{0: "2 true", 2: "1 false"} {
		if got := fmt.Sprint(Push(group, around)); got != want {
			t.Errorf("group %d: got %s", group, got)
		}
	}
}

func TestHybridTrustsARecentCheck(t *testing.T) {
	hybrid := Update{OneMoreStep: true, Trust: time.Minute, Backtrack: true}
	if hybrid.MustCheck(time.Second) || !hybrid.MustCheck(time.Minute) || !(Update{OneMoreStep: true}).MustCheck(0) || (Update{Backtrack: true}).MustCheck(time.Hour) {
		t.Error("wrong decision")
	}
}
