package locaware

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/policy/dicas"
)

// providers lists what a search finds, for an asker in location 0.
func providers(x *Index[int], text string) (ids []int) {
	x.Match(Keywords(text), func(location int) int { return location }, func(_ string, found []Provider[int]) bool {
		for _, p := range found {
			ids = append(ids, p.ID)
		}
		return true
	})
	return ids
}

func TestCleanUpHasTwoPhases(t *testing.T) {
	x := NewIndex[int](6)
	x.Add("lone file", Provider[int]{9, 0})
	for id, location := range []int{1, 0, 0, 0, 2} {
		x.Add("river song", Provider[int]{id, location})
	}
	for _, step := range []struct {
		add  string
		want []int
	}{{"", []int{3, 2, 1, 0, 4}}, {"second", []int{3, 2, 0, 4}}, {"third", []int{3, 2, 4}}} {
		if step.add != "" {
			x.Add(step.add, Provider[int]{9, 0})
		}
		if got := providers(x, "SONG"); !slices.Equal(got, step.want) || providers(x, "lone") == nil {
			t.Errorf("after %q: got %v, want %v", step.add, got, step.want)
		}
	}
}

func TestFilterFollowsTheIndex(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x := NewIndex[int](8)
		for range 40 {
			name, id := rapid.StringMatching("[a-d] [e-g]").Draw(t, "name"), rapid.IntRange(0, 3).Draw(t, "id")
			if rapid.Bool().Draw(t, "add") {
				x.Add(name, Provider[int]{id, id % 2})
			} else {
				x.Remove(name, id)
			}
			if held := x.files.Get(name) != nil; x.held > 8 || held != (providers(x, name) != nil) {
				t.Fatalf("%d providers; %q is held: %v", x.held, name, held)
			}
		}
	})
	x := NewIndex[int](50)
	x.Add("river song", Provider[int]{})
	x.Remove("river song", 0)
	if slices.Max(x.filter.current) != 0 {
		t.Error("bits outlive their keywords")
	}
}

func TestFilterIsSentOnlyPastTheThreshold(t *testing.T) {
	x := NewIndex[int](50)
	for i := range 20 {
		x.Add(fmt.Sprint("old", i), Provider[int]{})
	}
	x.Publish(0.1)
	for i, want := range []bool{false, false, true} {
		x.Add(fmt.Sprint("new", i), Provider[int]{})
		if f, renewed := x.Publish(0.1); renewed != want || f.Matches([]string{"new0"}) != want || !f.Matches([]string{"old3"}) {
			t.Errorf("after %d changes: renewed %v", i+1, renewed)
		}
	}
}

func TestRoutePrefersFiltersToGroups(t *testing.T) {
	x := NewIndex[int](50)
	x.Add("river song", Provider[int]{})
	filter, _ := x.Publish(0)
	filters, neighbors := []Filter{nil, filter}, []dicas.Neighbor{{Group: 0}, {Group: 1}}
	for text, want := range map[string]int{"song": 1, "song kite": 0} {
		if got := Route(nil, Keywords(text), filters, dicas.Search{}, 0, neighbors); !slices.Equal(got, []int{want}) {
			t.Errorf("%q goes to %v", text, got)
		}
	}
}

func TestEachOrderOfLandmarksHasItsOwnLocation(t *testing.T) {
	var ids []int
	for _, d := range [][]float64{{1, 2, 3}, {1, 3, 2}, {2, 1, 3}, {2, 3, 1}, {3, 1, 2}, {3, 2, 1}, {10, 11, 50}} {
		ids = append(ids, Location(d))
	}
	if !slices.Equal(ids, []int{0, 1, 2, 3, 4, 5, 0}) {
		t.Errorf("got %v", ids)
	}
}
