package superpeer

import (
	"cmp"
	"time"

	"github.com/gwproxy/gwproxy/policy"
)

// search is the paper's search protocol, for one copy of a query that the file cache cannot
// answer. The asker's ranked neighbors get theirs one after another, the best first, and then all
// the others together. Once the asker has a hit, the copies that are left go nowhere.
func (p *Policy) search(q *policy.Query, cache policy.Cache, ranking *Ranking[neighbor]) policy.Action {
	if q.Answered {
		return policy.Withhold
	}
	ahead := 0
	ranking.Find(func(n neighbor) bool {
		if n != q.Neighbor.ID && !cache.CameFrom(n) {
			ahead++
		}
		return n == q.Neighbor.ID
	})
	if q.Wait = time.Duration(ahead)*cmp.Or(p.options.Turn, DefaultTurn) - q.Held; q.Wait > 0 {
		return policy.Hold
	}
	return policy.Learn
}

// Ranking returns a linked inside servent's, or nil. It is the policy's own, and only to be read.
func (p *Policy) Ranking(servent neighbor) *Ranking[neighbor] { return p.rankings[servent] }
