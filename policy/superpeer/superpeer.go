// Package superpeer is the two-level semantic cache for super-peer networks: a
// super-peer caches pointers to files, and each weak peer ranks the super-peers
// that have served it.
//
// A gateway is the super-peer of the inside servents, and learns their files from
// their hits. Each servent's outside neighbors are ranked as its other super-peers.
package superpeer

import (
	"cmp"
	"hash/maphash"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/internal/links"
	"github.com/gwproxy/gwproxy/policy/internal/names"
	"github.com/gwproxy/gwproxy/policy/uic"
)

const (
	listSize = 10  // as in the paper
	maxName  = 256 // bytes of a hit's file names that are kept as its text
)

// DefaultTurn is how long a ranked neighbor has to answer.
const DefaultTurn = time.Second

type neighbor = cachetable.Neighbor

// Options configure the policy.
type Options struct {
	Size        int // of the file cache
	Replacement Replacement
	// Withhold follows the search protocol: a query stops at an inside servent's file, and
	// otherwise goes to the asker's neighbors in turn, until one answers.
	Withhold bool
	// Turn is how long each has. Zero is DefaultTurn.
	Turn time.Duration
	// ListSize is how many neighbors each servent ranks. Zero is the paper's ten.
	ListSize int
}

// Policy is a super-peer on a gateway. A "file" is a search text with its answers,
// or one hit of an inside servent.
type Policy struct {
	answers  *uic.Policy
	links    links.Map
	options  Options
	files    *FileCache[uint64]
	seed     maphash.Seed
	inside   names.Index[[]cachetable.Key]
	rankings map[cachetable.Neighbor]*Ranking[cachetable.Neighbor] // of the linked inside servents
}

// New returns a policy.
func New(o Options) *Policy {
	return &Policy{
		// The file cache decides what is served, so the index needs room to spare.
		answers: uic.New(2 * o.Size), options: o, files: NewFileCache[uint64](o.Size, o.Replacement),
		seed: maphash.MakeSeed(), rankings: map[cachetable.Neighbor]*Ranking[cachetable.Neighbor]{},
	}
}

var unranked = new(Ranking[neighbor])

// file is a hash, since a file outlives its entry and its text can be long.
func (p *Policy) file(key cachetable.Key) uint64 { return maphash.String(p.seed, uic.Question(key)) }

// Decide answers from the file cache, the asker's best neighbors first.
func (p *Policy) Decide(q *policy.Query, cache policy.Cache) policy.Action {
	cached := p.files.Use(p.file(q.Key))
	if !cached {
		p.answers.Evict(q.Key, cache) // it has given way
	}
	answers, complete := p.answers.Answers(q.Key, cache)
	if !complete {
		answers = nil
	} else if own, ok := cache.Find(q.Key); ok && len(answers) == 0 { // silence, or what the index has let go
		if cached || len(own.Hits) == 0 {
			answers = append(answers, own)
		} else {
			cache.Evict(q.Key)
		}
	}
	ranking := cmp.Or(p.rankings[q.Asker.ID], unranked)
	slices.SortStableFunc(answers, func(a, b policy.Answer) int {
		return cmp.Compare(ranking.Priority(b.Key.Neighbor), ranking.Priority(a.Key.Neighbor))
	})
	local := p.insideFiles(q, cache)
	if len(local)+len(answers) > 0 {
		p.answers.Serve(q, cache, append(local, answers...))
	}
	switch {
	case len(answers) > 0, p.options.Withhold && len(local) > 0:
		return policy.Answered
	case p.options.Withhold && q.Asker.ID.Inside:
		return p.search(q, cache, ranking)
	}
	return policy.Learn
}

