package score

import (
	"bytes"
	"sync"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

const (
	maxMail      = 8 << 20   // bytes between two frames
	maxHeldBytes = 256 << 10 // of one search
)

// mail is what the engines have handed to their couriers. They can do so at any time, so it
// has a lock of its own.
type mail struct {
	mu      sync.Mutex
	letters []letter
	bytes   int
}

type letter struct {
	link  *Link
	run   int
	to    engine.Side
	frame gnutella.Frame
}

func (m *mail) courier(l *Link, run int) engine.Courier {
	return func(to engine.Side, f gnutella.Frame) bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.bytes >= maxMail {
			return false
		}
		m.letters, m.bytes = append(m.letters, letter{l, run, to, bytes.Clone(f)}), m.bytes+len(f)
		return true
	}
}

func (m *mail) take() (letters []letter) {
	m.mu.Lock()
	defer m.mu.Unlock()
	letters, m.letters, m.bytes = m.letters, nil, 0
	return letters
}

func (s *Scorer) deliverMail(now time.Time) {
	for letters := s.mail.take(); letters != nil; letters = s.mail.take() {
		for _, l := range letters {
			s.deliver(l, now)
		}
	}
}

func (s *Scorer) deliver(l letter, now time.Time) {
	if l.to == engine.Outside {
		l.link.cross(l.run, engine.Inside, l.frame)
	}
	if l.frame.Type() == gnutella.TypePush {
		return
	}
	if l.to == engine.Outside {
		s.runs[l.run].wanBytes += int64(len(l.frame))
	}
	search := s.searches.byMUID[l.frame.MUID()]
	if l.frame.Type() == gnutella.TypeHit {
		if c := search.find(l.link, l.to); c != nil {
			s.serve(search, c, l.run, l.frame, now)
			s.searches.reweigh(search)
		}
	} else if c := search.find(l.link, l.to.Other()); c != nil {
		c.delivered |= 1 << l.run
		s.catchUp(search, 1<<l.run, now)
	}
}

// A heldFrame really crossed, but not in some runs, where a query of its search is waiting.
type heldFrame struct {
	link    *Link
	from    engine.Side
	frame   gnutella.Frame
	partial bool
	runs    runSet
}

func (q *searches) holdBack(l *Link, in engine.Arrival, runs runSet) {
	s := q.byMUID[in.Frame.MUID()]
	if s == nil || runs&s.joined == 0 || s.heldBytes >= maxHeldBytes {
		return
	}
	s.held = append(s.held, heldFrame{l, in.From, bytes.Clone(in.Frame), in.Partial, runs & s.joined})
	s.heldBytes += len(in.Frame) + 2*int(unsafe.Sizeof(heldFrame{}))
	q.reweigh(s)
}

// catchUp plays what followed from a query, in a run in which that has gone out late.
func (s *Scorer) catchUp(search *search, run runSet, now time.Time) {
	for i := range search.held {
		h := &search.held[i]
		if h.runs&run == 0 || h.link.inRun == nil {
			continue
		}
		in := engine.Arrival{From: h.from, Frame: h.frame, At: now, Partial: h.partial}
		if h.frame.Type() == gnutella.TypeQuery {
			h.runs &^= h.link.ask(search, in, run)
		} else {
			hit := s.digest(h.frame, in.Read(nil))
			h.runs &^= h.link.hit(in, hit, run)
		}
	}
}
