package score

import (
	"math/bits"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// each yields the runs in the set, with their bits.
func (set runSet) each(yield func(int, runSet) bool) {
	for ; set != 0; set &= set - 1 {
		if i := bits.TrailingZeros64(uint64(set)); !yield(i, 1<<i) {
			return
		}
	}
}

func (l *Link) query(in engine.Arrival) {
	s := l.scorer
	search := s.searches.begin(in.Frame.MUID(), in.At)
	defer s.searches.reweigh(search)
	// The real neighbor had this MUID already, even if in some run it would not
	// have. What it answers now is no guide to a first copy's answer.
	in.Partial = in.Partial || search.reached(l.hosts[in.From.Other()])
	if unsent := s.all &^ l.ask(search, in, s.all); unsent != 0 {
		s.searches.deferFrame(l, in, unsent)
	}
}

// ask plays a query in those of some runs in which its asker sends it, and returns them.
func (l *Link) ask(search *search, in engine.Arrival, runs runSet) (sent runSet) {
	s := l.scorer
	sent, own := runs, false
	if in.From == engine.Inside {
		sent, own = search.sentBy(l.hosts[engine.Inside], in.Frame.TTL(), s.all)
		sent &= runs
	}
	c := s.searches.copyOn(search, l, in.From, in.At)
	c.ttl, c.own = max(c.ttl, in.Frame.TTL()), c.own || own
	c.sent |= sent

	for i, bit := range sent.each {
		v := l.handle(i, in, s.reply[:0])
		if s.reply = v.Reply; v.Forward != nil {
			c.delivered |= bit
		}
		if v.Outcome == engine.Held {
			c.held |= bit
		}
		if v.Delayed {
			search.waiting |= bit
		}
		for reply := v.Reply; len(reply) > 0; {
			var f gnutella.Frame
			f, reply = gnutella.CutFrame(reply)
			s.serve(search, c, i, f, in.At)
		}
	}
	return sent
}

// serve credits a hit that an asker gets in one run, and that it did not really get then.
func (s *Scorer) serve(search *search, c *queryCopy, run int, f gnutella.Frame, now time.Time) {
	in, bit := engine.Arrival{Frame: f}, runSet(1)<<run
	s.results = in.Read(s.results)
	hit := digest{results: s.results}
	if s.credit(search, c, hit, 0, bit); c.from != engine.Inside {
		return
	}
	if origin := search.origin(c.link.hosts[engine.Inside], bit); origin != nil && origin.relay(run, f, now) {
		s.credit(search, origin, hit, 0, bit)
	}
}

// relay sends a served hit on, as the inside servent would, towards the asker
// whose query it was relaying. It reports whether the hit gets there.
func (origin *queryCopy) relay(i int, hit gnutella.Frame, now time.Time) bool {
	if origin.link.inRun == nil {
		return false
	}
	s := origin.link.scorer
	s.relayed = gnutella.AppendFrame(s.relayed[:0], hit.MUID(), gnutella.TypeHit, hit.TTL()-1, hit.Hops()+1, hit.Payload())
	return origin.link.handle(i, engine.Arrival{From: engine.Inside, Frame: s.relayed, At: now}, nil).Forward != nil
}

// hit plays a hit in those of some runs in which it exists by now, and returns them.
func (l *Link) hit(in engine.Arrival, hit digest, crossed time.Time, runs runSet) (sent runSet) {
	s := l.scorer
	search := s.searches.find(in.Frame.MUID())
	c := search.find(l, in.From.Other())
	if c == nil { // its query is from before the capture, or forgotten
		for i := range runs.each {
			l.handle(i, in, nil)
		}
		return runs
	}
	defer s.searches.reweigh(search)

	// A hit exists where its query was delivered. One that the inside servent is
	// relaying must also have reached that servent.
	sent, id := c.delivered&runs&^s.notYet(search, c, crossed, in.At), hit.id
	if in.From == engine.Inside {
		sent &^= search.lostIn(id)
	}
	var delivered runSet
	for i, bit := range sent.each {
		if l.handle(i, in, nil).Forward != nil {
			delivered |= bit
		}
	}
	if in.From == engine.Outside && delivered != runs {
		search.lose(id, runs&^delivered)
	}
	s.credit(search, c, hit, c.sent&runs, delivered)
	return sent
}
