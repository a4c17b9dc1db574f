// Package score works out what caches would have done to traffic that crossed
// without them. It holds no caching rule: engines decide, and the scorer removes
// from each engine's input what its earlier decisions would have prevented.
package score

import (
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
)

// MaxRuns is how many caches one scorer can compare.
const MaxRuns = 64

// runSet has one bit for each run.
type runSet uint64

// Scorer runs several caches on the same traffic. It is safe for concurrent use.
type Scorer struct {
	mu        sync.Mutex
	runs      []*run
	all       runSet
	caching   [2]runSet // by the asker's side
	searches  searches
	seed      maphash.Seed
	wanBytes  int64 // of the queries and hits that really crossed
	reply     []byte
	relayed   []byte
	results   []engine.Result // room for a served hit's
	outOfBand bool            // some run caches such queries
	advanced  atomic.Int64    // when the engines were last told the time
	mail      mail
	awaited   []*lateCopy // those with a hit on its way

	// Only in a metered scorer.
	meter     *wire.Meter
	repeats   *[2]repeats // by the asker's side
	unflushed []direction
	overfull  atomic.Bool // one of them holds a full write
}

type run struct {
	label     stats.Label
	engine    *engine.Engine
	wanBytes  int64
	results   overlap
	successes overlap // searches with any result
}

// New returns a scorer for at most MaxRuns caches.
func New(setups []stats.Setup) *Scorer {
	if len(setups) > MaxRuns {
		panic(fmt.Sprintf("score: %d runs", len(setups)))
	}
	s := &Scorer{seed: maphash.MakeSeed(), searches: searches{seed: maphash.MakeSeed()}}
	for i, setup := range setups {
		setup.Config.ManualCleanup = true
		s.runs = append(s.runs, &run{label: setup.Label, engine: engine.New(setup.Config)})
		s.all |= 1 << i
		s.outOfBand = s.outOfBand || setup.Config.Rules.CacheOutOfBand
		for side := range s.caching {
			if setup.Config.Mode.Caches(engine.Side(side)) {
				s.caching[side] |= 1 << i
			}
		}
	}
	return s
}

// Engines returns each run's engine.
func (s *Scorer) Engines() (all []*engine.Engine) {
	for _, r := range s.runs {
		all = append(all, r.engine)
	}
	return all
}

