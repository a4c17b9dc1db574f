package dicas

import (
	"path"
	"slices"
	"strings"
	"unicode"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/policy"
	"github.com/gwproxy/gwproxy/policy/uic"
)

// Push-DiCAS puts the index of a peer's own file where queries for it will go. A gateway learns
// the inside servents' files from their hits, and files each under the words of its name. The
// fleet's store carries it to the gateway that hosts the group of those words.

const maxName = 256 // bytes

// pushedKey stands for all the files that have been pushed under a text.
func pushedKey(text []byte) cachetable.Key {
	return cachetable.Key{Text: text, Neighbor: cachetable.Neighbor{Inside: true}}
}

func isPushed(key cachetable.Key) bool { return key.TTL == 0 }

// Overhear keeps an inside servent's hit for one file of its own. A hit is never edited, so one
// with several would be a wrong answer under any of their names.
func (p *Policy) Overhear(from, _ *policy.Peer, hit gnutella.Hit, hops uint8) (text []byte) {
	if !p.options.Push || !from.ID.Inside || hops > 0 || hit.NeedsPush() {
		return nil
	}
	for file := range hit.Results {
		if text != nil || len(file.Name) > maxName {
			return nil
		}
		name := strings.TrimSuffix(string(file.Name), path.Ext(string(file.Name)))
		words := strings.FieldsFunc(name, func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
		text = gnutella.AppendFolded([]byte{}, []byte(strings.Join(words, " ")))
	}
	if len(text) == 0 {
		return nil
	}
	return text
}

func (p *Policy) findsPushed(q *policy.Query) bool {
	return p.options.Push && q.Asker.ID.Inside && p.hosts(Group(q.Key.Text, p.options.Groups)) && gnutella.KeywordsOnly(q.Key.Variant)
}

// servePushed reports whether another servent has pushed the file.
func (p *Policy) servePushed(q *policy.Query, cache policy.Cache) bool {
	if !p.findsPushed(q) {
		return false
	}
	key := pushedKey(q.Key.Text)
	p.update(q, key, cache)
	answers, _ := p.Answers(key, cache)
	if answers = slices.DeleteFunc(answers, func(a policy.Answer) bool { return a.Key.Neighbor == q.Asker.ID }); len(answers) > 0 {
		p.Serve(q, cache, answers)
	}
	return len(answers) > 0
}

// Publishes shares answers as [uic.Policy] does, and pushes the inside servents' files.
func (p *Policy) Publishes(key cachetable.Key, hits []cachetable.Hit) (topics []string, with []cachetable.Key) {
	if topics, with = p.Policy.Publishes(key, hits); isPushed(key) {
		topics = []string{policy.InsideTopic + uic.Question(key)}
	}
	return topics, with
}

// Wants also asks for the files that have been pushed to the hosted groups.
func (p *Policy) Wants(q *policy.Query) []string {
	topics := p.Policy.Wants(q)
	if p.findsPushed(q) {
		topics = append(topics, policy.InsideTopic+uic.Question(pushedKey(q.Key.Text)))
	}
	return topics
}
