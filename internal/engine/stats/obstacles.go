package stats

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/internal/engine"
)

// Obstacle is some traffic that could not be cached, and the reason.
type Obstacle struct {
	Count uint64
	Of    uint64 // how many of that kind there were, or 0 if that has no meaning
	What  string // a plural noun
	Why   string
}

// Share returns Count as a share of Of, or nil.
func (o Obstacle) Share() *float64 { return Share(o.Count, o.Of) }

var bypassReasons = map[engine.Outcome]string{
	engine.OutOfBand: "out-of-band, so their hits travel by UDP; --out-of-band cache asks an inside host's in-band",
	engine.LastHop:   "on their last hop, so they go no further",
	engine.Listing:   "asking for a library's listing",
	engine.Unknown:   "malformed, or with an unknown extension",
	engine.Unready:   "on a link that was ending, stalled or changing its QRP table",
}

// Obstacles lists what could not be cached, zero counts included.
func (r Report) Obstacles() []Obstacle {
	c := r.Connections
	all := []Obstacle{
		{c.TLS, c.Total(), "connections", "TLS, which the proxy cannot read"},
		{c.G2, c.Total(), "connections", "G2, a different protocol"},
		{c.Refused, c.Total(), "connections", "refused in the handshake"},
	}
	noun := map[string]string{"forward": "outbound queries", "reverse": "inbound queries", "both": "queries"}
	for _, run := range r.Runs {
		if run.Policy != r.Runs[0].Policy { // no policy changes what bypasses
			continue
		}
		for _, reason := range engine.Bypasses {
			all = append(all, Obstacle{run.Bypassed[reason.String()], run.Cache.Cacheable() + run.Cache.Bypass, noun[run.Mode], bypassReasons[reason]})
		}
		if len(run.Distrusted) > 0 {
			all = append(all, distrusted(run.Distrusted))
		}
	}
	return all
}

func distrusted(neighbors []netip.AddrPort) Obstacle {
	const mostNamed = 5
	var names []string
	for _, n := range neighbors[:min(len(neighbors), mostNamed)] {
		names = append(names, n.String())
	}
	if len(neighbors) > mostNamed {
		names = append(names, "and others")
	}
	why := "distrusted, for answering most searches with new results each time, as a spammer does: " + strings.Join(names, ", ")
	return Obstacle{Count: uint64(len(neighbors)), What: "neighbors", Why: why}
}

// Present leaves out the zero counts, and puts a count of one in the singular.
func Present(all []Obstacle) []Obstacle {
	all = slices.DeleteFunc(all, func(o Obstacle) bool { return o.Count == 0 })
	for i, o := range all {
		if o.Count == 1 {
			all[i].What = strings.TrimSuffix(strings.Replace(o.What, "queries", "query", 1), "s")
		}
	}
	return all
}

// Total returns how many connections there were.
func (c Connections) Total() uint64 { return c.Gnutella + c.TLS + c.G2 + c.HTTP + c.Refused + c.Other }

// RunName tells one run from the others in few words.
func RunName(runs []Run, l Label) string {
	if severalPolicies(runs) {
		return l.Mode + " with " + l.Policy
	}
	return l.Mode
}

func severalPolicies(runs []Run) bool {
	return slices.ContainsFunc(runs, func(r Run) bool { return r.Policy != runs[0].Policy })
}

func listObstacles(all []Obstacle) string {
	var out strings.Builder
	out.WriteString("Could not be cached:\n")
	for _, o := range all {
		out.WriteString("  " + Count(o.Count) + " " + o.What + ": " + o.Why + "\n")
	}
	return out.String()
}
