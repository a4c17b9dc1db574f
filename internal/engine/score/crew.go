package score

import (
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
)

// The reader can be this many batches ahead of the slowest run. One is handed over when it has
// this many steps, or bytes of frames.
const batches, batchSteps, batchBytes = 16, 4096, 128 << 10

// Crew is a metered scorer that plays each run on a goroutine of its own. Every run gets the same
// steps in the same order, so no result depends on timing or on the number of cores.
//
// One goroutine feeds it and its links, within [Crew.Work]. Any may call Runs and Engines.
type Crew struct {
	scorers []*Scorer
	queues  []chan *batch
	filling *batch
	free    chan *batch
}

type batch struct {
	steps   []step
	bytes   []byte
	readers atomic.Int32
}

// A step is one call, put off. Those that come with every packet have a kind, to spare a closure.
type step struct {
	kind  stepKind
	from  engine.Side
	link  *CrewLink
	size  int
	piece gnutella.Piece
	at    time.Time
	do    func(run int)
}

type stepKind uint8

const (
	otherStep stepKind = iota
	receivedStep
	pieceStep
	flushStep
)

// NewCrew returns a crew that is not yet at work.
func NewCrew(setups []stats.Setup) *Crew {
	c := &Crew{filling: new(batch), free: make(chan *batch, batches)}
	for i := range setups {
		c.scorers, c.queues = append(c.scorers, New(setups[i:i+1]).metered(len(setups))), append(c.queues, make(chan *batch, batches))
	}
	for range batches - 1 {
		c.free <- new(batch)
	}
	return c
}

// Work calls feed, and returns once every run has played all that it was fed. A crew works once.
func (c *Crew) Work(feed func()) {
	var members sync.WaitGroup
	for run, queue := range c.queues {
		members.Go(func() {
			for b := range queue {
				if b.play(run, c.scorers[run]); b.readers.Add(-1) == 0 {
					c.recycle(b)
				}
			}
		})
	}
	defer func() {
		c.handOver()
		for _, queue := range c.queues {
			close(queue)
		}
		members.Wait()
	}()
	feed()
}

func (b *batch) play(run int, scorer *Scorer) {
	expected := 0
	for i := range b.steps {
		if i >= expected {
			expected = i + expect(b.steps[i:], run, scorer)
		}
		switch s := &b.steps[i]; s.kind {
		case receivedStep:
			s.link.inRun[run].Received(s.from, s.size)
		case pieceStep:
			s.link.inRun[run].Piece(s.from, s.piece, s.at)
		case flushStep:
			s.link.inRun[run].Flush(s.from)
		default:
			s.do(run)
		}
	}
}

// expect readies a run's tables for the frames of the next few steps, and returns how many steps.
func expect(steps []step, run int, scorer *Scorer) (n int) {
	var room [engine.Lookahead]engine.Coming
	coming := room[:0]
	for ; n < len(steps) && len(coming) < len(room); n++ {
		s := &steps[n]
		if f := s.piece.Frame(); f != nil && s.link.inRun[run] != nil && s.link.inRun[run].inRun != nil {
			scorer.searches.expect(f.MUID())
			coming = append(coming, engine.Coming{Link: s.link.inRun[run].inRun[0], From: s.from, Frame: f})
		}
	}
	engine.Expect(coming)
	return n
}

func (c *Crew) recycle(b *batch) {
	clear(b.steps)
	b.steps, b.bytes = b.steps[:0], b.bytes[:0]
	c.free <- b
}

func (c *Crew) add(s step) {
	b := c.filling
	if b.steps = append(b.steps, s); len(b.steps) == batchSteps || len(b.bytes) >= batchBytes {
		c.handOver()
	}
}

func (c *Crew) handOver() {
	if c.filling.readers.Store(int32(len(c.queues))); len(c.queues) == 0 {
		c.recycle(c.filling)
	}
	for _, queue := range c.queues {
		queue <- c.filling
	}
	c.filling = <-c.free
}

// Each has every run's scorer do something in its turn.
func (c *Crew) Each(do func(*Scorer)) { c.add(step{do: func(run int) { do(c.scorers[run]) }}) }

// DownloadFailed tells every run's engine.
func (c *Crew) DownloadFailed(provider netip.AddrPort, now time.Time) {
	c.Each(func(s *Scorer) { s.runs[0].engine.DownloadFailed(provider, now) })
}

// Wait returns when every run has caught up.
func (c *Crew) Wait() {
	var behind sync.WaitGroup
	behind.Add(len(c.scorers))
	c.Each(func(*Scorer) { behind.Done() })
	c.handOver()
	behind.Wait()
}

// Runs reports each cache, as far as it has come.
func (c *Crew) Runs(now time.Time) (all []stats.Run) {
	for _, s := range c.scorers {
		all = append(all, s.Runs(now)...)
	}
	return all
}

// Engines returns each run's engine.
func (c *Crew) Engines() (all []*engine.Engine) {
	for _, s := range c.scorers {
		all = append(all, s.Engines()...)
	}
	return all
}

// CrewLink is a [Link] in every run. Its methods are those of one, put off.
type CrewLink struct {
	crew  *Crew
	inRun []*Link
}

// Open tells every run of a link.
func (c *Crew) Open(ends [2]engine.Endpoint) *CrewLink {
	l := &CrewLink{crew: c, inRun: make([]*Link, len(c.scorers))}
	c.add(step{do: func(run int) { l.inRun[run] = c.scorers[run].Open(ends) }})
	return l
}

func (l *CrewLink) each(do func(*Link)) { l.crew.add(step{do: func(run int) { do(l.inRun[run]) }}) }

// Handshake is [Link.Handshake].
func (l *CrewLink) Handshake(c wire.Count) { l.each(func(l *Link) { l.Handshake(c) }) }

// Received is [Link.Received].
func (l *CrewLink) Received(from engine.Side, bytes int) {
	l.crew.add(step{kind: receivedStep, link: l, from: from, size: bytes})
}

// Piece is [Link.Piece], of a copy.
func (l *CrewLink) Piece(from engine.Side, p gnutella.Piece, now time.Time) {
	b := l.crew.filling
	b.bytes = append(b.bytes, p.Bytes...)
	p.Bytes = b.bytes[len(b.bytes)-len(p.Bytes) : len(b.bytes) : len(b.bytes)]
	l.crew.add(step{kind: pieceStep, link: l, from: from, piece: p, at: now})
}

// Flush is [Link.Flush].
func (l *CrewLink) Flush(from engine.Side) { l.crew.add(step{kind: flushStep, link: l, from: from}) }

// Stall is [Link.Stall].
func (l *CrewLink) Stall(side engine.Side, stalled bool, since time.Time) {
	l.each(func(l *Link) { l.Stall(side, stalled, since) })
}

// Hangup is [Link.Hangup].
func (l *CrewLink) Hangup(side engine.Side, now time.Time) {
	l.each(func(l *Link) { l.Hangup(side, now) })
}

// Finish is [Link.Finish].
func (l *CrewLink) Finish() { l.each((*Link).Finish) }

// CacheHits is [Link.CacheHits]. It must follow [Crew.Wait].
func (l *CrewLink) CacheHits() uint64 {
	if len(l.inRun) == 0 {
		return 0
	}
	return l.inRun[0].CacheHits()
}
