package engine

import (
	"math"
	"sync"
	"sync/atomic"
	"time"
)

// The recall to be kept allows some results to be lost, and they are best spent where they
// save the most queries. So each reply adds what it is expected to lack to its entry's risk,
// and the neighbor is asked again once that passes the price of a query. A busy entry, or one
// for a question that draws much, is thus checked sooner. A review moves the price so that
// what is lost matches what is allowed.

const (
	reviewEvery = 10 * time.Second
	// Evidence fades, but only while there is more than enough of it.
	halfLife      = 5 * time.Minute
	enoughResults = 2000
	// spent is the share of the allowed loss that is aimed at. The rest is for error.
	spent = 0.8

	// Until there is this much evidence, all is trusted for the lifetime.
	comparisonsToLengthen, disagreementsToShorten = 100, 8
	// A guess is not served until its comparisons should have drawn this many results.
	resultsToGuess = 50

	// The price, as a power of two times what an average query is allowed to lose.
	lowestPrice, firstPrice, highestPrice = -6, 3, 10
	// gain is how far it moves for a loss that is off by the whole of the evidence's allowance.
	gain = 8
)

// A trust is the outcome of a review.
type trust struct {
	loss                              *[cells]float64
	price                             float64 // in results
	mayLengthen, mayShorten, mayGuess bool
}

// A ledger is the evidence of all shards.
type ledger struct {
	trust atomic.Pointer[trust]

	mu       sync.Mutex // taken before any shard's
	reviewed time.Time
	level    float64 // of the price
	recent   tally
	fresh    tally   // since the last review
	faded    float64 // results lost by replies that have faded from recent
}

func newLedger() *ledger {
	l := &ledger{level: firstPrice}
	l.trust.Store(&trust{loss: new([cells]float64)})
	return l
}

// A standing is what may be done with a reply.
type standing uint8

const (
	unfounded standing = iota // it may not be served
	doubtful                  // it may, if the query is forwarded too
	trusted
)

// judge returns a reply's standing, given the risk that its entry has run so far, and the
// risk with this reply.
func (e *Engine) judge(c cell, age time.Duration, risk float32, neighbor *peer) (standing, float32) {
	if e.rules.Recall == 0 {
		return trusted, 0
	}
	t := e.ledger.trust.Load()
	guess, young := c.basis() >= guessedHits, age < e.rules.Lifetime
	risk += float32(t.loss[c])
	switch {
	case neighbor.erratic(), guess && !t.mayGuess, !young && !t.mayLengthen:
		return unfounded, risk
	case float64(risk) <= t.price, young && !guess && !t.mayShorten:
		return trusted, risk
	}
	return doubtful, risk
}

// gather is called with the ledger locked. It returns the recall to be kept.
func (e *Engine) gather() (recall float64) {
	e.eachShard(func(s *shard) {
		e.ledger.fresh.add(s.tally, 1)
		*s.tally, recall = tally{}, e.rules.Recall
	})
	return recall
}

func (e *Engine) review(now time.Time) {
	l := e.ledger
	if l == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reviewed.IsZero() {
		l.reviewed = now
	}
	since := now.Sub(l.reviewed)
	if since < reviewEvery {
		return
	}
	recall := e.gather()
	l.recent.add(&l.fresh, 1)
	loss := l.recent.losses()
	l.trust.Store(l.reprice(loss, spent*(1-recall)))
	l.fresh, l.reviewed = tally{}, now

	if l.recent.results > enoughResults {
		fading := 1 - max(math.Exp2(-since.Seconds()/halfLife.Seconds()), enoughResults/l.recent.results)
		l.faded += fading * l.recent.lost(loss)
		l.recent.add(&l.recent, -fading)
	}
}

// reprice is given the share of results that may be lost.
func (l *ledger) reprice(loss *[cells]float64, allowed float64) *trust {
	all := &l.recent
	compared, _ := all.compared(0, bases-1)
	guesses, results := all.compared(guessedHits, guessedSilence)
	next := &trust{
		loss: loss, mayLengthen: compared >= comparisonsToLengthen, mayShorten: all.disagreed >= disagreementsToShorten,
		mayGuess: guesses >= comparisonsToLengthen && results >= resultsToGuess,
	}
	if allowed*all.results > 0 && (next.mayLengthen || next.mayShorten) {
		spare := (allowed*l.fresh.results - l.fresh.lost(loss)) / (allowed * all.results)
		l.level = min(max(l.level+min(max(gain*spare, -2), 1), lowestPrice), highestPrice)
	}
	next.price = math.Exp2(l.level) * allowed * all.yield()
	return next
}

// Estimate is what the comparisons say that the cache has cost its askers.
type Estimate struct {
	Lost float64 // results, since the start
	// Recent is the recall of the evidence that trust now rests on.
	Recent float64
}

// estimate returns nil while there has been no comparison.
func (e *Engine) estimate() *Estimate {
	l := e.ledger
	if l == nil {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	e.gather()
	all := new(tally)
	all.add(&l.recent, 1)
	all.add(&l.fresh, 1)
	if compared, _ := all.compared(0, bases-1); compared == 0 {
		return nil
	}
	lost := all.lost(all.losses())
	return &Estimate{Lost: l.faded + lost, Recent: Recall(all.results, lost)}
}

// Recall returns the share of results kept, given those that askers got and did not get.
func Recall(got, lost float64) float64 {
	if lost == 0 {
		return 1
	}
	return got / (got + lost)
}
