// Package locaware is location-aware index caching with Bloom-filter routing, built
// on DiCAS. Answers are indexed by file name and found by keyword, a file keeps
// several providers, and the nearest is offered first.
package locaware

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/dicas"
	"github.com/gwproxy/gwproxy/policy/internal/links"
	"github.com/gwproxy/gwproxy/policy/internal/names"
	"github.com/gwproxy/gwproxy/policy/internal/notes"
	"github.com/gwproxy/gwproxy/policy/uic"
)

const (
	maxServed  = 100 // hits in an answer found by name
	maxName    = 256 // bytes; a longer name is not indexed
	maxSources = 256 // hits of one entry that are indexed by name
)

// Options configure the policy.
type Options struct {
	Size int // providers in the index
	// Near lists networks, the nearest first. The inside ones belong at its head.
	Near []netip.Prefix
	// Locality, unless nil, takes the place of Near.
	Locality Locality
	// Withhold sends a query only to the neighbors whose filters match it or, failing that, as
	// Search does among Groups groups. Only a neighbor behind another gateway of the fleet
	// has a filter. It loses results unless the neighbors run the same scheme.
	Withhold bool
	Search   dicas.Search
	Groups   int
	// GroupCaching keeps only the files whose names are in Group. With Fleet, the others stay
	// just long enough to be published.
	GroupCaching, Fleet bool
	Group               int
	// Threshold is the share of names that change before the filter is sent again. Zero is a tenth.
	Threshold float64
}

// Policy is Locaware on a gateway.
type Policy struct {
	links.Map
	options  Options
	exact    *uic.Policy // for searches whose words are not in the names that they find
	index    *Index[*source]
	sources  map[*byte][]*source // by entry
	grew     int                 // the index, by the latest hit
	visitors notes.Visitors      // entries with another group's file
	now      time.Time           // of the latest decision
	text     string              // of the latest query
	keywords []string            // of that

	routes   links.Routes[neighbor]
	filters  []Filter                    // of the other gateways
	filterOf map[netip.AddrPort]Filter   // their servents
	servents map[netip.AddrPort]struct{} // our own
	message  []byte                      // nil while it is out of date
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
	const threshold = 0.1
	if o.Threshold = cmp.Or(o.Threshold, threshold); o.Locality == nil {
		o.Locality = nearby(o.Near)
	}
	p := &Policy{
		options: o, exact: uic.New(o.Size), index: NewIndex[*source](o.Size), sources: map[*byte][]*source{}, visitors: notes.NewVisitors(o.Size),
		filterOf: map[netip.AddrPort]Filter{}, servents: map[netip.AddrPort]struct{}{},
	}
	p.routes = links.Routes[neighbor]{Map: &p.Map, Describe: p.describe}
	return p
}

func (p *Policy) keywordsOf(q *policy.Query) []string {
	if p.text != string(q.Key.Text) {
		p.text = string(q.Key.Text)
		p.keywords = Keywords(p.text)
	}
	return p.keywords
}

func (p *Policy) hosts(name string) bool {
	o := &p.options
	return !o.GroupCaching || dicas.Group(gnutella.AppendFolded(nil, []byte(name)), o.Groups) == o.Group
}

// dismiss evicts an entry unless it has a file of the hosted group.
func (p *Policy) dismiss(key cachetable.Key, cache policy.Cache) {
	if answer, ok := cache.Find(key); !ok || !slices.ContainsFunc(p.sources[entryID(answer.Key)], func(s *source) bool { return p.hosts(s.name) }) {
		cache.Evict(key)
	}
}

// entryID relies on the engine giving an indexer the entry's own key each time.
func entryID(key cachetable.Key) *byte { return &key.Text[:1][0] }

// Decide answers with the cached hits for the same text or, failing that, with
// those whose files all match the keywords. The nearest providers come first.
func (p *Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	if p.now = q.Now; p.options.Withhold && p.routes.RuledOut(q) { // and so the cache had no answer for it
		return policy.Withhold
	}
	p.visitors.Dismiss(q.Now, func(key cachetable.Key) { p.dismiss(key, cache) })
	answers, complete := p.exact.Answers(q.Key, cache)
	if complete && len(answers) == 0 {
		answers, complete = p.byName(q, cache)
	}
	if complete && len(answers) > 0 {
		p.exact.Serve(q, cache, p.ranked(q, answers))
		return policy.Answered
	}
	if own, ok := cache.Find(q.Key); ok && complete { // silence, or what no index has
		if len(own.Hits) == 0 || !p.options.GroupCaching {
			cache.Serve(own)
			return policy.Answered
		}
		cache.Evict(q.Key)
	}
	if o := &p.options; o.Withhold {
		if !p.reaches(q, cache) {
			return policy.Withhold
		}
		q.KeepTTL = o.Search.TTLCost(p.ownGroup(q), dicas.Group(q.Key.Text, o.Groups)) == 0
	}
	return policy.Learn
}

func (p *Policy) ownGroup(q *policy.Query) int {
	if p.options.GroupCaching {
		return p.options.Group
	}
	return dicas.GroupOf(q.Asker.ID.Addr, p.options.Groups)
}

func (p *Policy) byName(q *policy.Query, cache policy.Cache) (answers []policy.Answer, complete bool) {
	if !gnutella.KeywordsOnly(q.Key.Variant) {
		return nil, true
	}
	keywords := p.keywordsOf(q)
	var found []*source
	matcher := names.Matcher{Search: keywords}
	p.index.Match(keywords, func(location int) int { return p.options.Locality.Distance(q, location) }, func(_ string, providers []Provider[*source]) bool {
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

// Added does nothing: an entry is indexed by its hits.
func (*Policy) Added(cachetable.Key) {}

// Heard indexes a hit by its text and its name.
func (p *Policy) Heard(key cachetable.Key, hit cachetable.Hit) {
	const sourceBytes = 448
	p.grew = 0
	name, named := "", false
	for name = range fileNames(hit) {
		named = true
		break
	}
	if !p.hosts(name) {
		if p.visitors.Arrive(string(key.Append(nil)), key, p.now); !p.options.Fleet {
			return
		}
	}
	p.exact.Heard(key, hit)
	p.grew = p.exact.Weigh(key, &hit)
	if sources := p.sources[entryID(key)]; named && len(sources) < maxSources {
		s := &source{key, hit, name}
		p.sources[entryID(key)], p.grew = append(sources, s), p.grew+sourceBytes+names.Weigh(name)
		p.index.Add(name, Provider[*source]{ID: s, Location: p.locate(hit)})
	}
}

// Weigh charges each hit as if no other had its name.
func (p *Policy) Weigh(_ cachetable.Key, hit *cachetable.Hit) int {
	if hit == nil {
		return 0
	}
	return p.grew
}

// Standing is its own Bloom filter, and its visitors. Other gateways' are held by the fleet.
func (p *Policy) Standing() int {
	f := &p.index.filter
	return len(f.counts) + len(f.current) + len(f.published) + len(p.message) + p.visitors.Bytes()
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
