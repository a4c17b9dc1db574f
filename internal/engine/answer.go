package engine

import (
	"bytes"
	"math/bits"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/policy"
)

// An answering is the engine's last word on one query, once the policy has had its say. It
// holds copies, since pointers would move the caller's variables to the heap.
type answering struct {
	*lookup
	link     *Link
	in       Arrival
	question question
	cause    *entry // that the asker is relaying this query for, or nil
	frames   []byte // the caller's buffer, with the reply appended

	repeat  bool // a copy of the query has had the reply
	teaches bool // if it is forwarded
	lesson  lesson
}

// conclude turns the policy's action, and what it served, into an outcome and a reply.
func (a *answering) conclude(action policy.Action) Outcome {
	if action == policy.Withhold {
		return Withheld
	}
	a.teaches = action == policy.Learn
	if a.dropUnreachable() && len(a.served) == 0 {
		a.teaches = action != policy.Pass
	}
	if a.teaches && (a.guessed || len(a.served) == 0 && a.guessOtherHops()) && !a.in.SenderBusy {
		action = policy.Answered
	}
	if !a.servable() || a.ownIsSpoiled() {
		return a.joinOrMiss()
	}
	first := a.firstAnsweredOn()
	switch a.repeat = first != nil; {
	case action != policy.Answered && a.guessed:
		return Miss
	case action != policy.Answered:
		a.reply()
		return Miss
	case a.repeat && first.ends[a.in.From.Other()].ID == a.neighbor.ID:
		return Duplicate
	case a.in.SenderBusy && !a.repeat:
		return Unready
	}
	return a.serveOrCheck()
}

// serveOrCheck lets the reply stand for the neighbor's if it is trusted and no recheck is due.
func (a *answering) serveOrCheck() Outcome {
	e, j := a.shard.engine, a.believe()
	due := e.rules.Rechecks && j.standing != unfounded && e.due(j.entry, j.schedule, a.in.At)
	if j.standing == trusted && (!due || !a.canLearn()) {
		if a.save(j); a.repeat {
			return Duplicate
		}
		return CacheHit
	}
	if a.teaches = true; j.cell != noCell {
		a.lesson.comparison, a.lesson.against = comparison{cell: j.cell}, resultsOf(a.served)
	}
	if j.standing == unfounded || !e.rules.Rechecks || !a.canLearn() {
		a.makeWay(j)
		return a.joinOrMiss()
	}
	j.schedule.rechecked(due)
	a.lesson.served = true
	a.reply()
	return Rechecked
}

func (a *answering) canLearn() bool { return !a.in.Partial && a.link.listening() }

// firstAnsweredOn returns the link on which some of the reply has answered this MUID, or nil.
func (a *answering) firstAnsweredOn() *Link {
	for _, s := range a.served {
		if l := a.shard.engine.answeredOn(s.entry, a.query.MUID); l != nil {
			return l
		}
	}
	return nil
}

func (a *answering) isForeign(s served) bool { return s.entry.Key().Neighbor != a.neighbor.ID }

func (a *answering) isOwn(s served) bool { return s.entry.Key().Equal(a.question.key) }

// dropUnreachable takes out of the reply what a Push could not follow, and reports whether
// there was any.
func (a *answering) dropUnreachable() bool {
	e, before := a.shard.engine, len(a.served)
	if e.rules.RoutePush {
		a.served = slices.DeleteFunc(a.served, func(s served) bool {
			return a.isForeign(s) && !e.canPushFor(s.entry)
		})
	}
	return len(a.served) < before
}

// servable applies to the whole reply the rules that Find applies to each entry.
func (a *answering) servable() bool {
	bytes := 0
	for _, s := range a.served {
		for _, hit := range s.hits {
			bytes += len(hit.Payload)
		}
	}
	return len(a.served) > 0 && bytes <= a.shard.engine.rules.AnswerBytes && (bytes > 0 || a.AllowsSilence())
}

// ownIsSpoiled reports whether the neighbor is known to have an answer that cannot be kept.
// No other neighbor's can stand in for that.
func (a *answering) ownIsSpoiled() bool {
	if !a.guessed && !slices.ContainsFunc(a.served, a.isForeign) {
		return false
	}
	own := a.shard.table.Get(a.question.key, a.in.At)
	return own != nil && own.Spoiled()
}

// primary is the entry whose uses count towards a recheck.
func (a *answering) primary() *entry {
	if len(a.served) == 1 {
		return a.served[0].entry
	}
	return a.served[max(slices.IndexFunc(a.served, a.isOwn), 0)].entry
}

// A judgement is of the reply as it stands.
type judgement struct {
	standing standing
	cell     cell // noCell if it is not one for this asker
	entry    *entry
	schedule *schedule // of that entry
	risk     float32
}

// believe judges the policy's reply. If that is inferred and in doubt, the question's own
// entry takes its place.
func (a *answering) believe() judgement {
	j := a.judge()
	if j.standing == trusted || j.schedule == &j.entry.State.own {
		return j
	}
	if own := a.fit(a.shard.table.Get(a.question.key, a.in.At)); own != nil {
		a.reset()
		a.served = append(a.served, served{own, own.Hits()})
		return a.judge()
	}
	return j
}

