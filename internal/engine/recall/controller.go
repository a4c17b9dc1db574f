package recall

import (
	"math"
	"time"
)

const (
	// updateEvery is the step of the feedback loop. It is about how long a search takes.
	updateEvery = 10 * time.Second
	// halfLife is how fast samples fade, so that the model follows a network that changes. They
	// fade only while there are more than enoughResults, of which 1% can still be measured.
	halfLife      = 5 * time.Minute
	enoughResults = 2000
	// spentShare is the share of the allowed loss that the loop aims at. The rest is for error.
	spentShare = 0.8

	// Until there is this much evidence, every answer is trusted for exactly the lifetime.
	comparisonsToLengthen  = 50
	disagreementsToShorten = 8
	// A guess is not served until guesses have been compared this often, in comparisons that should
	// have drawn this many results.
	comparisonsToGuess = 100
	resultsToGuess     = 50

	// The risk threshold is two to the power of a level, times what an average query may lose.
	// The bounds keep the loop from winding up while nothing is lost, or while nothing helps.
	lowestLevel  = -6
	firstLevel   = 3
	highestLevel = 10
	// gain is how far the level moves if the loss is off by all that the recent samples allow.
	// One step moves it by no more than these, and down faster than up.
	gain        = 8
	largestFall = 2
	largestRise = 1
)

// A Controller holds the recall of one kind of search at a target.
//
// Each reply adds the results that it is expected to lack to the risk of the answer that it came
// from. When that risk passes a threshold, the answer is rechecked. So a busy or large answer is
// rechecked sooner, and the allowed loss is spent where it saves the most queries. Each update moves
// the threshold, so that the estimated loss matches the allowed loss.
type Controller struct {
	// recent is the faded samples as of the last update, and fresh those since.
	recent, fresh samples
	// combined is room for the sum of the two. It is nil until there has been an estimate.
	combined *samples
	// fadedLoss is the results lost by replies that have faded from recent.
	fadedLoss float64
	// results is all that askers have got since the start.
	results float64
	updated time.Time

	// These are the outcome of the last update.
	loss                              [buckets]float64
	level                             float64
	threshold                         float64 // in results
	mayLengthen, mayShorten, mayGuess bool
}

// NewController returns a controller that has no evidence yet.
func NewController() *Controller { return &Controller{level: firstLevel} }

// Asked counts a query whose hits are recorded.
func (c *Controller) Asked(class QueryClass) { c.fresh.classes[class].asked++ }

// Drew counts results that such a query has drawn.
func (c *Controller) Drew(class QueryClass, results int) {
	c.fresh.classes[class].drew += float64(results)
}

// Delivered counts results that an asker has got. A negative number takes results back.
func (c *Controller) Delivered(results int) {
	c.fresh.results += float64(results)
	c.results += float64(results)
}

// Served counts a reply that has stood in for the network's answer.
func (c *Controller) Served(r Reply) { c.fresh.at(r.Bucket()).served += float64(r.Weight()) }

// A Comparison sets the hits that a query draws against a reply that the cache had for it. The zero
// value compares nothing.
type Comparison struct {
	weight    float32
	Bucket    Bucket
	disagreed bool
}

// Compare begins a comparison with a reply, or adds the reply to one that has begun.
func (c *Controller) Compare(comparison *Comparison, with Reply) {
	if comparison.Bucket == NoBucket {
		comparison.Bucket = with.Bucket()
		c.fresh.at(comparison.Bucket).comparisons++
	}
	comparison.weight += with.Weight()
	c.fresh.at(comparison.Bucket).compared += float64(with.Weight())
}

// Missing counts results that the compared reply lacked, and reports whether they are the first.
func (c *Controller) Missing(comparison *Comparison, results int) (isFirst bool) {
	if comparison.Bucket == NoBucket || results == 0 {
		return false
	}
	c.fresh.at(comparison.Bucket).missing += float64(results)
	if comparison.disagreed {
		return false
	}
	comparison.disagreed = true
	c.fresh.disagreements++
	return true
}

// Cancel takes back a comparison whose query will not draw the network's whole answer.
func (c *Controller) Cancel(comparison *Comparison) {
	if comparison.Bucket != NoBucket && !comparison.disagreed {
		c.fresh.at(comparison.Bucket).comparisons--
		c.fresh.at(comparison.Bucket).compared -= float64(comparison.weight)
	}
	*comparison = Comparison{}
}

// Confidence says what may be done with a reply.
type Confidence uint8

