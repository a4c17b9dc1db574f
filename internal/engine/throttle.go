package engine

import (
	"bytes"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/gwproxy/gwproxy/gnutella"
)

// gtk-gnutella throttles repeats. It drops a query whose text it has lately had on the same link,
// whoever was searching, and the answer then lacks all that lies behind that servent. The gateway
// can see two signs of this. Either another search for the text has just crossed the gateway, and is
// spreading over the same links, or a leaf repeats a search on its link.

// leafRepeatTime is how long gtk-gnutella drops a leaf's repeats. For an ultrapeer's it is 5 to 10 s,
// which Rules.Settle stands for.
const leafRepeatTime = 1700 * time.Second

// recentTexts remembers the texts that have crossed the gateway. Each slot holds the last text that
// hashed to it, so a busy gateway forgets some early. A nil table remembers nothing.
type recentTexts [1 << 14]recentText

type recentText struct {
	check uint16 // more bits of the hash
	tag   uint16 // of the latest search
	// at is when that search last crossed, and before when the one before it did. Both are Unix
	// milliseconds, which may wrap.
	at, before uint32
}

// hashText returns two hashes for a query: one of its text, and one that is the same only for a
// repeat on the same link. They have no seed, so that replays never vary.
func hashText(l *Link, in *Arrival) (text, repeat uint64) {
	const flagBytes, oddMultiplier = 2, 0x9E3779B97F4A7C15
	payload := in.Frame.Payload()
	words, _, _ := bytes.Cut(payload[min(flagBytes, len(payload)):], []byte{0})
	text = xxhash.Sum64(words)
	header := uint64(l.id)<<1 | uint64(in.From)
	return text, (text ^ header) * oddMultiplier
}

func (r *recentTexts) slot(hash uint64) (slot *recentText, check uint16) {
	return &r[hash>>32%uint64(len(r))], uint16(hash >> 16)
}

// note remembers a query that crosses a link.
func (r *recentTexts) note(l *Link, in *Arrival) {
	if r == nil {
		return
	}
	text, repeat := hashText(l, in)
	r.add(text, in)
	if l.ends[in.From].Role == gnutella.RoleLeaf {
		r.add(repeat, in)
	}
}

func (r *recentTexts) add(hash uint64, in *Arrival) {
	const longAgo = 1 << 31
	slot, check := r.slot(hash)
	now, tag := uint32(in.At.UnixMilli()), tagOf(in.Frame.MUID())
	switch {
	case slot.check != check:
		slot.before = now - longAgo
	case slot.tag != tag:
		slot.before = slot.at
	}
	slot.check = check
	slot.tag = tag
	slot.at = now
}

// hasOther reports whether a search other than a query's own has been noted under a hash, within
// some time before the query.
func (r *recentTexts) hasOther(hash uint64, in *Arrival, within time.Duration) bool {
	slot, check := r.slot(hash)
	at := slot.at
	if slot.tag == tagOf(in.Frame.MUID()) {
		at = slot.before
	}
	age := time.Duration(uint32(in.At.UnixMilli())-at) * time.Millisecond
	return slot.check == check && age < within
}

// isLeafsRepeat reports whether a leaf has sent the same query on this link before, and so lately
// that gtk-gnutella would drop it.
func (q *query) isLeafsRepeat() bool {
	recent := q.engine.recentTexts
	if recent == nil || q.asker.Role != gnutella.RoleLeaf || q.engine.rules.Settle == 0 {
		return false
	}
	_, repeat := hashText(q.link, &q.in)
	return recent.hasOther(repeat, &q.in, leafRepeatTime)
}

// mayBeThrottled reports whether some servent might drop the query as a repeat, if it went out now.
func (q *query) mayBeThrottled() bool {
	recent := q.engine.recentTexts
	if recent == nil {
		return false
	}
	text, _ := hashText(q.link, &q.in)
	return recent.hasOther(text, &q.in, q.engine.rules.Settle) || q.isLeafsRepeat()
}
