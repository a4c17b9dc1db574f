// Package reach is the gateway policy, but it also answers from a broader entry of
// the same neighbor. Two things follow from an answer that was really given:
//
//   - A query with less TTL gets those of its hits that came from near enough.
//   - Where some keywords found nothing, more keywords find nothing either, unless the
//     further ones carry the query past a QRP table that stopped the first.
//
// Where such a rule only nearly applies, the answer is offered as a guess.
package reach

import (
	"bytes"
	"hash/maphash"
	"math/bits"
	"net/netip"
	"slices"
	"unicode"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/gateway"
)

const (
	// maxWords bounds the subsets of one query at 31, and the words that QRP spares at one.
	maxWords = 5
	// Servents ignore searches that have only short words, and drop punctuation, so the
	// silence of such a search proves nothing.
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

// Fork returns an empty policy.
//
// Deprecated: The engine never calls it.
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

// Decide tries the exact entry, then what is sure to follow from others, then a guess.
func (p *Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	if (gateway.Policy{}).Decide(q, cache) == policy.Answered {
		return policy.Answered
	}
	d := decision{Policy: p, query: q, cache: cache}
	switch {
	case d.serveNearer() || d.serveSilence():
		return policy.Answered
	case d.guessed:
		cache.Guess(d.guess)
	}
	return policy.Learn
}

type decision struct {
	*Policy
	query   *policy.Query
	cache   policy.Cache
	guess   policy.Answer // the latest
	guessed bool
}

// serveNearer cuts an answer down to the query's TTL. If nothing is left, that is only a
// guess at silence, since it rests on one query.
func (d *decision) serveNearer() bool {
	// An ultrapeer hands a query to its leaves even when the TTL is spent.
	far := func(h cachetable.Hit) bool { return h.Hops > d.query.Key.TTL }
	answer, ok := d.latest(d.slot(d.query.Key), func(a *policy.Answer) (applies, sure bool) {
		if len(a.Hits) == 0 || !bytes.Equal(a.Key.Text, d.query.Key.Text) {
			return false, false
		}
		a.Hits = slices.DeleteFunc(slices.Clone(a.Hits), far)
		return true, len(a.Hits) > 0
	})
	if ok {
		d.cache.Serve(answer)
	}
	return ok
}

// serveSilence looks for silences of subsets of the query's words. A word that is only the
// start of a file's is in no QRP table, and stops a short query but not a longer one. So for
// a longer one, each word must be absent from some silent subset, or be spared there too.
func (d *decision) serveSilence() bool {
	words := bytes.Fields(d.query.Key.Text)
	if len(words) > maxWords || !d.cache.AllowsSilence() {
		return false
	}
	var silences []silence
	base := d.scope(d.query.Key)
	for subset := uint(1); subset < 1<<len(words); subset++ {
		slot, telling := base, false
		for i, word := range words {
			if subset&(1<<i) != 0 {
				slot, telling = slot+maphash.Bytes(d.seed, word), telling || isTelling(word)
			}
		}
		if !telling {
			continue
		}
		answer, ok := d.latest(slot, func(a *policy.Answer) (applies, sure bool) { return len(a.Hits) == 0, true })
		switch {
		case !ok:
		case gnutella.QRPSpares(bits.OnesCount(subset)) == gnutella.QRPSpares(len(words)):
			silences = append(silences, silence{answer, 0})
		default:
			silences = append(silences, silence{answer, subset})
		}
	}
	slices.SortStableFunc(silences, func(a, b silence) int { return b.Captured.Compare(a.Captured) })
	unproven := ^uint(0)
	for i, s := range silences {
		if unproven &= s.unproven; unproven != 0 {
			continue
		}
		if s.unproven == 0 {
			silences, i = silences[i:], 0
		}
		for _, needed := range silences[:i+1] {
			d.cache.Serve(needed.Answer)
		}
		return true
	}
	return false
}

// A silence is that of some of a query's words. It proves nothing if one of the unproven
// ones is the word that a QRP table lacks.
type silence struct {
	policy.Answer
	unproven uint
}

func isTelling(word []byte) bool {
	return len(word) >= tellingWord && !bytes.ContainsFunc(word, func(c rune) bool { return !unicode.IsLetter(c) && !unicode.IsDigit(c) })
}

// latest returns the latest answer in a slot that is sure to hold for the query, and notes any
// that applies as a guess.
func (d *decision) latest(slot uint64, judge func(*policy.Answer) (applies, sure bool)) (best policy.Answer, found bool) {
	for _, key := range slices.Clone(d.entries[slot]) { // Find may expire one
		if key.TTL < d.query.Key.TTL {
			continue
		}
		answer, ok := d.cache.Find(key)
		if !ok {
			continue
		}
		applies, sure := judge(&answer)
		if applies && (!d.guessed || answer.Captured.After(d.guess.Captured)) {
			d.guess, d.guessed = answer, true
		}
		// Servents cut the TTL of a query that has come further.
		if applies && sure && key.Hops <= d.query.Key.Hops && (!found || answer.Captured.After(best.Captured)) {
			best, found = answer, true
		}
	}
	return best, found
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
