package stats

import (
	"cmp"
	"net/netip"
	"slices"
)

// Link describes a Gnutella link.
type Link struct {
	Inside    netip.AddrPort `json:"inside"`
	Outside   netip.AddrPort `json:"outside"`
	Inbound   bool           `json:"inbound"`
	Deflate   bool           `json:"deflate"`
	Seconds   int64          `json:"seconds"`
	Queries   uint64         `json:"queries"`
	CacheHits uint64         `json:"cache_hits"`
}

// SortLinks puts the busiest first.
func SortLinks(links []Link) {
	slices.SortFunc(links, func(a, b Link) int { return cmp.Or(cmp.Compare(b.Queries, a.Queries), a.Inside.Compare(b.Inside)) })
}
