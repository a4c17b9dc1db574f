// Package reach is the gateway policy, but it also answers from a broader entry of
// the same neighbor. Two things follow from an answer that was really given:
//
//   - A query with less TTL gets those of its hits that came from near enough.
//   - Where some keywords found nothing, more keywords find nothing either.
package reach

import (
	"bytes"
	"hash/maphash"
	"net/netip"
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

const (
	// maxWords bounds the subsets of one query: 63.
	maxWords = 6
	// Servents ignore searches that have only short words, so the silence of such a
	// search proves nothing.
	tellingWord = 4
	maxEach     = 32 // entries indexed for one set of words
)

// Policy indexes each entry by its neighbor and its set of words.
type Policy struct {
	seed    maphash.Seed
	entries map[uint64][]cachetable.Key
}

// New returns a policy.
func New() *Policy { return &Policy{seed: maphash.MakeSeed(), entries: map[uint64][]cachetable.Key{}} }

// Fork makes the policy [policy.Local].
func (*Policy) Fork() policy.Policy { return New() }

// scope is what must be equal for one entry to speak for another.
type scope struct {
	neighbor cachetable.Neighbor
	asker    netip.AddrPort
	role     gnutella.Role
	variant  uint64
}

func (p *Policy) scope(key cachetable.Key) uint64 {
	return maphash.Comparable(p.seed, scope{key.Neighbor, key.Asker, key.Role, maphash.Bytes(p.seed, key.Variant)})
}

// slot is a sum over the words, so that their order does not matter.
func (p *Policy) slot(key cachetable.Key) uint64 {
	sum := p.scope(key)
	for word := range bytes.FieldsSeq(key.Text) {
		sum += maphash.Bytes(p.seed, word)
	}
	return sum
}

// Decide tries the exact entry, then the same text with more TTL, then silence.
func (p *Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	if (gateway.Policy{}).Decide(q, cache) == policy.Answered {
		return policy.Answered
	}
	sameText := func(key cachetable.Key, _ bool) bool { return bytes.Equal(key.Text, q.Key.Text) }
	if p.serveBroader(p.slot(q.Key), q, cache, sameText) {
		return policy.Answered
	}

	words := bytes.Fields(q.Key.Text)
	if len(words) > maxWords {
		return policy.Learn
	}
	base := p.scope(q.Key)
	for subset := 1; subset < 1<<len(words); subset++ {
		slot, telling := base, false
		for i, word := range words {
			if subset&(1<<i) != 0 {
				slot, telling = slot+maphash.Bytes(p.seed, word), telling || len(word) >= tellingWord
			}
		}
		if telling && p.serveBroader(slot, q, cache, func(_ cachetable.Key, silent bool) bool { return silent }) {
			return policy.Answered
		}
	}
	return policy.Learn
}

// serveBroader serves the first entry in a slot that reaches as far as the query
// and that, once cut down to the query's TTL, is wanted.
func (p *Policy) serveBroader(slot uint64, q *policy.Query, cache policy.Cache, wanted func(key cachetable.Key, silent bool) bool) bool {
	for _, key := range slices.Clone(p.entries[slot]) { // Find may expire one
		// Servents cut the TTL of a query that has come further.
		if key.TTL < q.Key.TTL || key.Hops > q.Key.Hops {
			continue
		}
		answer, ok := cache.Find(key)
		// A hit's hops are one less than the TTL that it takes to reach its provider.
		tooFar := func(h cachetable.Hit) bool { return h.Hops >= q.Key.TTL }
		silent := !slices.ContainsFunc(answer.Hits, func(h cachetable.Hit) bool { return !tooFar(h) })
		if ok && wanted(answer.Key, silent) && (!silent || cache.AllowsSilence()) {
			answer.Hits = slices.DeleteFunc(slices.Clone(answer.Hits), tooFar)
			cache.Serve(answer)
			return true
		}
	}
	return false
}

// Added indexes an entry.
func (p *Policy) Added(key cachetable.Key) {
	if slot := p.slot(key); len(p.entries[slot]) < maxEach {
		p.entries[slot] = append(p.entries[slot], key)
	}
}

// Heard does nothing: hits are read from the entry.
func (*Policy) Heard(cachetable.Key, cachetable.Hit) {}

// Weigh charges each entry for its key.
func (*Policy) Weigh(_ cachetable.Key, hit *cachetable.Hit) int {
	const entryBytes = 192
	if hit != nil {
		return 0
	}
	return entryBytes
}

// Standing is nothing: the index holds only what is cached.
func (*Policy) Standing() int { return 0 }

// Removed forgets an entry.
func (p *Policy) Removed(key cachetable.Key) {
	slot := p.slot(key)
	if p.entries[slot] = slices.DeleteFunc(p.entries[slot], key.Equal); len(p.entries[slot]) == 0 {
		delete(p.entries, slot)
	}
}
