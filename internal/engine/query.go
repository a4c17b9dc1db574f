package engine

import (
	"github.com/gwproxy/gwproxy/policy"
)

func (l *Link) handleQuery(in *Arrival, v *Verdict) {
	cached := l.engine.mode.Caches(in.From)
	var q question
	if cached {
		q, v.Outcome = l.read(in)
	}

	l.lock()
	defer l.unlock(in.At)
	cause := l.noteSent(in)
	if cached {
		if l.decide(in, &q, cause, nil, v); v.Wants != nil {
			return
		}
	}
	if l.home.counters.Queries.From[in.From]++; v.Outcome == Held {
		l.home.counters.Outcomes[Held]++
	}
	l.count(in, v)
}

// decide settles a query in a cached direction. It has been held unless h is nil.
func (l *Link) decide(in *Arrival, q *question, cause *entry, h *held, v *Verdict) {
	f, neighbor := in.Frame, &l.ends[in.From.Other()]
	s := neighbor.shard
	if v.Outcome == Unseen && l.unready(in) {
		v.Outcome = Unready
	}
	if m := s.misses.Get(neighbor.missKey(f.MUID()), in.At); m != nil {
		l.decideKnown(in, q, m, h != nil, v)
		return
	}

	var m miss
	if v.Outcome == Unseen {
		action := s.lookup.run(l, in, q, h)
		defer s.lookup.reset()
		if in.MayWait && action != policy.Answered && s.lookup.query.Key.Edition == 0 {
			if v.Wants = s.wants(&s.lookup.query); v.Wants != nil {
				v.Forward = nil
				return
			}
		}
		if action == policy.Hold {
			if l.hold(in, q, h, s.lookup.query.Wait) {
				v.Outcome, v.Forward = Held, nil
				return
			}
			s.lookup.reset()
			action = policy.Learn
		}
		a := answering{lookup: &s.lookup, link: l, in: *in, question: *q, cause: cause, frames: v.Reply}
		v.Outcome = a.conclude(action)
		if v.Reply = a.frames; !v.Outcome.forwarded() {
			v.Forward = nil
			return
		}
		ttl := s.lookup.query.OnwardTTL()
		if v.Forward = q.withTTL(f, ttl); a.teaches && a.canLearn() {
			q.key.Edition = s.lookup.query.Key.Edition
			a.lesson.key, a.lesson.neighbor, a.lesson.muid, a.lesson.hops = q.key, neighbor, f.MUID(), f.Hops()
			m = s.learn(a.lesson, in.At)
			m.minSpeed, v.Forward = q.minSpeed, q.asked(f, ttl)
		}
	}
	l.send(neighbor, f, m, in.At)
}
