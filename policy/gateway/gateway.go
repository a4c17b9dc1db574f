// Package gateway is the policy of the paper on forward and reverse query
// caching at the gateway (WCW 2004): a query is answered only with what the same
// neighbor returned for the same question at the same TTL.
package gateway

import "github.com/gwproxy/gwproxy/policy"

// Policy has no state and no options.
type Policy struct{}

// Decide answers an exact repeat, and learns everything else.
func (Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	answer, ok := cache.Find(q.Key)
	if !ok {
		return policy.Learn
	}
	cache.Serve(answer)
	return policy.Answered
}

// Fork returns the policy itself.
//
// Deprecated: The engine never calls it.
func (p Policy) Fork() policy.Policy { return p }
