package engine

import (
	"math/bits"
	"slices"
	"time"
)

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
	inferred bool // the reply is not just that entry's own answer
	risk     float32
}

// schedule gives the entry notes, which the caller must charge.
func (j *judgement) schedule() *schedule {
	if j.inferred {
		return &notesOf(j.entry).inferred
	}
	return &notesOf(j.entry).own
}

// believe judges the policy's reply. If that is inferred and in doubt, the question's own
// entry takes its place.
func (a *answering) believe() judgement {
	j := a.judge()
	if j.standing == trusted || !j.inferred {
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
	j.inferred = c.basis() >= inferredHits
	for _, s := range a.served {
		if !a.isForeign(s) && !a.shard.covers(s.entry, &a.link.ends[a.in.From], a.served, a.in.At) {
			return j
		}
	}
	if j.cell = c; j.entry.State.notes != nil {
		j.risk = j.schedule().risk
	}
	j.standing, j.risk = a.shard.engine.judge(c, age, j.risk, a.neighbor.peer)
	return j
}

// makeWay lets the question's own entry be learned afresh, if it has been turned down.
func (a *answering) makeWay(j judgement) {
	switch {
	case j.inferred || !a.canLearn():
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
