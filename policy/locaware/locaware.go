// Package locaware is location-aware index caching with Bloom-filter routing, built
// on DiCAS. Answers are indexed by file name and found by keyword, a file keeps
// several providers, and the nearest is offered first.
package locaware

import (
	"iter"
	"net/netip"
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/internal/links"
	"github.com/gwproxy/gwproxy/policy/internal/names"
	"github.com/gwproxy/gwproxy/policy/uic"
)

const (
	maxServed  = 100 // hits in an answer found by name
	maxName    = 256 // bytes; a longer name is not indexed
	maxSources = 256 // hits of one entry that are indexed by name
)

// Route appends the positions of the neighbors that a query goes to: those whose
// filters match it or, if none does, those that DiCAS chooses.
func Route(dst []int, keywords []string, filters []Filter, s dicas.Search, group int, neighbors []dicas.Neighbor) []int {
	before := len(dst)
	for i, f := range filters {
		if f.Matches(keywords) {
			dst = append(dst, i)
		}
	}
	if len(dst) > before {
		return dst
	}
	return s.Route(dst, group, neighbors)
}

// Options configure the policy.
type Options struct {
	Size int // providers in the index
	// Near lists networks, the nearest first. The inside ones belong at its head.
	Near []netip.Prefix
	// Withhold routes as DiCAS does among Groups groups, since servents send no
	// filters. It loses results unless the neighbors run the same scheme.
	Withhold bool
	Groups   int
}

// Policy is Locaware on a gateway. A provider's location is its place in Near.
type Policy struct {
	links.Map
	options Options
	exact   *uic.Policy // for searches whose words are not in the names that they find
	index   *Index[*source]
	sources map[*byte][]*source // by entry
	grew    int                 // the index, by the latest hit
	filters map[string][]byte   // of the other gateways
}

// A source is one cached hit.
type source struct {
	key cachetable.Key
	hit cachetable.Hit
	// name is that of its first file. A hit is served only if all its files match, so one
	// is enough to find it by.
	name string
}

// New returns a policy.
func New(o Options) *Policy {
	return &Policy{options: o, exact: uic.New(o.Size), index: NewIndex[*source](o.Size), sources: map[*byte][]*source{}}
}

// entryID relies on the engine giving an indexer the entry's own key each time.
func entryID(key cachetable.Key) *byte { return &key.Text[:1][0] }

// Decide answers with the cached hits for the same text or, failing that, with
// those whose files all match the keywords. The nearest providers come first.
func (p *Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	answers, complete := p.exact.Answers(q.Key, cache)
	if complete && len(answers) == 0 {
		answers, complete = p.byName(q, cache)
	}
	if complete && len(answers) > 0 {
		p.exact.Serve(q, cache, p.ranked(answers))
		return policy.Answered
	}
	if complete && p.exact.Decide(q, cache) == policy.Answered {
		return policy.Answered
	}
	if p.options.Withhold && !(dicas.Search{}).Reaches(q, p.Neighbors(q.Asker), p.options.Groups) {
		return policy.Withhold
	}
	return policy.Learn
}

func (p *Policy) byName(q *policy.Query, cache policy.Cache) (answers []policy.Answer, complete bool) {
	if !gnutella.KeywordsOnly(q.Key.Variant) {
		return nil, true
	}
	keywords := Keywords(string(q.Key.Text))
	var found []*source
	matcher := names.Matcher{Search: keywords}
	p.index.Match(keywords, func(location int) int { return location }, func(_ string, providers []Provider[*source]) bool {
		for _, provider := range providers {
			s := provider.ID
			if s.key.Neighbor.Inside != q.Key.Neighbor.Inside {
				matcher.Skip()
			} else if len(found) < maxServed && matcher.AllMatch(s.hit.Payload) {
				found = append(found, s)
			}
		}
		return len(found) < maxServed && !matcher.Spent()
	})
	for _, s := range found {
		if answer, ok := cache.Find(s.key); ok {
			answer.Hits = []cachetable.Hit{s.hit}
			answers = append(answers, answer)
		}
	}
	return answers, len(answers) == len(found)
}

// ranked splits answers into single hits, the nearest provider first.
func (p *Policy) ranked(answers []policy.Answer) []policy.Answer {
	byLocation := make([][]policy.Answer, len(p.options.Near)+1)
	for _, answer := range answers {
		for hits := answer.Hits; len(hits) > 0; hits = hits[1:] {
			at := p.locate(hits[0])
			answer.Hits = hits[:1]
			byLocation[at] = append(byLocation[at], answer)
		}
	}
	return slices.Concat(byLocation...)
}

func (p *Policy) locate(h cachetable.Hit) int {
	hit, _ := gnutella.ParseHit(h.Payload)
	if at := slices.IndexFunc(p.options.Near, func(n netip.Prefix) bool { return n.Contains(hit.Provider.Addr()) }); at >= 0 {
		return at
	}
	return len(p.options.Near)
}

// Added does nothing: an entry is indexed by its hits.
func (*Policy) Added(cachetable.Key) {}

// Heard indexes a hit by name.
func (p *Policy) Heard(key cachetable.Key, hit cachetable.Hit) {
	const sourceBytes = 448
	p.exact.Heard(key, hit)
	p.grew = 0
	for name := range fileNames(hit) {
		if sources := p.sources[entryID(key)]; len(sources) < maxSources {
			s := &source{key, hit, name}
			p.sources[entryID(key)], p.grew = append(sources, s), sourceBytes+names.Weigh(name)
			p.index.Add(name, Provider[*source]{ID: s, Location: p.locate(hit)})
		}
		break
	}
}

// Weigh charges each hit as if no other had its name.
func (p *Policy) Weigh(key cachetable.Key, hit *cachetable.Hit) int {
	if hit == nil {
		return 0
	}
	return p.grew + p.exact.Weigh(key, hit)
}

// Standing is its own Bloom filter. Other gateways' are held by the fleet.
func (p *Policy) Standing() int {
	f := &p.index.filter
	return len(f.counts) + len(f.current) + len(f.published)
}

// Removed forgets an entry's hits.
func (p *Policy) Removed(key cachetable.Key) {
	p.exact.Removed(key)
	for _, s := range p.sources[entryID(key)] {
		p.index.Remove(s.name, s)
	}
	delete(p.sources, entryID(key))
}

func fileNames(h cachetable.Hit) iter.Seq[string] {
	return func(yield func(string) bool) {
		hit, _ := gnutella.ParseHit(h.Payload)
		for file := range hit.Results {
			if len(file.Name) <= maxName && !yield(string(file.Name)) {
				return
			}
		}
	}
}
