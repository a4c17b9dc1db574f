package engine

import (
	"bytes"
	"slices"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/base/shares"
)

// A repeat of a question whose answer is still coming joins it: it gets the hits so far, and
// the rest as they come. Its query is kept until the answer settles, and goes out after all
// if by then it has not had a whole answer that it could have been served.

const maxJoiners = 64 // of one entry; further repeats are forwarded

type joiner struct {
	asker
	on        *Link
	query     gnutella.Frame // as it would have been forwarded
	missed    bool           // a hit could not be sent to it
	undecided bool           // it may yet go out as a witness, so it is not counted as a cache hit
	partial   bool           // as in [Arrival]
}

// waiting is an entry's joiners.
type waiting struct {
	entry   cachetable.Ref
	joiners []joiner
	bytes   int
	due     shares.Share[*waiting]
}

// A release is joiners whose queries are to go out, and what they have had.
type release struct {
	key     cachetable.Key
	joiners []joiner
	had     results
}

// joinable returns a question's entry if its answer is pending, and there is room to wait.
func (c *lookup) joinable(l *Link, in *Arrival) *entry {
	e := c.shard.engine
	if !e.rules.Join || l.courier == nil || !l.listening() || in.SenderBusy {
		return nil
	}
	en := c.shard.table.Get(c.query.Key, in.At)
	switch {
	case en == nil || en.Spoiled() || en.State.outgrown || e.settled(en, in.At) || en.Outdated():
		return nil
	case empty(en) && !c.AllowsSilence(): // nobody is made to wait for what may be nothing
		return nil
	case en.State.notes != nil && en.State.notes.waiting != nil && len(en.State.notes.waiting.joiners) == maxJoiners:
		return nil
	}
	return en
}

func (a *answering) joinOrMiss() Outcome {
	var en *entry
	if a.teaches {
		en = a.joinable(a.link, &a.in)
	}
	if en == nil {
		return Miss
	}
	a.reset()
	if a.served = append(a.served, served{en, en.Hits()}); a.firstAnsweredOn() != nil {
		return Duplicate
	}
	j := a.judge()
	if j.standing != trusted {
		return Miss
	}
	a.repeat = false
	who := joiner{
		asker: a.asker(en), on: a.link, query: a.question.asked(a.in.Frame, a.query.OnwardTTL()),
		undecided: a.shard.engine.unconfirmed(en), partial: a.in.Partial,
	}
	if a.shard.join(en, who); who.undecided {
		a.shard.counters.Undecided++
	}
	a.save(j)
	return Joined
}

func (s *shard) join(en *entry, j joiner) {
	n := notesOf(en)
	if n.waiting == nil {
		n.waiting = &waiting{entry: en.Ref(), bytes: int(unsafe.Sizeof(waiting{}))}
		n.waiting.due.Holder = n.waiting
		s.awaitSettling(en)
	}
	j.query = bytes.Clone(j.query)
	n.waiting.joiners = append(n.waiting.joiners, j)
	n.waiting.bytes += 2*int(unsafe.Sizeof(j)) + cap(j.query)
}

func (s *shard) decided(j *joiner) {
	if j.undecided {
		j.undecided = false
		s.counters.Undecided--
	}
}

func (s *shard) awaitSettling(en *entry) {
	s.waiting.Set(&en.State.notes.waiting.due, -(en.State.active + int64(s.engine.rules.Settle)))
}

// dismiss takes an entry's joiners from it.
func (s *shard) dismiss(en *entry) (joiners []joiner) {
	if n := en.State.notes; n != nil && n.waiting != nil {
		s.waiting.Remove(&n.waiting.due)
		joiners, n.waiting = n.waiting.joiners, nil
	}
	return joiners
}

// release has some joiners' queries go out at the next [Engine.Advance]. It does not use the
// table, so it can be called as an entry leaves.
func (s *shard) release(en *entry, joiners []joiner) {
	if len(joiners) > 0 {
		s.released = append(s.released, release{en.Key().Clone(), joiners, slices.Clone(en.State.notes.resultSet())})
	}
}

func (l *Link) hurryJoiners(now time.Time) {
	for _, s := range []*shard{l.home, l.second} {
		if s != nil && !l.engine.callerTidies {
			s.inSlices(func() bool { return s.seeToJoiners(now) })
		}
	}
	l.engine.keepBudget(now)
}

// seeToJoiners does a slice of what is due, and reports whether there is more.
func (s *shard) seeToJoiners(now time.Time) (more bool) {
	for work := 0; work < cachetable.SliceWork; work++ {
		if len(s.released) > 0 {
			r := s.released[0]
			s.released[0], s.released = release{}, s.released[1:]
			work += len(r.joiners)
			s.sendAfterAll(r, now)
			continue
		}
		w, due, ok := s.waiting.Largest()
		if !ok || -due > now.UnixNano() {
			return false
		}
		work += len(w.joiners)
		if en := s.table.Resolve(w.entry, now); en != nil { // or else it has just released them
			s.endWait(en, now)
		}
	}
	return true
}

func (s *shard) endWait(en *entry, now time.Time) {
	e := s.engine
	if !e.settled(en, now) {
		s.awaitSettling(en)
		return
	}
	joiners, key := s.dismiss(en), en.Key()
	if e.unconfirmed(en) {
		// One goes out as the next witness, and the others wait for that.
		for len(joiners) > 0 && s.table.Holds(en) && e.unconfirmed(en) {
			s.sendAfterAll(release{key: key, joiners: joiners[:1]}, now)
			joiners = joiners[1:]
		}
		if !s.table.Holds(en) {
			s.release(en, joiners)
			return
		}
		for _, j := range joiners {
			s.join(en, j)
		}
		s.chargeNotes(en)
		return
	}
	var shortChanged []joiner
	for _, j := range joiners {
		switch n := en.State.notes; {
		case j.missed:
			s.released = append(s.released, release{key: key.Clone(), joiners: []joiner{j}})
		case en.State.outgrown || !s.covers(en, &j.on.ends[sideOf(key.Neighbor).Other()], nil, now):
			shortChanged = append(shortChanged, j)
		default:
			s.decided(&j)
			if len(n.askers) >= rememberedAskers+maxJoiners {
				n.askers = slices.Delete(n.askers, 0, 1)
			}
			n.askers = append(n.askers, j.asker)
		}
	}
	s.release(en, shortChanged)
	s.chargeNotes(en)
}

func (s *shard) sendAfterAll(r release, now time.Time) {
	to := sideOf(r.key.Neighbor)
	for _, j := range r.joiners {
		l, neighbor := j.on, &j.on.ends[to]
		if j.undecided {
			s.counters.JoinedInVain++
		}
		s.counters.Released++
		if s.counters.Queries.To[to]++; to == Outside {
			s.counters.WANBytesSaved -= uint64(len(j.query))
		}
		if s.misses.Get(neighbor.missKey(j.muid), now) != nil || !l.courier(to, j.query) {
			continue
		}
		var m miss
		if l.listening() && !j.partial {
			m = s.learn(lesson{key: r.key, neighbor: neighbor, muid: j.muid, hops: j.hops, comparison: comparison{served: r.had != nil}, against: r.had}, now)
		}
		m.minSpeed = j.minSpeed
		l.send(neighbor, j.query, m, now)
	}
}