// Runs reports each cache so far.
func (s *Scorer) Runs(now time.Time) (all []stats.Run) {
	for _, r := range s.runs { // outside the lock, since this first frees what has expired
		all = append(all, stats.NewRun(r.label, r.engine.Counters(now)))
	}
	if s.meter != nil {
		s.reportWire(all)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, r := range s.runs {
		all[i].WANBytesSaved = s.wanBytes - r.wanBytes
		all[i].Recall, all[i].Precision = stats.Share(r.results.both, r.results.real), stats.Share(r.results.both, r.results.would)
		all[i].Success = stats.Share(r.successes.both, r.successes.real)
	}
	return all
}

// Advance tells the engines the time. Frames do that too, so it is for when none come.
func (s *Scorer) Advance(now time.Time) {
	if s.advance(now) {
		s.flushCaused()
	}
}

// advance reports whether that has put frames on the WAN.
func (s *Scorer) advance(now time.Time) (caused bool) {
	// A capture can be quiet for long, but a gateway's clock would have gone on. Only the engines that
	// wait are told of the steps between, so that a run's figures do not depend on the other runs.
	for next := time.Unix(0, s.advanced.Load()).Add(engine.AdvanceEvery); next.Before(now) && s.waits(); next = next.Add(engine.AdvanceEvery) {
		caused = s.step(next, (*engine.Engine).Waiting) || caused
	}
	return s.step(now, func(*engine.Engine) bool { return true }) || caused
}

// step advances the engines that are due.
func (s *Scorer) step(now time.Time, isDue func(*engine.Engine) bool) (caused bool) {
	s.advanced.Store(now.UnixNano())
	for _, r := range s.runs {
		if isDue(r.engine) {
			r.engine.Advance(now)
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	before := len(s.unflushed)
	s.playLateHits(now)
	s.deliverMail(now)
	return len(s.unflushed) > before
}

// Results returns how many results askers have really got, and how many of those they
// would still get in one run.
func (s *Scorer) Results(run int) (really, kept uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.runs[run].results.real, s.runs[run].results.both
}

// WANBytes returns the uncompressed size of the queries and hits that really crossed.
func (s *Scorer) WANBytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.wanBytes
}

// Link is one link, as every run knows it.
type Link struct {
	scorer  *Scorer
	inRun   []*engine.Link
	hosts   [2]host
	gone    [2]bool
	results [2][]engine.Result // room for each side's latest hit's

	streams   [2]*wire.Stream // by the sender's side
	unflushed [2]bool
	cacheHits atomic.Uint64
}

// A host is a servent, across its links.
type host = cachetable.Neighbor

// Open tells every run of a link.
func (s *Scorer) Open(ends [2]engine.Endpoint) *Link {
	l := &Link{scorer: s}
	for side, end := range ends {
		l.hosts[side] = end.Host(engine.Side(side))
	}
	if s.meter != nil {
		l.streams[engine.Inside] = s.meter.Stream(wire.Gateway, ends[engine.Inside].Servent.Deflate)
		l.streams[engine.Outside] = s.meter.Stream(wire.Servent, ends[engine.Outside].Servent.Deflate)
	}
	var inRun []*engine.Link
	for i, r := range s.runs {
		inRun = append(inRun, r.engine.Open(ends, s.mail.courier(l, i)))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	l.inRun = inRun
	return l
}

// locked runs a step on a link that has not ended. What grows with the cache is done before
// and after, when no other link waits for it.
func (l *Link) locked(now time.Time, step func()) {
	s := l.scorer
	if now.UnixNano()-s.advanced.Load() >= int64(engine.AdvanceEvery) {
		s.advance(now)
	}
	var links []*engine.Link
	func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if links = l.inRun; links != nil {
			step()
		}
		s.deliverMail(now)
	}()
	for _, link := range links {
		link.Cleanup()
	}
}

// Frame scores a frame that really crossed.
func (l *Link) Frame(from engine.Side, f gnutella.Frame, now time.Time) {
	s, in := l.scorer, engine.Arrival{From: from, Frame: f, At: now}
	var hit digest
	var full bool
	switch stream := l.streams[from]; f.Type() {
	case gnutella.TypeHit:
		l.results[from] = in.Read(l.results[from])
		hit, full = s.digest(f, l.results[from]), stream.Real(f)
	case gnutella.TypeQuery:
		if full = stream.Real(f); s.repeats != nil {
			s.repeats[from].see(s.seed, l.hosts[from.Other()], f)
		}
	default:
		full = stream.Everywhere(f)
	}
	// Its hits really came by UDP, unseen, even if a run would have asked in-band.
	in.Partial = s.outOfBand && isOutOfBand(f)
	l.locked(now, func() {
		switch f.Type() {
		case gnutella.TypeQuery:
			s.wanBytes += int64(len(f))
			l.query(in)
		case gnutella.TypeHit:
			s.wanBytes += int64(len(f))
			if unsent := s.all &^ l.hit(in, hit, now, s.all); unsent != 0 {
				s.searches.deferFrame(l, in, unsent)
			}
		default:
			for _, link := range l.inRun {
				link.Handle(in, nil)
			}
		}
	})
	if full || s.overfull.Load() {
		l.Flush(from)
	}
}

func isOutOfBand(f gnutella.Frame) bool {
	if f.Type() != gnutella.TypeQuery {
		return false
	}
	query, _ := gnutella.ParseQuery(f.Payload())
	_, err := query.AppendVariant(nil)
	return errors.Is(err, gnutella.ErrOutOfBand)
}

// Stall says that what one side sends has not been getting through since some time, or
// that it does again.
func (l *Link) Stall(side engine.Side, stalled bool, since time.Time) {
	l.locked(since, func() {
		for _, link := range l.inRun {
			link.Stall(side, stalled, since)
		}
	})
}

// Hangup says that one side sends no more, or that no more of it can be seen.
func (l *Link) Hangup(side engine.Side, now time.Time) {
	last := false
	l.locked(now, func() {
		for _, link := range l.inRun {
			link.Hangup(side, now)
		}
		// Searches refer to a link long after its end, and must not keep much alive.
		if l.gone[side] = true; l.gone[side.Other()] {
			l.inRun, l.results, last = nil, [2][]engine.Result{}, true
		}
	})
	if l.Flush(side); last {
		l.Finish()
	}
}

// CacheHits returns how many of the link's queries the first run has answered.
func (l *Link) CacheHits() uint64 { return l.cacheHits.Load() }

// Close hangs up both sides.
func (l *Link) Close(now time.Time) {
	l.Hangup(engine.Inside, now)
	l.Hangup(engine.Outside, now)
}

// handle gives a frame to one run, and counts what crosses the WAN there.
func (l *Link) handle(i int, in engine.Arrival, reply []byte) engine.Verdict {
	v, r := l.inRun[i].Handle(in, reply), l.scorer.runs[i]
	if i == 0 && v.Outcome.Saved() {
		l.cacheHits.Add(1)
	}
	if in.From == engine.Outside {
		r.wanBytes += int64(len(in.Frame) + len(v.Reply))
		l.cross(i, engine.Outside, in.Frame)
		l.cross(i, engine.Inside, v.Reply)
	} else {
		r.wanBytes += int64(len(v.Forward))
		l.cross(i, engine.Inside, v.Forward)
	}
	return v
}