const (
	// Unusable means that the reply may not be served.
	Unusable Confidence = iota
	// NeedsRecheck means that it may be served if the query goes out too.
	NeedsRecheck
	// Usable means that it may stand in for the network's answer.
	Usable
)

// Risk returns how many results a reply is expected to lack.
func (c *Controller) Risk(r Reply) float32 { return r.Weight() * float32(c.loss[r.Bucket()]) }

// Assess rates a reply. risk is that of its answer, with this reply included, and lifetime is how
// long an answer is trusted while there is no evidence.
func (c *Controller) Assess(r Reply, risk float32, lifetime time.Duration) Confidence {
	isYoung := r.Age < lifetime
	switch {
	case r.Basis == Guessed && !c.mayGuess:
		return Unusable
	case !isYoung && !c.mayLengthen:
		return Unusable
	case float64(risk) <= c.threshold:
		return Usable
	case isYoung && r.Basis != Guessed && !c.mayShorten:
		return Usable
	}
	return NeedsRecheck
}

// Update runs a step of the feedback loop, if one is due. target is the share of results to keep.
func (c *Controller) Update(now time.Time, target float64) {
	if c.updated.IsZero() {
		c.updated = now
	}
	elapsed := now.Sub(c.updated)
	if elapsed < updateEvery {
		return
	}
	c.recent.add(&c.fresh, 1)
	model := c.recent.fit()
	for b := NoBucket + 1; b < buckets; b++ {
		c.loss[b] = model.loss(b)
	}
	c.weighEvidence()
	c.adjustThreshold(spentShare * (1 - target))
	c.fade(elapsed)
	c.fresh.clear()
	c.updated = now
}

func (c *Controller) lossOf(b Bucket) float64 { return c.loss[b] }

func (c *Controller) weighEvidence() {
	comparisons, _ := c.recent.evidence(Exact, Unconfirmed)
	guesses, guessedResults := c.recent.evidence(Guessed, Guessed)
	c.mayLengthen = comparisons >= comparisonsToLengthen
	c.mayShorten = c.recent.disagreements >= disagreementsToShorten
	c.mayGuess = guesses >= comparisonsToGuess && guessedResults >= resultsToGuess
}

// adjustThreshold is given the share of results that may be lost.
func (c *Controller) adjustThreshold(allowed float64) {
	allowance := allowed * c.recent.results
	if allowance > 0 && (c.mayLengthen || c.mayShorten) {
		unspent := (allowed*c.fresh.results - c.fresh.lost(c.lossOf)) / allowance
		step := min(max(gain*unspent, -largestFall), largestRise)
		c.level = min(max(c.level+step, lowestLevel), highestLevel)
	}
	c.threshold = math.Exp2(c.level) * allowed * c.recent.yield()
}

func (c *Controller) fade(elapsed time.Duration) {
	if c.recent.results <= enoughResults {
		return
	}
	kept := max(math.Exp2(-elapsed.Seconds()/halfLife.Seconds()), enoughResults/c.recent.results)
	c.fadedLoss += (1 - kept) * c.recent.lost(c.lossOf)
	c.recent.add(&c.recent, kept-1)
}

// A Tally is some results that askers have got, and an estimate of those that they have not.
type Tally struct{ Results, Lost float64 }

// Recall returns the share of results kept.
func (t Tally) Recall() float64 {
	if t.Lost <= 0 {
		return 1
	}
	return max(t.Results, 0) / (max(t.Results, 0) + t.Lost)
}

// Estimate is what the comparisons say that the cache has cost its askers.
type Estimate struct {
	// Total is since the start, and Recent is of the samples that have not faded yet.
	Total, Recent Tally
}

// EstimateOf adds up some controllers' estimates. It returns nil until their comparisons could be
// expected to have found a result, since comparisons that drew nothing prove nothing.
func EstimateOf(controllers ...*Controller) *Estimate {
	var sum Estimate
	var comparedResults float64
	for _, c := range controllers {
		all := c.allSamples()
		model := all.fit()
		lost := all.lost(model.loss)
		sum.Total.Results += c.results
		sum.Total.Lost += c.fadedLoss + lost
		sum.Recent.Results += all.results
		sum.Recent.Lost += lost
		_, results := all.evidence(Exact, Unconfirmed)
		comparedResults += results
	}
	if comparedResults < 1 {
		return nil
	}
	return &sum
}

// allSamples returns the recent and the fresh samples together. They are valid until the next call.
func (c *Controller) allSamples() *samples {
	if c.combined == nil {
		c.combined = new(samples)
	}
	c.combined.clear()
	c.combined.add(&c.recent, 1)
	c.combined.add(&c.fresh, 1)
	return c.combined
}
