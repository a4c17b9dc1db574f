// Package uic is uniform index caching, the baseline of the DiCAS paper: every
// passing answer is cached by its query's text, in one index for all links.
//
// It answers more queries than the gateway policy, since neither neighbor nor TTL
// has to match. For the same reason its answers can lack results.
package uic

import (
	"encoding/binary"
	"hash/maphash"
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

// These bound what one answer is put together from.
const entriesEach, hitsEach = 32, 8192

// Policy is also the part that other cross-link policies build on.
type Policy struct {
	index *Index[string, cachetable.Key]
	grew  int // the index, by the latest hit
	seed  maphash.Seed
	asked string // the latest question, which a query's copies ask again
}

// New returns a policy that indexes at most size search texts.
func New(size int) *Policy {
	return &Policy{index: NewIndex[string, cachetable.Key](size, entriesEach), seed: maphash.MakeSeed()}
}

// Question names what a key asks, whoever is asked: its text, what else shapes the
// answer, and the side of the gateway that answers.
func Question(key cachetable.Key) string { return string(appendQuestion(nil, &key)) }

func appendQuestion(dst []byte, key *cachetable.Key) []byte {
	side := byte(0)
	if key.Neighbor.Inside {
		side = 1
	}
	dst = binary.AppendUvarint(append(dst, side, key.Edition), uint64(len(key.Variant)))
	return append(append(dst, key.Variant...), key.Text...)
}

// question is [Question], and makes no new string for a repeat.
func (p *Policy) question(key *cachetable.Key) string {
	var room [64]byte
	if name := appendQuestion(room[:0], key); string(name) != p.asked {
		p.asked = string(name)
	}
	return p.asked
}

// Decide answers from all that any neighbor has returned for the same text.
func (p *Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	answers, complete := p.Answers(q.Key, cache)
	switch {
	case !complete:
		return policy.Learn
	case len(answers) == 0:
		return gateway.Policy{}.Decide(q, cache) // silence holds only for its own neighbor
	}
	p.Serve(q, cache, answers)
	return policy.Answered
}

// Answers returns the indexed answers to a key's question. complete is false while
// one of them is not fit to serve, or if they hold too many hits to be served at all.
func (p *Policy) Answers(key cachetable.Key, cache policy.Cache) (answers []policy.Answer, complete bool) {
	question, hits := p.question(&key), 0
	all := p.index.Lookup(question)
	if len(all) == 0 {
		return nil, true
	}
	for _, indexed := range slices.Clone(all) { // Find may expire one
		if answer, ok := cache.Find(indexed); ok {
			if hits += len(answer.Hits); hits > hitsEach {
				return nil, false
			}
			answers = append(answers, answer)
		}
	}
	return answers, len(answers) == len(p.index.Lookup(question))
}

// Serve serves the answers in their order, and a hit that several hold only once:
// from the query's own neighbor if that has it, so that it keeps its hops.
func (p *Policy) Serve(q *policy.Query, cache policy.Cache, answers []policy.Answer) {
	if len(answers) == 1 {
		cache.Serve(answers[0])
		return
	}
	owner := map[uint64]int{}
	for i, answer := range answers {
		for _, hit := range answer.Hits {
			sum := maphash.Bytes(p.seed, hit.Payload)
			if first, held := owner[sum]; !held || answers[first].Key.Neighbor != q.Key.Neighbor && answer.Key.Neighbor == q.Key.Neighbor {
				owner[sum] = i
			}
		}
	}
	for i, answer := range answers {
		answer.Hits = slices.DeleteFunc(slices.Clone(answer.Hits), func(hit cachetable.Hit) bool {
			return owner[maphash.Bytes(p.seed, hit.Payload)] != i
		})
		cache.Serve(answer)
	}
}

// Evict removes every indexed answer to a key's question.
func (p *Policy) Evict(key cachetable.Key, cache policy.Cache) {
	for _, indexed := range slices.Clone(p.index.Lookup(p.question(&key))) {
		cache.Evict(indexed)
	}
}

// Publishes shares all the answers to a question under that question.
func (p *Policy) Publishes(key cachetable.Key, _ []cachetable.Hit) (topics []string, with []cachetable.Key) {
	return []string{Question(key)}, slices.Clone(p.index.Lookup(Question(key)))
}

// Wants asks the fleet the same question.
func (*Policy) Wants(q *policy.Query) []string { return []string{Question(q.Key)} }

// Added does nothing: an entry is indexed at its first hit.
func (*Policy) Added(cachetable.Key) {}

// Heard indexes an entry.
func (p *Policy) Heard(key cachetable.Key, _ cachetable.Hit) {
	const entryBytes = 352
	p.grew = 0
	if question := Question(key); !slices.ContainsFunc(p.index.Lookup(question), key.Equal) {
		p.index.Add(question, key)
		p.grew = entryBytes + len(question)
	}
}

// Weigh charges an entry for its first hit.
func (p *Policy) Weigh(_ cachetable.Key, hit *cachetable.Hit) int {
	if hit == nil {
		return 0
	}
	return p.grew
}

// Standing is nothing: the index holds only what is cached.
func (*Policy) Standing() int { return 0 }

// Removed forgets an entry.
func (p *Policy) Removed(key cachetable.Key) { p.index.Remove(Question(key), key.Equal) }
