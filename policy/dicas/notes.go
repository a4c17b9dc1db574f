package dicas

import "github.com/hashicorp/golang-lru/v2/simplelru"

// noteBytes is what a note costs beyond the text that it holds.
const noteBytes = 384

// notes hold a check for each of some questions, within a number of bytes, since a
// question can be long. The least recently used give way.
type notes struct {
	*simplelru.LRU[string, *check]
	bytes, limit int
}

func newNotes(questions int) *notes {
	n := &notes{limit: max(questions, 64) * noteBytes / 2}
	n.LRU, _ = simplelru.NewLRU(max(questions, 1), func(question string, _ *check) { n.bytes -= weighNote(question) })
	return n
}

func weighNote(question string) int { return noteBytes + 2*len(question) }

func (n *notes) put(question string, c *check) {
	n.Remove(question)
	n.Add(question, c)
	for n.bytes += weighNote(question); n.bytes > n.limit; {
		n.RemoveOldest()
	}
}
