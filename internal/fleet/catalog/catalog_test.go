package catalog

import (
	"fmt"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/internal/fleet/pht"
)

func TestListingGroupsProvidersAndKeepsTheFirst(t *testing.T) {
	a, b := netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("192.0.2.2:1")
	f := Finder{Query: Query{MinSize: 2, MaxSize: 50, Limit: 2}}
	for size := uint64(60); size > 0; size-- {
		for _, provider := range []netip.AddrPort{b, a, b} {
			f.Add(Copy{"x", size, provider})
		}
	}
	want := Listing{Files: []File{{"x", 2, []netip.AddrPort{a, b}}, {"x", 3, []netip.AddrPort{a, b}}}, More: true}
	if got := f.Listing(); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestTreesListWhatAScanWould(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := rapid.Custom(func(t *rapid.T) string {
			return rapid.SampledFrom([]string{"", "a long shared start ", "É"}).Draw(t, "start") + rapid.StringMatching("[abAB]{0,3}").Draw(t, "end")
		})
		size := rapid.SampledFrom([]uint64{0, 1, 2, 255, 256, 5 << 30, 1 << 50, 1<<50 + 1})
		q := Query{MinSize: size.Draw(t, "min"), MaxSize: size.Draw(t, "max"), Prefix: name.Draw(t, "prefix"), Limit: rapid.IntRange(1, 30).Draw(t, "limit")}
		x, scan, search, copies := NewIndex(&pht.Memory{}, &pht.Memory{}), Finder{Query: q}, Finder{Query: q}, map[Copy]time.Time{}
		x.BySize.Capacity, x.ByName.Capacity = 4, 4
		for i := range rapid.IntRange(0, 60).Draw(t, "copies") {
			c := Copy{name.Draw(t, "name"), size.Draw(t, "size"), netip.MustParseAddrPort(fmt.Sprint("192.0.2.1:", i%3))}
			copies[c] = time.Now().Add(time.Hour)
			scan.Add(c)
		}
		copies[Copy{Name: q.Prefix + " expired", Size: q.MinSize}] = time.Now().Add(-time.Second)
		if err := x.Insert(t.Context(), copies); err != nil {
			t.Fatal(err)
		}
		if err := x.Search(t.Context(), &search); err != nil || !reflect.DeepEqual(search.Listing(), scan.Listing()) {
			t.Fatalf("the trees give %+v, %v; a scan %+v", search.Listing(), err, scan.Listing())
		}
	})
}
