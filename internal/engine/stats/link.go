package stats

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/gwproxy/gwproxy/internal/engine"
)

// Link describes a Gnutella link.
type Link struct {
	Inside       netip.AddrPort `json:"inside"`
	Outside      netip.AddrPort `json:"outside"`
	InsideAgent  string         `json:"inside_agent"`
	OutsideAgent string         `json:"outside_agent"`
	Inbound      bool           `json:"inbound"`
	Deflate      bool           `json:"deflate"`
	Seconds      int64          `json:"seconds"`
	Use
	// PID is set for a link that an earlier process still carries.
	PID int `json:"pid,omitempty"`

	hosts [2]netip.AddrPort // by side
}

// Use is what has crossed a link, both ways.
type Use struct {
	Bytes     uint64 `json:"bytes"` // TCP payload on the WAN
	Queries   uint64 `json:"queries"`
	CacheHits uint64 `json:"cache_hits"`
}

func (u *Use) add(more Use) {
	u.Bytes, u.Queries, u.CacheHits = u.Bytes+more.Bytes, u.Queries+more.Queries, u.CacheHits+more.CacheHits
}

// busier puts the busiest first.
func (u Use) busier(other Use) int {
	return cmp.Or(cmp.Compare(other.Queries, u.Queries), cmp.Compare(other.Bytes, u.Bytes))
}

// NewLink describes one that has carried nothing yet.
func NewLink(ends [2]engine.Endpoint, openedFrom engine.Side) Link {
	in, out := ends[engine.Inside], ends[engine.Outside]
	return Link{
		Inside: in.Addr, Outside: out.Addr, InsideAgent: in.Agent, OutsideAgent: out.Agent,
		Inbound: openedFrom == engine.Outside, Deflate: in.Servent.Deflate || out.Servent.Deflate,
		hosts: [2]netip.AddrPort{in.Host(engine.Inside).Addr, out.Host(engine.Outside).Addr},
	}
}

// Opener names the side that opened the link.
func (l Link) Opener() string {
	if l.Inbound {
		return "outside"
	}
	return "inside"
}

// Encoding names how its frames are sent.
func (l Link) Encoding() string {
	if l.Deflate {
		return "deflate"
	}
	return "plain"
}

// SortLinks puts the busiest first.
func SortLinks(links []Link) {
	slices.SortFunc(links, func(a, b Link) int { return cmp.Or(a.busier(b.Use), a.Inside.Compare(b.Inside)) })
}
