package locaware

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

// Locality says where providers are.
type Locality interface {
	// Locate returns a provider's location id.
	Locate(provider netip.AddrPort) int
	// Distance ranks a location for whoever began a search: the lower, the nearer.
	Distance(q *policy.Query, location int) int
}

// nearby is a gateway's locality, which is the same for all its askers: a provider's place in
// a list of networks.
type nearby []netip.Prefix

func (n nearby) Locate(provider netip.AddrPort) int {
	if at := slices.IndexFunc(n, func(p netip.Prefix) bool { return p.Contains(provider.Addr()) }); at >= 0 {
		return at
	}
	return len(n)
}

func (nearby) Distance(_ *policy.Query, location int) int { return location }

func (p *Policy) locate(h cachetable.Hit) int {
	hit, _ := gnutella.ParseHit(h.Payload)
	return p.options.Locality.Locate(hit.Provider)
}

// ranked splits answers into single hits, the nearest provider first.
func (p *Policy) ranked(q *policy.Query, answers []policy.Answer) []policy.Answer {
	type placed struct{ answer, hit, distance int }
	var all []placed
	for i, answer := range answers {
		for j, hit := range answer.Hits {
			all = append(all, placed{i, j, p.options.Locality.Distance(q, p.locate(hit))})
		}
	}
	slices.SortStableFunc(all, func(a, b placed) int { return cmp.Compare(a.distance, b.distance) })
	single := make([]policy.Answer, len(all))
	for i, at := range all {
		single[i] = answers[at.answer]
		single[i].Hits = single[i].Hits[at.hit:][:1]
	}
	return single
}
