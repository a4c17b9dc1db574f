package recall

import (
	"testing"
	"time"
)

const lifetime = 5 * time.Minute

var start = time.Unix(1e9, 0)

// compare adds some comparisons of a reply, of which each finds some results missing.
func compare(c *Controller, r Reply, times, missing int) {
	for range times {
		var comparison Comparison
		c.Compare(&comparison, r)
		c.Asked(r.Class)
		c.Drew(r.Class, r.Results+missing)
		c.Delivered(r.Results + missing)
		c.Missing(&comparison, missing)
	}
}

func update(c *Controller) {
	c.Update(start, 0.99)
	c.Update(start.Add(updateEvery), 0.99)
}

func TestEveryReplyHasABucketThatDescribesIt(t *testing.T) {
	for basis := range bases {
		for class := range QueryClass(queryClasses) {
			for _, results := range []int{0, 1, 5, 10_000} {
				for _, age := range []time.Duration{-1, 0, time.Minute, 100 * time.Hour} {
					b := Reply{basis, class, age, results}.Bucket()
					if b == NoBucket || b >= buckets || b.basis() != basis || b.HasHits() != (results > 0) {
						t.Fatalf("%v, %v, %v, %v has bucket %d", basis, class, age, results, b)
					}
				}
			}
		}
	}
}

func TestThereIsNoEstimateUntilAComparisonCouldHaveFoundResults(t *testing.T) {
	c := NewController()
	compare(c, Reply{Basis: Unconfirmed}, 200, 0)
	c.Served(Reply{})
	if got := EstimateOf(c); got != nil {
		t.Fatalf("estimates %+v", got)
	}
	compare(c, Reply{Results: 1}, 1, 0)
	if EstimateOf(c) == nil {
		t.Error("has no estimate")
	}
}

func TestLossIsWhatComparisonsOfLikeRepliesFound(t *testing.T) {
	c := NewController()
	small, large := Reply{Results: 1}, Reply{Results: 40}
	compare(c, small, 1000, 1)
	compare(c, large, 1000, 0)
	for range 100 {
		c.Served(small)
		c.Served(large)
	}
	// The truth is 100. The estimate that is pooled over all sizes still has some weight.
	if lost := EstimateOf(c).Total.Lost; lost < 80 || lost > 105 {
		t.Errorf("%v results are taken for lost", lost)
	}
}

func TestACancelledComparisonIsNoEvidence(t *testing.T) {
	c := NewController()
	var comparison Comparison
	c.Compare(&comparison, Reply{Results: 10})
	c.Cancel(&comparison)
	if got := EstimateOf(c); got != nil || comparison.Bucket != NoBucket {
		t.Errorf("estimates %+v", got)
	}
}

func TestEvidenceDecidesWhatIsServed(t *testing.T) {
	young, old := Reply{Results: 4, Age: time.Minute}, Reply{Age: 30 * time.Minute}
	guess := Reply{Basis: Guessed, Results: 4}
	for name, c := range map[string]struct {
		compared       Reply
		times, missing int
		want           [3]Confidence // for young, old and guess
	}{
		"none":               {young, 0, 0, [3]Confidence{Usable, Unusable, Unusable}},
		"a few losses":       {young, disagreementsToShorten - 1, 2, [3]Confidence{Usable, Unusable, Unusable}},
		"more losses":        {young, disagreementsToShorten, 2, [3]Confidence{NeedsRecheck, Unusable, Unusable}},
		"agreements":         {young, comparisonsToLengthen, 0, [3]Confidence{Usable, Usable, Unusable}},
		"guesses that hold":  {guess, comparisonsToGuess, 0, [3]Confidence{Usable, Usable, Usable}},
		"guesses that don't": {guess, comparisonsToGuess, 4, [3]Confidence{NeedsRecheck, NeedsRecheck, NeedsRecheck}},
	} {
		controller := NewController()
		compare(controller, c.compared, c.times, c.missing)
		update(controller)
		for i, r := range []Reply{young, old, guess} {
			if got := controller.Assess(r, controller.Risk(r), lifetime); got != c.want[i] {
				t.Errorf("with %s, %+v has confidence %v", name, r, got)
			}
		}
	}
}

func TestANeighborIsUnstableOnlyIfMostTextsAreNew(t *testing.T) {
	bucket := Reply{Results: 3, Age: time.Minute}.Bucket()
	for newOfFour, want := range []bool{false, false, false, false, true} {
		var s Stability
		for vote := range 200 {
			s.Vote(bucket, 3-vote%4 < newOfFour, start)
		}
		if s.Unstable(start) != want || s.Unstable(start.Add(distrustTime)) {
			t.Errorf("with %d of four texts new: %+v", newOfFour, s)
		}
	}
}
