package engine

import (
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
)

// Every change to an entry goes through here, so that the policy's index hears of it, and
// is charged to the entry.

// indexBytes is charged for each key and hit in the index of a policy that does not weigh them.
const indexBytes = 128

// add returns nil if there is no room.
func (s *shard) add(key *cachetable.Key, now time.Time) *entry {
	en := s.table.Add(*key, now)
	if en == nil || s.indexer == nil {
		return en
	}
	en.State.indexed = true
	s.engine.guard(func() { s.indexer.Added(en.Key()) })
	if !s.chargeIndex(en, nil) {
		return nil
	}
	return en
}

func (s *shard) store(en *entry, hit cachetable.Hit, found []Result) (stored bool) {
	if !s.table.Append(en, hit) {
		s.spoil(en) // as it is already, unless it has left
		return false
	}
	if rules := &s.engine.rules; s.tally != nil || rules.Join {
		n := notesOf(en)
		if n.results = n.results.with(found); !s.chargeNotes(en) {
			return false
		}
	}
	if s.indexer == nil {
		return true
	}
	own := &en.Hits()[len(en.Hits())-1]
	s.engine.guard(func() { s.indexer.Heard(en.Key(), *own) })
	return s.chargeIndex(en, own)
}

// chargeIndex reports whether the entry is still there.
func (s *shard) chargeIndex(en *entry, hit *cachetable.Hit) bool {
	bytes := indexBytes
	if s.weigher != nil {
		s.engine.guard(func() { bytes = max(s.weigher.Weigh(en.Key(), hit), 0) })
	}
	s.table.Charge(en, bytes)
	return s.table.Holds(en)
}

func (s *shard) spoil(en *entry) {
	s.unindex(en)
	s.release(en, s.dismiss(en))
	if s.table.Spoil(en); en.State.notes != nil {
		en.State.notes = &notes{earlier: en.State.notes.earlier}
		s.chargeNotes(en)
	}
}

func (s *shard) entryLeft(gone *entry, why cachetable.Reason) {
	s.counters.Left[why]++
	s.unindex(gone)
	s.release(gone, s.dismiss(gone))
}

func (s *shard) unindex(en *entry) {
	if en.State.indexed {
		en.State.indexed = false
		s.engine.guard(func() { s.indexer.Removed(en.Key()) })
	}
}
