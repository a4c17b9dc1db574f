package engine

import "time"

// Hits trickle in, so an answer is served only once none has come for a while.

func (e *Engine) settled(en *entry, now time.Time) bool {
	return e.rules.Settle == 0 || now.UnixNano()-en.State.active >= int64(e.rules.Settle)
}

// ready reports whether an entry is complete and, if silent, confirmed.
func (e *Engine) ready(en *entry, now time.Time) bool {
	return !en.Spoiled() && e.settled(en, now) && !e.unconfirmed(en)
}

// unsettle restarts an entry's wait.
func (s *shard) unsettle(en *entry, now time.Time) {
	if en.State.active = now.UnixNano(); s.engine.forgotten != nil && en.Key().Edition == 0 {
		s.offer(&s.outbox, en)
	}
}
