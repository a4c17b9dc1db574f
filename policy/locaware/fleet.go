package locaware

import (
	"fmt"
	"slices"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
)

const maxKeywords = 8 // that one answer is published under, or one query looks up

func keywordTopic(key cachetable.Key, word string) string {
	return fmt.Sprint("keyword ", key.Neighbor.Inside, " ", word)
}

// Publishes shares an answer under its question, and under the keywords that all the
// files of its first hit have. Only those can find that hit.
func (p *Policy) Publishes(key cachetable.Key, hits []cachetable.Hit) (topics []string, with []cachetable.Key) {
	topics, with = p.exact.Publishes(key, hits)
	var common []string
	first := true
	for name := range fileNames(hits[0]) {
		if words := Keywords(name); first {
			common, first = words, false
		} else {
			common = slices.DeleteFunc(common, func(word string) bool { return !slices.Contains(words, word) })
		}
	}
	for _, word := range common[:min(len(common), maxKeywords)] {
		topics = append(topics, keywordTopic(key, word))
	}
	return topics, with
}

// Wants asks by keyword only if another gateway's filter matches the query.
func (p *Policy) Wants(q *policy.Query) []string {
	topics, keywords := p.exact.Wants(q), p.keywordsOf(q)
	for _, f := range p.filters {
		if gnutella.KeywordsOnly(q.Key.Variant) && f.Matches(keywords) {
			for _, word := range keywords[:min(len(keywords), maxKeywords)] {
				topics = append(topics, keywordTopic(q.Key, word))
			}
			break
		}
	}
	return topics
}
