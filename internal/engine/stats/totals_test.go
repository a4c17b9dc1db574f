package stats

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

func TestTotalsOutliveLinksWithinABound(t *testing.T) {
	link := func(neighbor int) Link {
		l := NewLink([2]engine.Endpoint{
			{Addr: netip.AddrPortFrom(netip.MustParseAddr("10.0.0.2"), uint16(40000+neighbor)), Opened: true, Agent: "inner"},
			{Addr: netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), uint16(1+neighbor))},
		}, engine.Inside)
		l.Use = Use{Bytes: 100, Queries: 3, CacheHits: 1}
		return l
	}
	var ledger Ledger
	const links = TotalsKept + 10
	for i := range links {
		protocol := gnutella.Gnutella
		if i == 0 {
			protocol = gnutella.TLS
		}
		ledger.Add(link(i), protocol)
	}
	got := ledger.Totals([]Link{link(links - 1)})
	want := Total{Address: "10.0.0.2", Agent: "inner", Open: 1, Links: links + 1, TLS: 1, Use: Use{100 * (links + 1), 3 * (links + 1), links + 1}}
	if len(got.Servents) != 1 || got.Servents[0] != want {
		t.Errorf("got %+v, want %+v", got.Servents, want)
	}
	if len(got.Neighbors) != TotalsKept || got.Forgotten != 10 || got.Neighbors[0].Links != 2 {
		t.Errorf("%d neighbors and %d forgotten; the busiest is %+v", len(got.Neighbors), got.Forgotten, got.Neighbors[0])
	}
}

func TestJSONHoldsNothingThatATerminalObeys(t *testing.T) {
	const text = "caf\u00e9 \u009b2J \x7f \u202e \U000e0041 \x1b"
	var out bytes.Buffer
	var back string
	if err := WriteJSON(&out, text); err != nil || json.Unmarshal(out.Bytes(), &back) != nil || back != text {
		t.Errorf("%s reads back as %q (%v)", &out, back, err)
	}
	if want := `"café \u009b2J \u007f \u202e \udb40\udc41 \u001b"`; strings.TrimSpace(out.String()) != want {
		t.Errorf("got %s", &out)
	}
}
