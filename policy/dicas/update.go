package dicas

import (
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/uic"
)

// checkTime is how long a check may take. It is above the usual settling time.
const checkTime = 30 * time.Second

// Prober is for a peer that can ask a provider directly, and hear at once, as in a simulation.
// A gateway never dials an address from a hit.
type Prober interface {
	Online(provider netip.AddrPort) bool
}

// A check is the one query that is let through to see whether an answer still
// holds. Its hits go into a second edition, while the first is still served.
type check struct {
	key       cachetable.Key
	muid      gnutella.MUID
	began     time.Time
	confirmed bool
}

// update clears a question's answers if they have gone stale. It reports whether this query is
// to find that out.
func (p *Policy) update(q *policy.Query, key cachetable.Key, cache policy.Cache) (isCheck bool) {
	o := &p.options
	if o.Update.Backtrack && p.failed.Len() > 0 {
		if answers, _ := p.Answers(key, cache); slices.ContainsFunc(answers, p.hasFailedProvider) {
			p.Evict(key, cache)
		}
	}
	switch {
	case !o.Update.OneMoreStep:
	case o.Prober != nil:
		p.probe(q, key, cache)
	case !isPushed(key):
		return p.checkByQuery(q, cache)
	}
	return false
}

// probe is one more step as the paper has it.
func (p *Policy) probe(q *policy.Query, key cachetable.Key, cache policy.Cache) {
	answers, _ := p.Answers(key, cache)
	if len(answers) == 0 {
		return
	}
	question, checked := uic.Question(key), answers[0].Captured
	if c, _ := p.checks.Get(question); c != nil && c.muid == q.MUID {
		return
	} else if c != nil && c.began.After(checked) {
		checked = c.began
	}
	if !p.options.Update.MustCheck(q.Now.Sub(checked)) {
		return
	}
	p.checks.Put(question, &check{muid: q.MUID, began: q.Now})
	for _, a := range answers {
		if slices.ContainsFunc(a.Hits, func(h cachetable.Hit) bool { return !p.options.Prober.Online(providerOf(h).addr) }) {
			cache.Evict(a.Key)
		}
	}
}

func (p *Policy) checkByQuery(q *policy.Query, cache policy.Cache) (isCheck bool) {
	question, update := uic.Question(q.Key), p.options.Update
	c, _ := p.checks.Get(question)
	if c != nil && !c.confirmed && q.MUID != c.muid && !p.conclude(c, q.Now, cache) {
		p.checks.Remove(question)
		c = nil
	}
	if own, ok := cache.Find(q.Key); ok && len(own.Hits) > 0 && update.MustCheck(q.Now.Sub(own.Captured)) &&
		(c == nil || c.confirmed && update.MustCheck(q.Now.Sub(c.began))) {
		c = &check{key: own.Key.Clone(), muid: q.MUID, began: q.Now}
		p.checks.Put(question, c)
	}
	return c != nil && q.MUID == c.muid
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
