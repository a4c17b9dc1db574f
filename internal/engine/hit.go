package engine

import (
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine/recall"
	"github.com/gwproxy/gwproxy/internal/engine/searches"
)

// A hit is a QueryHit in a cached direction, while the engine decides about it.
type hit struct {
	engine   *Engine
	link     *Link
	neighbor *end // that has sent it
	to       Side // of the asker
	in       *Arrival
	// record is the miss table's for the query that has drawn the hit.
	record *inflightQuery
	// search and copy are nil if they are not remembered.
	search *searches.Search
	copy   *searches.Copy
}

// handleHit is the way of a hit through the engine. It reports whether the hit goes on.
func (l *Link) handleHit(in *Arrival) (isForwarded bool) {
	e, from, to := l.engine, &l.ends[in.From], in.From.Other()
	isCached := e.mode.Caches(to)
	if isCached || e.eavesdropper != nil {
		from.results = in.Read(from.results)
	}

	e.mu.Lock()
	defer l.unlock()
	e.counters.Hits.From[in.From]++
	if in.From == Outside {
		l.chargeWAN(in)
	}
	if e.eavesdropper != nil && in.hit == replayable {
		l.overhear(in)
	}
	if isCached {
		h := hit{engine: e, link: l, neighbor: from, to: to, in: in}
		if !h.decide() {
			return false
		}
	}
	e.counters.Hits.To[to]++
	return true
}

// decide records a hit, and reports whether its asker is to get it.
func (h *hit) decide() (isForwarded bool) {
	h.findQuery()
	isStored := false
	if h.record != nil {
		h.formSet()
		h.compare()
		isStored = h.store()
		if h.in.hit != malformed && !fastEnough(h.in.Frame.Payload(), h.record.minSpeed) {
			return false
		}
	}
	if h.search != nil {
		wasAskedFor := h.record != nil && !h.record.isSender
		if wasAskedFor && h.link.hasHadAll(h.search, h.to, h.in.results) {
			return false
		}
		// Hits that nobody could be served do not count towards the recall, or spam would raise it.
		counted := h.link.recordDelivered(h.search, h.to, h.in.results, isStored, h.in.At)
		if h.copy != nil {
			h.copy.Counted += uint32(counted)
		}
	}
	h.engine.counters.Results += uint64(len(h.in.results))
	return true
}

// findQuery finds the hit's search, and the query that drew the hit on this link.
func (h *hit) findQuery() {
	e := h.engine
	h.search = e.searches.Find(h.in.Frame.MUID(), h.in.At)
	if h.search != nil {
		h.copy = h.search.CopyOn(h.link.id, uint8(h.to))
	}
	h.record = h.link.inflightAt(h.in.From, h.in)
	if h.record != nil && h.record.link != h.link.id {
		// The neighbor had this MUID by another link first, and answers there.
		e.abortPendingFill(h.record, h.in.At)
		h.record = nil
	}
}

// formSet gives the entries of the hit's search an answer set, at each neighbor's first hit.
func (h *hit) formSet() {
	e, muid := h.engine, h.in.Frame.MUID()
	if h.copy != nil && h.copy.DrewHit || h.neighbor.peer.Unstable(h.in.At) {
		return
	}
	if h.copy != nil {
		h.copy.DrewHit = true
		h.vote()
		copies := h.search.Copies()
		for i := range copies {
			c := &copies[i]
			isPartOfAnswer := c == h.copy || e.rules.WholeSearches && Side(c.From) == h.to
			if c.Rechecks != 0 && isPartOfAnswer {
				h.replaceRechecked(c)
			}
		}
	}
	switch {
	case !e.rules.WholeSearches:
		alone := [1]searches.Copy{{Fills: h.record.entry, From: uint8(h.to)}}
		pass := new(searches.Pass)
		if h.search != nil {
			pass.Schedule = h.search.Passes[h.to].Schedule
		}
		e.gatherSet(muid, alone[:], h.to, pass, h.in.At)
	case h.copy != nil:
		e.gatherSet(muid, h.search.Copies(), h.to, &h.search.Passes[h.to], h.in.At)
	}
}

// comparison returns the one that the hit belongs to. The hit's copy must be remembered.
func (h *hit) comparison() *recall.Comparison {
	if h.copy.Comparison.Bucket != recall.NoBucket {
		return &h.copy.Comparison
	}
	return &h.search.Passes[h.to].Comparison
}

// countMissing returns how many of the hit's results the cache lacked, and has not been told of.
func (h *hit) countMissing() (missing int) {
	expected, delivered := searches.Expected(uint8(h.to)), h.link.deliveredTo(h.search, h.to)
	for _, r := range h.in.results {
		if !h.search.Has(expected, r) && !h.search.Has(delivered, r) {
			missing++
		}
	}
	return missing
}

// vote tells the neighbor's record whether its first hit for a query was all new.
func (h *hit) vote() {
	if len(h.in.results) == 0 || !h.engine.rules.has(Distrust) {
		return
	}
	p := h.neighbor.peer
	isAllNew := h.countMissing() == len(h.in.results)
	becameUnstable := p.Vote(h.comparison().Bucket, isAllNew, h.in.At)
	if !becameUnstable {
		return
	}
	for origin, c := range h.engine.controllers {
		c.Delivered(-p.counted[origin])
	}
	p.counted = [2]int{}
	h.link.purge(h.neighbor, h.engine.table.Disown)
}

// compare counts the results that the cache would have lacked.
func (h *hit) compare() {
	e := h.engine
	if h.copy == nil || !e.rules.checksItself() || h.record.entry == (cachetable.Ref{}) || h.neighbor.peer.Unstable(h.in.At) {
		return
	}
	c, missing := e.controllerOf(h.search), h.countMissing()
	c.Drew(h.record.class, len(h.in.results))
	isFirst := c.Missing(h.comparison(), missing)
	if isFirst {
		e.counters.Disagreements++
	}
	if en := e.filledEntry(h.record, h.in.At); en != nil && en.State.set != nil && missing > 0 {
		en.State.set.added += missing
		en.State.set.schedule.Disagree()
	}
}

// store passes the hit on to its entry's followers and adds it to the entry. It reports whether the
// entry has kept the hit.
func (h *hit) store() (isStored bool) {
	e, f, now := h.engine, h.in.Frame, h.in.At
	en := e.filledEntry(h.record, now)
	if en == nil || en.Spoiled() {
		return false
	}
	stored := cachetable.Hit{Payload: f.Payload(), Hops: f.Hops()}
	if h.in.hit == replayable {
		e.passOn(en, stored, f.MUID(), now)
	}
	// Either the entry only seemed to have settled when it was cut short, or its search has been
	// forgotten, so that it is not known what the other copies have drawn.
	if h.record.aborted || en.State.set == nil {
		e.discard(en)
		return false
	}
	en.State.relays = h.record.relays
	if h.in.hit != replayable {
		e.spoil(en)
	} else if e.addHit(en, stored, h.in.results) {
		e.restartSettling(en, now)
		en.State.set.took = time.Duration(now.UnixNano() - en.State.set.captured)
		return true
	}
	h.uncount()
	return false
}

// uncount takes the results of an answer that cannot be kept back out of the recall's statistics.
func (h *hit) uncount() {
	if h.copy == nil || h.copy.Counted == 0 {
		return
	}
	h.engine.controllerOf(h.search).Delivered(-int(h.copy.Counted))
	h.neighbor.peer.counted[originOf(h.search)] -= int(h.copy.Counted)
	h.copy.Counted = 0
}
