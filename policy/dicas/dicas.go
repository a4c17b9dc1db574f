// Package dicas is distributed caching and adaptive search (IEEE TPDS, 2006). Peers
// and queries are hashed into groups; a peer caches only its group's answers, and a
// query goes only to its group's peers.
package dicas

import (
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/internal/links"
	"github.com/gwproxy/gwproxy/policy/uic"
)

const (
	maxFailed = 4096 // providers remembered
	// checkTime is how long a check may take. It is above the usual settling time.
	checkTime = 30 * time.Second
)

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
}

// Policy is DiCAS on a gateway.
type Policy struct {
	*uic.Policy
	links.Map
	options  Options
	checks   *notes
	visitors *notes // other groups' questions, the oldest first
	failed   *simplelru.LRU[netip.AddrPort, time.Time]
}

// A check is the one query that is let through to see whether an answer still
// holds. Its hits go into a second edition, while the first is still served.
type check struct {
	key       cachetable.Key
	muid      gnutella.MUID
	began     time.Time
	confirmed bool
}

// New returns a policy.
func New(o Options) *Policy {
	p := &Policy{Policy: uic.New(o.Size), options: o, checks: newNotes(o.Size), visitors: newNotes(o.Size)}
	p.failed, _ = simplelru.NewLRU[netip.AddrPort, time.Time](maxFailed, nil)
	return p
}

// Decide answers the queries of the hosted groups, and routes those that go on.
func (p *Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	o, action := p.options, policy.Pass
	group := Group(q.Key.Text, o.Groups)
	p.dismissVisitors(q.Now, cache)
	if o.Group < 0 || o.Group == group {
		action = p.answer(q, cache)
	} else if o.Fleet {
		action = p.visit(q, cache)
	}
	if action != policy.Answered && o.Withhold && !o.Search.Reaches(q, p.Neighbors(q.Asker), o.Groups) {
		return policy.Withhold
	}
	return action
}

// Reaches reports whether adaptive search sends a query to the neighbor that it is
// on its way to. A neighbor's group comes from its address.
func (s Search) Reaches(q *policy.Query, peers []*policy.Peer, groups int) bool {
	neighbors := make([]Neighbor, len(peers))
	for i, peer := range peers {
		neighbors[i] = Neighbor{Group: Group([]byte(peer.ID.Addr.String()), groups), Degree: peer.Degree}
	}
	return slices.ContainsFunc(s.Route(nil, Group(q.Key.Text, groups), neighbors), func(i int) bool { return peers[i].ID == q.Neighbor.ID })
}

func (p *Policy) answer(q *policy.Query, cache policy.Cache) policy.Action {
	question := uic.Question(q.Key)
	c, _ := p.checks.Get(question)
	if c != nil && !c.confirmed && q.MUID != c.muid && !p.conclude(c, q.Now, cache) {
		p.checks.Remove(question)
		c = nil
	}
	if answers, _ := p.Answers(q.Key, cache); slices.ContainsFunc(answers, p.hasFailedProvider) {
		p.Evict(q.Key, cache)
	}
	if own, ok := cache.Find(q.Key); ok && len(own.Hits) > 0 && p.options.Update.MustCheck(q.Now.Sub(own.Captured)) &&
		(c == nil || c.confirmed && p.options.Update.MustCheck(q.Now.Sub(c.began))) {
		c = &check{key: own.Key.Clone(), muid: q.MUID, began: q.Now}
		p.checks.put(question, c)
	}
	if c != nil && q.MUID == c.muid {
		q.Key.Edition = 1
		return policy.Learn
	}
	return p.Policy.Decide(q, cache)
}

// visit handles a query of another gateway's group. Its answer stays just long enough
// to settle and be published, and for the query's copies on other links.
func (p *Policy) visit(q *policy.Query, cache policy.Cache) policy.Action {
	if question := uic.Question(q.Key); !p.visitors.Contains(question) {
		p.visitors.put(question, &check{key: q.Key.Clone(), began: q.Now})
	}
	return p.Policy.Decide(q, cache)
}

// dismissVisitors takes two at a time, which keeps up with their arrival.
func (p *Policy) dismissVisitors(now time.Time, cache policy.Cache) {
	for range 2 {
		if _, v, ok := p.visitors.GetOldest(); ok && now.Sub(v.began) >= checkTime {
			p.visitors.RemoveOldest()
			p.Evict(v.key, cache)
		}
	}
}

// Standing is what it remembers of checks, visitors and failed providers.
func (p *Policy) Standing() int {
	const failedBytes = 160
	return p.checks.bytes + p.visitors.bytes + failedBytes*p.failed.Len()
}

// conclude ends a check that has its answer or has had its time. It reports whether
// the old answers stand.
func (p *Policy) conclude(c *check, now time.Time, cache policy.Cache) (stand bool) {
	second := c.key
	second.Edition = 1
	fresh, complete := p.Answers(second, cache)
	if (!complete || len(fresh) == 0) && now.Sub(c.began) < checkTime {
		return true
	}
	old, _ := cache.Find(c.key)
	again := map[provider]bool{}
	for _, a := range fresh {
		for _, h := range a.Hits {
			again[providerOf(h)] = true
		}
	}
	c.confirmed = !slices.ContainsFunc(old.Hits, func(h cachetable.Hit) bool { return !again[providerOf(h)] })
	if p.Evict(second, cache); !c.confirmed {
		p.Evict(c.key, cache)
	}
	return c.confirmed
}

type provider struct {
	id   [16]byte
	addr netip.AddrPort
}

func providerOf(h cachetable.Hit) provider {
	hit, _ := gnutella.ParseHit(h.Payload)
	return provider{hit.ServentID, hit.Provider}
}

// DownloadFailed is backtrack clearing: answers that name the provider go.
func (p *Policy) DownloadFailed(provider netip.AddrPort, now time.Time) {
	if p.options.Update.Backtrack {
		p.failed.Add(provider, now)
	}
}

func (p *Policy) hasFailedProvider(a policy.Answer) bool {
	return p.failed.Len() > 0 && slices.ContainsFunc(a.Hits, func(h cachetable.Hit) bool {
		hit, _ := gnutella.ParseHit(h.Payload)
		when, failed := p.failed.Peek(hit.Provider)
		return failed && when.After(a.Captured)
	})
}