func (a *answering) judge() (j judgement) {
	j.entry = a.primary()
	c, age := a.cell()
	if j.schedule = &j.entry.State.own; c.basis() >= inferredHits {
		j.schedule = &j.entry.State.inferred
	}
	for _, s := range a.served {
		if !a.isForeign(s) && !a.shard.covers(s.entry, &a.link.ends[a.in.From], a.served, a.in.At) {
			return j
		}
	}
	j.cell = c
	j.standing, j.risk = a.shard.engine.judge(c, age, j.schedule.risk, a.neighbor.peer)
	return j
}

// makeWay lets the question's own entry be learned afresh, if it has been turned down.
func (a *answering) makeWay(j judgement) {
	switch {
	case j.schedule != &j.entry.State.own || !a.canLearn():
	case j.cell == noCell:
		a.shard.table.Remove(j.entry)
	case !empty(j.entry):
		a.shard.table.Outlive(j.entry)
	}
}

// guessOtherHops makes the reply the latest answer to the same question at other hops. Hops
// are in the key since some servents go by them, but a neighbor may prove not to.
func (a *answering) guessOtherHops() (found bool) {
	e, key := a.shard.engine, a.question.key
	if e.rules.Recall == 0 || key.Hops == 0 || key.Hops > 15 || int(key.TTL) >= len(a.neighbor.hopsAsked) || a.query.Key.Edition != 0 {
		return false
	}
	asked := &a.neighbor.hopsAsked[key.TTL]
	*asked |= 1 << key.Hops
	var latest *entry
	for others := *asked &^ (1 << key.Hops); others != 0; others &= others - 1 {
		key.Hops = uint8(bits.TrailingZeros16(others))
		en := a.shard.table.Get(key, a.in.At)
		if en != nil && empty(en) && en.State.witnesses > 0 && e.settled(en, a.in.At) && e.ledger.trust.Load().mayGuess {
			a.lesson.seconded = true
		}
		if en = a.fit(en); en != nil && (latest == nil || en.State.asked > latest.State.asked) {
			latest = en
		}
	}
	if latest != nil {
		a.reset()
		a.served, a.guessed = append(a.served, served{latest, latest.Hits()}), true
	}
	return latest != nil
}

// cell places the reply in the evidence, by its oldest part.
func (a *answering) cell() (_ cell, age time.Duration) {
	if a.shard.tally == nil {
		return cellOf(ownHits, 0, 0), 0
	}
	b := ownSilence
	for _, s := range a.served {
		if age = max(age, ageOf(s.entry, a.in.At)); len(s.hits) > 0 {
			b = ownHits
		}
	}
	if a.guessed {
		b += guessedHits
	} else if len(a.served) > 1 || !a.isOwn(a.served[0]) {
		b += inferredHits
	}
	return cellOf(b, shapeOf(&a.question.key), age), age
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
		asker: a.asker(en), on: a.link, query: a.question.asked(a.in.Frame, &a.link.ends[a.in.From]),
		undecided: a.shard.engine.unconfirmed(en), partial: a.in.Partial,
	}
	if a.shard.join(en, who); who.undecided {
		a.shard.counters.Undecided++
	}
	a.save(j)
	return Joined
}

// save replies in place of the neighbor. What is saved going out is the query's own hits;
// coming in, the cost of relaying it.
func (a *answering) save(j judgement) {
	if j.schedule.risk = j.risk; a.shard.tally != nil {
		a.shard.tally.cells[j.cell].served++
	}
	start, saved := len(a.frames), uint64(a.served[0].entry.State.wanBytes)
	if a.reply(); a.in.From == Inside {
		saved = uint64(len(a.frames) - start)
	}
	if !a.repeat {
		a.shard.counters.WANBytesSaved += saved
	}
}

func (a *answering) asker(of *entry) asker {
	who := asker{muid: a.query.MUID, link: a.link.id, minSpeed: a.question.minSpeed, hops: a.query.Hops}
	if key := of.Key(); key.Neighbor.Inside == a.neighbor.ID.Inside && bytes.Equal(key.Text, a.query.Key.Text) {
		who.listens = a.in.At.Add(listensFor).UnixNano()
	}
	return who
}

func (a *answering) reply() {
	e, l, repeat := a.shard.engine, a.link, a.repeat
	// Only the neighbor's own results are any that the asker would have got from it.
	for _, s := range a.served {
		for i := 0; i < len(s.hits) && !a.isForeign(s); i++ {
			a.shard.countResults(resultCount(s.hits[i]))
		}
	}
	if a.in.SenderBusy || repeat && e.rules.RoutePush {
		return
	}
	if repeat {
		// All that a repeat can still be owed is its own neighbor's hits that need
		// Push, if the first copy went to another.
		a.served = slices.DeleteFunc(a.served, func(s served) bool {
			first := e.answeredOn(s.entry, a.query.MUID)
			return a.isForeign(s) || first == nil || first.ends[a.in.From.Other()].ID == a.neighbor.ID
		})
	}
	for _, s := range a.served {
		who := a.asker(s.entry)
		if e.answeredOn(s.entry, who.muid) != l { // it has joined, or the entry is served in parts
			notesOf(s.entry).remember(who)
		}
		// An answer relayed from this cache into the other mode's is no fresher.
		if a.cause != nil {
			a.cause.Backdate(s.entry.Captured())
		}
		for _, hit := range s.hits {
			if !repeat || needsPush(hit) {
				a.frames = l.appendHit(a.frames, hit, s.entry.Key().Neighbor, a.in.From, &who)
			}
		}
	}
	for _, s := range a.served {
		a.shard.chargeNotes(s.entry)
	}
}
