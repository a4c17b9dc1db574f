package engine

import "time"

// Most queries draw no hit. That is an answer too, but it needs witnesses: queries that met it.

func empty(en *entry) bool { return len(en.Hits()) == 0 && !en.Spoiled() }

func (e *Engine) unconfirmed(en *entry) bool {
	return empty(en) && en.State.witnesses < e.witnessesNeeded()
}

// Silence proves little: servents quietly drop what they take for a repeat.
func (e *Engine) witnessesNeeded() uint8 {
	if e.rules.ConfirmSilence {
		return 2
	}
	return 1
}

// With hops 0 a person is waiting, and gtk-gnutella throttles a leaf's repeats.
func (e *Engine) mayMeetSilence(hops uint8) bool { return hops > 0 || !e.rules.ConfirmSilence }

func (c *lookup) AllowsSilence() bool { return c.shard.engine.mayMeetSilence(c.query.Hops) }

// doubtSilence has a silence that is asked about again stand or fall by the new query.
func (s *shard) doubtSilence(en *entry, le *lesson, now time.Time) {
	if e := s.engine; e.rules.Recall > 0 && e.settled(en, now) {
		if s.table.Renew(en, now); !le.served {
			en.State.witnesses = min(en.State.witnesses, e.witnessesNeeded()-1)
		}
	}
}

func (s *shard) countWitness(en *entry, le *lesson, now time.Time) {
	e := s.engine
	if le.seconded || le.served && le.against == nil { // a silence was inferred
		en.State.witnesses = max(en.State.witnesses, e.witnessesNeeded()-1)
	}
	if e.unconfirmed(en) && e.mayMeetSilence(le.hops) {
		en.State.witnesses++
		s.unsettle(en, now)
	}
}
