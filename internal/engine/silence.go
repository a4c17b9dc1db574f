package engine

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
