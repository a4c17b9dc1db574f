package engine

import "unsafe"

// notes are what the engine keeps about an entry beyond its hits. They count against the
// cache's size.
type notes struct {
	results       results // of its hits
	earlier       results // what the hits to come are compared with
	askers        []asker // the latest that it has answered, the oldest first
	waiting       *waiting
	siblings      []uint64
	own, inferred schedule
	charged       int
}

func notesOf(en *entry) *notes {
	if en.State.notes == nil {
		en.State.notes = new(notes)
	}
	return en.State.notes
}

func (n *notes) resultSet() results {
	if n == nil {
		return nil
	}
	return n.results
}

func (n *notes) bytes() int {
	if n == nil {
		return 0
	}
	const word = 8
	bytes := int(unsafe.Sizeof(*n)) + word*(cap(n.results)+cap(n.earlier)+cap(n.siblings)) + cap(n.askers)*int(unsafe.Sizeof(asker{}))
	if n.waiting != nil {
		bytes += n.waiting.bytes
	}
	return bytes
}

// chargeNotes follows a change to them, and reports whether the entry is still there.
// Others may have had to give way.
func (s *shard) chargeNotes(en *entry) bool {
	if n := en.State.notes; n != nil {
		if change := n.bytes() - n.charged; change != 0 {
			n.charged += change
			s.table.Charge(en, change)
		}
	}
	return s.table.Holds(en)
}

// remains cuts an outlived entry's notes down to what its successor is compared with.
func remains(en *entry) (bytes int, worthKeeping bool) {
	had := en.State.notes.resultSet()
	if en.State.notes = nil; had != nil {
		en.State.notes = &notes{results: had}
	}
	wasSilent := empty(en) && en.State.witnesses > 0
	whole := en.State.asked != 0 && !en.Spoiled() && !en.State.outgrown
	return en.State.notes.bytes(), whole && (wasSilent || had != nil)
}
