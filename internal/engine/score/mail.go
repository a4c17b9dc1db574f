package score

import (
	"bytes"
	"sync"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

const maxMail = 8 << 20 // bytes between two frames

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

func (m *mail) courier(l *Link, run int) engine.SendFunc {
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
	search := s.searches.find(l.frame.MUID())
	if l.frame.Type() == gnutella.TypeHit {
		if c := search.find(l.link, l.to); c != nil {
			s.serve(search, c, l.run, l.frame, now)
			s.searches.reweigh(search)
		}
	} else if c := search.find(l.link, l.to.Other()); c != nil {
		c.delivered |= 1 << l.run
		search.noteLate(c, 1<<l.run, now)
		s.catchUp(search, 1<<l.run, now)
	}
}
