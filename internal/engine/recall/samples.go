package recall

import "slices"

// samples counts what has been served, and what comparisons have found.
type samples struct {
	buckets [buckets]bucketSamples
	// used lists the buckets that have samples, in order. Few of them do.
	used    []Bucket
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
	isUsed           bool
}

// at returns a bucket's samples for changing them.
func (s *samples) at(b Bucket) *bucketSamples {
	if !s.buckets[b].isUsed {
		s.buckets[b].isUsed = true
		place, _ := slices.BinarySearch(s.used, b)
		s.used = slices.Insert(s.used, place, b)
	}
	return &s.buckets[b]
}

func (s *samples) clear() {
	for _, b := range s.used {
		s.buckets[b] = bucketSamples{}
	}
	s.used = s.used[:0]
	clear(s.classes[:])
	s.results = 0
	s.disagreements = 0
}

// add adds a multiple of other samples, which may be the same ones.
func (s *samples) add(other *samples, times float64) {
	for _, b := range other.used {
		into, more := s.at(b), other.buckets[b]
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

const (
	// priorMissing is how many missing results a pooled estimate weighs against a bucket's or a
	// kind's own comparisons. A handful of findings is thus enough to outweigh it.
	priorMissing = 4
	// priorAgeShare is what the assumption of a steady rate of change weighs against the
	// comparisons of one age bin, as a share of the comparisons of all ages.
	priorAgeShare = 1.0 / 16
)

// A lossModel estimates, for each bucket, how many results a reply lacks for each unit of its weight.
//
// Most buckets have few comparisons. So the first estimate is pooled from all of them, as the
// product of three factors: how many results such a query draws, what share of those is new at
// that age, and a factor for the kind of reply. A bucket's own comparisons then correct that
// estimate, and count for more as they grow in number.
//
// A model is valid only while its samples stay unchanged.
type lossModel struct {
	samples *samples
	yield   float64
	// Each of these is the results found missing, over those expected by the factors before it.
	all, eachSecond ratio
	byAge           [ageBins]ratio
	byKind          [kinds]ratio
}

func (s *samples) fit() lossModel {
	m := lossModel{samples: s, yield: s.yield()}
	for _, b := range s.used {
		missing, expected := s.buckets[b].missing, s.buckets[b].compared*m.expectedResults(b)
		m.byAge[b.ageBin()].add(missing, expected)
		m.all.add(missing, expected)
		m.eachSecond.add(missing, expected*b.MaxAge().Seconds())
	}
	for _, b := range s.used {
		m.byKind[b.kind()].add(s.buckets[b].missing, s.buckets[b].compared*m.lossByAge(b))
	}
	return m
}

// expectedResults returns how many results the network has for each unit of a reply's weight. For an
// empty answer, that is what an average query of its class draws.
func (m *lossModel) expectedResults(b Bucket) float64 {
	if b.HasHits() {
		return 1
	}
	class := m.samples.classes[b.class()]
	return ratio{class.drew, class.asked}.withPrior(m.yield, 1)
}

// lossByAge returns the estimate from the first two factors.
func (m *lossModel) lossByAge(b Bucket) float64 {
	if m.all.whole <= 0 {
		return 0
	}
	steady := min(m.eachSecond.value()*b.MaxAge().Seconds(), max(1, m.all.value()))
	return m.expectedResults(b) * m.byAge[b.ageBin()].withPrior(steady, priorAgeShare*m.all.whole)
}

func (m *lossModel) loss(b Bucket) float64 {
	pooled := m.lossByAge(b) * m.byKind[b.kind()].withPrior(1, priorMissing)
	own := m.samples.buckets[b]
	return pooled * ratio{own.missing, own.compared * pooled}.withPrior(1, priorMissing)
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
func (s *samples) lost(loss func(Bucket) float64) (sum float64) {
	for _, b := range s.used {
		sum += s.buckets[b].served * loss(b)
	}
	return sum
}

// evidence returns the number of comparisons of replies with some bases, and about how many results
// those comparisons had a chance to find missing.
func (s *samples) evidence(first, last Basis) (comparisons, results float64) {
	for _, b := range s.used {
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
