package recall

// samples counts what has been served, and what comparisons have found.
type samples struct {
	buckets [buckets]bucketSamples
	classes [queryClasses]struct {
		asked float64 // queries whose hits were recorded
		drew  float64 // results in those hits
	}
	// results is all that askers have got, from the cache or from the network.
	results float64
	// disagreements is the number of comparisons that found a result missing.
	disagreements float64
}

type bucketSamples struct {
	served, compared float64 // sums of [Reply.Weight]
	comparisons      float64
	missing          float64 // results that the compared replies lacked
}

// add adds a multiple of other samples, which may be the same ones.
func (s *samples) add(other *samples, times float64) {
	for b := range s.buckets {
		into, more := &s.buckets[b], other.buckets[b]
		into.served += times * more.served
		into.compared += times * more.compared
		into.comparisons += times * more.comparisons
		into.missing += times * more.missing
	}
	for c := range s.classes {
		s.classes[c].asked += times * other.classes[c].asked
		s.classes[c].drew += times * other.classes[c].drew
	}
	s.results += times * other.results
	s.disagreements += times * other.disagreements
}

// A lossTable has, for each bucket, how many results a reply is expected to lack for each unit of
// its weight.
type lossTable [buckets]float64

const (
	// priorMissing is how many missing results a pooled estimate weighs against a bucket's or a
	// kind's own comparisons. A handful of findings is thus enough to outweigh it.
	priorMissing = 4
	// priorAgeShare is what the assumption of a steady rate of change weighs against the
	// comparisons of one age bin, as a share of the comparisons of all ages.
	priorAgeShare = 1.0 / 16
)

// estimateLosses fills a table from the samples.
//
// Most buckets have few comparisons. So the first estimate is pooled from all of them, as the
// product of three factors: how many results such a query draws, what share of those is new at
// that age, and a factor for the kind of reply. A bucket's own comparisons then correct that
// estimate, and count for more as they grow in number.
func (s *samples) estimateLosses(loss *lossTable) {
	s.expectedResults(loss)

	var byAge [ageBins]ratio
	var all, eachSecond ratio
	for b := NoBucket + 1; b < buckets; b++ {
		missing, expected := s.buckets[b].missing, s.buckets[b].compared*loss[b]
		byAge[b.ageBin()].add(missing, expected)
		all.add(missing, expected)
		eachSecond.add(missing, expected*b.MaxAge().Seconds())
	}
	if all.whole <= 0 {
		clear(loss[:])
		return
	}
	var byKind [kinds]ratio
	for b := NoBucket + 1; b < buckets; b++ {
		steady := min(eachSecond.value()*b.MaxAge().Seconds(), max(1, all.value()))
		loss[b] *= byAge[b.ageBin()].withPrior(steady, priorAgeShare*all.whole)
		byKind[b.kind()].add(s.buckets[b].missing, s.buckets[b].compared*loss[b])
	}
	for b := NoBucket + 1; b < buckets; b++ {
		loss[b] *= byKind[b.kind()].withPrior(1, priorMissing)
		own := ratio{s.buckets[b].missing, s.buckets[b].compared * loss[b]}
		loss[b] *= own.withPrior(1, priorMissing)
	}
}

// expectedResults fills a table with how many results the network has for each unit of weight. For
// an empty answer, that is what an average query of its class draws.
func (s *samples) expectedResults(table *lossTable) {
	yield := s.yield()
	for b := NoBucket + 1; b < buckets; b++ {
		table[b] = 1
		if !b.HasHits() {
			class := s.classes[b.class()]
			table[b] = ratio{class.drew, class.asked}.withPrior(yield, 1)
		}
	}
}

// yield returns how many results an average query draws.
func (s *samples) yield() float64 {
	var all ratio
	for _, class := range s.classes {
		all.add(class.drew, class.asked)
	}
	return all.part / max(all.whole, 1)
}

// lost returns how many results the replies that were served are expected to have lacked.
func (s *samples) lost(loss *lossTable) (sum float64) {
	for b := range s.buckets {
		sum += s.buckets[b].served * loss[b]
	}
	return sum
}

// evidence returns the number of comparisons of replies with some bases, and about how many results
// those comparisons had a chance to find missing.
func (s *samples) evidence(first, last Basis) (comparisons, results float64) {
	for b := NoBucket + 1; b < buckets; b++ {
		own := s.buckets[b]
		if own.comparisons <= 0 || b.basis() < first || b.basis() > last {
			continue
		}
		comparisons += own.comparisons
		if b.HasHits() {
			results += own.compared
		} else {
			class := s.classes[b.class()]
			results += own.compared * class.drew / max(class.asked, 1)
		}
	}
	return comparisons, results
}

type ratio struct{ part, whole float64 }

func (r *ratio) add(part, whole float64) {
	r.part += part
	r.whole += whole
}

func (r ratio) value() float64 { return r.part / r.whole }

// withPrior returns the ratio, drawn towards a prior value that weighs as much as some of the whole.
func (r ratio) withPrior(prior, weight float64) float64 {
	return (r.part + prior*weight) / (max(r.whole, 0) + weight)
}
