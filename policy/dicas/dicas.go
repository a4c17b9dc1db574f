// Package dicas is distributed caching and adaptive search (IEEE TPDS, 2006). Peers
// and queries are hashed into groups; a peer caches only its group's answers, and a
// query goes only to its group's peers.
package dicas

import (
	"net/netip"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/internal/links"
	"github.com/gwproxy/gwproxy/policy/internal/notes"
	"github.com/gwproxy/gwproxy/policy/uic"
)

const maxFailed = 4096 // providers remembered

// Options configure the policy.
type Options struct {
	Size   int // search texts that are indexed
	Groups int
	// Group is the one that this gateway hosts, or negative for all of them.
	Group int
	// Fleet says that other gateways host the other groups. Their answers are then
	// fetched and published, but held only for a moment.
	Fleet bool
	// Withhold turns adaptive search on. It loses results unless the neighbors run
	// DiCAS too.
	Withhold bool
	Search   Search
	Update   Update
	// Push also answers with the files of the inside servents, here and in the fleet.
	Push bool
	// Prober, unless nil, takes the one more step. Otherwise a query is let through.
	Prober Prober
}

// Policy is DiCAS on a gateway.
type Policy struct {
	*uic.Policy
	links.Map
	options  Options
	routes   links.Routes[Neighbor]
	checks   *notes.Notes[*check]
	visitors notes.Visitors // other groups' questions
	failed   *simplelru.LRU[netip.AddrPort, time.Time]
}

// New returns a policy.
func New(o Options) *Policy {
	p := &Policy{Policy: uic.New(o.Size), options: o, checks: notes.New[*check](o.Size), visitors: notes.NewVisitors(o.Size)}
	p.routes = links.Routes[Neighbor]{Map: &p.Map, Describe: func(peer *policy.Peer) Neighbor { return Describe(peer, o.Groups) }}
	p.failed, _ = simplelru.NewLRU[netip.AddrPort, time.Time](maxFailed, nil)
	return p
}

func (p *Policy) hosts(group int) bool { return p.options.Group < 0 || p.options.Group == group }

// Decide answers the queries of the hosted groups, and routes those that go on.
func (p *Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	o, action := &p.options, policy.Pass
	if o.Withhold && p.routes.RuledOut(q) { // and so the cache had no answer for it
		return policy.Withhold
	}
	group := Group(q.Key.Text, o.Groups)
	if o.Fleet {
		p.visitors.Dismiss(q.Now, func(key cachetable.Key) { p.Evict(key, cache) })
	}
	if p.hosts(group) {
		action = p.answer(q, cache)
	} else if o.Fleet {
		p.visitors.Arrive(uic.Question(q.Key), q.Key, q.Now)
		action = p.Policy.Decide(q, cache)
	}
	if action == policy.Answered || !o.Withhold {
		return action
	}
	if !p.routes.Reaches(q, cache, func(dst []int, onward []Neighbor) []int { return o.Search.Route(dst, group, onward) }) {
		return policy.Withhold
	}
	own := o.Group
	if own < 0 {
		own = GroupOf(q.Asker.ID.Addr, o.Groups)
	}
	q.KeepTTL = o.Search.TTLCost(own, group) == 0
	return action
}

func (p *Policy) answer(q *policy.Query, cache policy.Cache) policy.Action {
	if p.update(q, q.Key, cache) {
		q.Key.Edition = 1
		return policy.Learn
	}
	pushed := p.servePushed(q, cache)
	if action := p.Policy.Decide(q, cache); !pushed || !p.options.Withhold {
		return action
	}
	return policy.Answered // as in the paper, a search ends at any index
}

// Standing is what it remembers of checks, visitors and failed providers.
func (p *Policy) Standing() int {
	const failedBytes = 160
	return p.checks.Bytes() + p.visitors.Bytes() + failedBytes*p.failed.Len()
}