// insideFiles returns the other inside servents' hits for a plain keyword search.
func (p *Policy) insideFiles(q *policy.Query, cache policy.Cache) (answers []policy.Answer) {
	if !q.Asker.ID.Inside || p.inside.Len() == 0 || !gnutella.KeywordsOnly(q.Key.Variant) {
		return nil
	}
	matcher := names.Matcher{Search: names.Keywords(string(q.Key.Text))}
	for _, item := range p.inside.Match(matcher.Search) {
		for _, key := range slices.Clone(item.Value) {
			if matcher.Skip(); matcher.Spent() {
				return answers
			}
			answer, ok := cache.Find(key)
			if ok && key.Neighbor != q.Asker.ID && len(answers) < listSize && matcher.AllMatch(answer.Hits[0].Payload) && p.files.Use(p.file(key)) {
				answers = append(answers, answer)
			}
		}
	}
	return answers
}

// Overhear ranks an outside neighbor that answers, and is the insert protocol for
// an inside servent's own files.
func (p *Policy) Overhear(from, to *policy.Peer, hit gnutella.Hit, hops uint8) (text []byte) {
	if ranking := p.rankings[to.ID]; ranking != nil {
		ranking.Credit(from.ID, cmp.Or(p.options.ListSize, listSize))
	}
	if !from.ID.Inside || hops > 0 || hit.NeedsPush() {
		return nil
	}
	for file := range hit.Results {
		if text = append(append(text, file.Name[:min(len(file.Name), maxName)]...), ' '); len(text) > maxName {
			break
		}
	}
	return gnutella.AppendFolded(nil, text[:min(len(text), maxName)])
}

// Publishes opens the file cache to the other super-peers.
func (p *Policy) Publishes(key cachetable.Key, hits []cachetable.Hit) (topics []string, with []cachetable.Key) {
	if overheard(key) { // which is found by its words, and so under no topic
		return nil, nil
	}
	return p.answers.Publishes(key, hits)
}

// Wants is the search among super-peers. What it finds enters this file cache too.
func (p *Policy) Wants(q *policy.Query) []string { return p.answers.Wants(q) }

func overheard(key cachetable.Key) bool { return key.TTL == 0 }

// Added does nothing: an entry counts from its first hit.
func (*Policy) Added(cachetable.Key) {}

// Heard puts an entry in the file cache.
func (p *Policy) Heard(key cachetable.Key, hit cachetable.Hit) {
	if file := p.file(key); !p.files.Has(file) {
		p.files.Insert(file)
	}
	if !overheard(key) {
		p.answers.Heard(key, hit)
		return
	}
	item := p.inside.Get(string(key.Text))
	if item == nil {
		item = p.inside.Add(string(key.Text))
	}
	item.Value = append(item.Value, key)
}

// Weigh charges an overheard hit as if no other had its name.
func (p *Policy) Weigh(key cachetable.Key, hit *cachetable.Hit) int {
	const keyBytes = 160
	if hit != nil && overheard(key) {
		return keyBytes + names.Weigh(string(key.Text))
	}
	return p.answers.Weigh(key, hit)
}

// Standing is the file cache.
func (p *Policy) Standing() int {
	const fileBytes = 80
	return fileBytes * len(p.files.items)
}

// Removed forgets an entry. Its file keeps its priority until it gives way.
func (p *Policy) Removed(key cachetable.Key) {
	p.answers.Removed(key)
	if item := p.inside.Get(string(key.Text)); item != nil && overheard(key) {
		if item.Value = slices.DeleteFunc(item.Value, key.Equal); len(item.Value) == 0 {
			p.inside.Remove(item)
		}
	}
}

// Linked starts a servent's ranking.
func (p *Policy) Linked(inside, outside *policy.Peer) {
	p.links.Linked(inside, outside)
	p.rankings[inside.ID] = cmp.Or(p.rankings[inside.ID], &Ranking[cachetable.Neighbor]{})
}

// Unlinked takes a neighbor that has left out of the ranking, or queries would wait for its turn.
func (p *Policy) Unlinked(inside, outside *policy.Peer) {
	p.links.Unlinked(inside, outside)
	left := p.links.Neighbors(inside)
	if len(left) == 0 {
		delete(p.rankings, inside.ID)
	} else if !slices.ContainsFunc(left, func(peer *policy.Peer) bool { return peer.ID == outside.ID }) {
		p.rankings[inside.ID].remove(outside.ID)
	}
}
