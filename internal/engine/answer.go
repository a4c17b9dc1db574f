package engine

import (
	"slices"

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
	defer a.shard.chargeNotes(j.entry)
	due := e.rules.Rechecks && j.standing != unfounded && e.due(j.entry, j.schedule(), a.in.At)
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
	j.schedule().rechecked(due)
	a.lesson.served = true
	a.reply()
	return Rechecked
}

func (a *answering) canLearn() bool { return !a.in.Partial && a.link.listening() }

func (a *answering) isForeign(s served) bool { return s.entry.Neighbor() != a.neighbor.ID }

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

// save replies in place of the neighbor. What is saved going out is the query's own hits;
// coming in, the cost of relaying it.
func (a *answering) save(j judgement) {
	if j.schedule().risk = j.risk; a.shard.tally != nil {
		a.shard.tally.cells[j.cell].served++
	}
	start, relays := len(a.frames), a.served[0].entry.State.relays
	saved := uint64(relays.bytes)
	if a.reply(); a.in.From == Inside {
		saved = uint64(len(a.frames) - start)
	}
	if a.repeat {
		return
	}
	if a.shard.counters.WANBytesSaved += saved; a.in.From == Outside {
		a.shard.counters.RelaysSpared += uint64(relays.price)
	}
}
