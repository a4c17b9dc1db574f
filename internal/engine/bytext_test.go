package engine

import (
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

// byText uses every part of the policy interface. It answers from any neighbor's
// entry with the same text, and otherwise routes to the neighbor of the highest
// degree. It keeps nothing for the text "secret", and "forget" evicts all.
type byText struct {
	answered []cachetable.Key
	linked   []*policy.Peer
}

func (p *byText) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	switch string(q.Key.Text) {
	case "secret":
		return policy.Pass
	case "unfounded":
		cache.Serve(policy.Answer{Key: q.Key, Hits: []cachetable.Hit{{Payload: []byte("made up")}}})
		return policy.Answered
	case "forget":
		for _, key := range slices.Clone(p.answered) {
			cache.Evict(key)
		}
		return policy.Pass
	}
	if i := slices.IndexFunc(p.answered, func(k cachetable.Key) bool { return slices.Equal(k.Text, q.Key.Text) }); i >= 0 {
		if answer, ok := cache.Find(p.answered[i]); ok {
			cache.Serve(answer)
			return policy.Answered
		}
	}
	if slices.ContainsFunc(p.linked, func(other *policy.Peer) bool { return other.Degree > q.Neighbor.Degree }) {
		return policy.Withhold
	}
	return policy.Learn
}

func (p *byText) Added(cachetable.Key) {}

func (p *byText) Heard(key cachetable.Key, _ cachetable.Hit) { p.answered = append(p.answered, key) }

func (p *byText) Removed(key cachetable.Key) { p.answered = slices.DeleteFunc(p.answered, key.Equal) }

func (p *byText) Linked(_, outside *policy.Peer) { p.linked = append(p.linked, outside) }

func (p *byText) Unlinked(_, outside *policy.Peer) {
	p.linked = slices.DeleteFunc(p.linked, func(other *policy.Peer) bool { return other == outside })
}

// inTurn holds a query for a second for each degree of its neighbor, and then drops it if the
// search has had a hit. It keeps the TTL of the text "far".
type inTurn struct{}

func (inTurn) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	if q.KeepTTL = string(q.Key.Text) == "far"; q.Answered {
		return policy.Withhold
	}
	if q.Wait = time.Duration(q.Neighbor.Degree)*time.Second - q.Held; q.Wait > 0 {
		return policy.Hold
	}
	return gateway.Policy{}.Decide(q, cache)
}
