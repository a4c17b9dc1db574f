package superpeer

import "testing"

func TestReplacement(t *testing.T) {
	// A is used often and then left; the cache holds two.
	for replacement, want := range map[Replacement]string{LRU: "abc", LFU: "bcd", Mixed: "bac"} {
		c, evicted := NewFileCache[rune](2, replacement), ""
		for _, file := range "abaaabcde" {
			if gone, full := c.Insert(file); full {
				evicted += string(gone)
			}
		}
		if evicted != want {
			t.Errorf("%s evicted %q, want %q", replacement, evicted, want)
		}
	}
}

func TestRankingIsLFU(t *testing.T) {
	var r Ranking[string]
	for _, peer := range []string{"a", "b", "b", "b", "c"} {
		r.Credit(peer, 2)
	}
	first, _ := r.Find(func(string) bool { return true })
	picks := ""
	for random := range uint64(4) {
		picks += r.Pick(random)
	}
	if first != "b" || r.Priority("a") != 0 || picks != "bbbc" {
		t.Errorf("first %s, picks %s, list %v", first, picks, r.list)
	}
}

func TestSearchAndInsertProtocols(t *testing.T) {
	n := Network[string]{Caches: []*FileCache[string]{NewFileCache[string](5, Mixed), NewFileCache[string](5, Mixed)}, ListSize: 2}
	var sharer, seeker Ranking[int32]
	sharer.Credit(1, 2)
	seeker.Credit(0, 2)
	if found, _ := n.Search(&seeker, "song", 0); found {
		t.Fatal("found before it was inserted")
	}
	n.Insert(&sharer, "song", 0)
	if found, nearby := n.Search(&seeker, "song", 0); !found || nearby || !n.Caches[0].Has("song") || seeker.Priority(1) != 1 {
		t.Fatal("the global search must find the file, cache it, and credit its holder")
	}
	if _, nearby := n.Search(&seeker, "song", 0); !nearby {
		t.Fatal("not found nearby the second time")
	}
}
