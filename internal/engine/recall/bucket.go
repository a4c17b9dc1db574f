// Package recall estimates how many results the cache's replies lack, and decides which replies
// may be served so that the loss stays within a target.
//
// The engine compares cached answers with the network's whenever a query goes out. bucket.go sorts
// these comparisons by what predicts a loss, samples.go turns them into an expected loss for each
// bucket, and controller.go is the feedback loop that spends the allowed loss. schedule.go says when
// an answer is next rechecked, and stability.go recognises a neighbor that makes its results up.
//
// Nothing here has a lock or reads the clock.
package recall

import (
	"bytes"
	"math/bits"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
)

// A Basis says how a reply relates to the query that it answers.
type Basis uint8

const (
	// Exact is the answer to the same question, which reached the gateway in the same way.
	Exact Basis = iota
	// OtherPath is the answer to the same question, from a search that arrived by another link or
	// over another number of hops. That search had reached other hosts before it came.
	OtherPath
	// Inferred is a reply that a policy has put together from other entries.
	Inferred
	// Guessed is a reply that may well not hold. It is served only once comparisons have shown
	// that such replies do.
	Guessed
	// Unconfirmed is an empty answer that only one query has met. It is never served, but it too
	// shows how fast the network changes.
	Unconfirmed
	bases
)

// A QueryClass groups the queries that draw about as many results: those to the same side of the
// gateway, with the same TTL, and with either one word or more.
type QueryClass uint8

const (
	// highestTTL is the last TTL that has classes of its own. Servents send none higher.
	highestTTL   = 7
	queryClasses = highestTTL * 2 * 2
	// toInside is the bit of a class that says on which side the neighbor is.
	toInside = 2
	// Replies with hits are grouped by size instead: 1 result, 2 or 3, 4 to 7, and so on.
	sizeClasses = highestTTL

	// firstAgeBin is where the first bin of ages ends. Each further bin ends twice as late, so the
	// last one ends after an hour, which is the longest that an answer is served.
	firstAgeBin = 15 * time.Second
	ageBins     = 9

	// A kind is a basis together with whether the reply has hits.
	kinds = int(bases) * 2
)

// ClassOf returns the class of the query that a key names.
func ClassOf(key *cachetable.Key) QueryClass {
	class := QueryClass(min(max(key.TTL, 1), highestTTL)-1) * 4
	if key.Neighbor.Inside {
		class += toInside
	}
	if bytes.IndexByte(key.Text, ' ') < 0 {
		class++
	}
	return class
}

// A Bucket holds the statistics of the replies of one kind, class and age bin.
type Bucket uint16

const (
	// NoBucket is the bucket of a query whose hits are compared with nothing.
	NoBucket Bucket = 0
	buckets         = Bucket(1 + kinds*queryClasses*ageBins)
)

// A Reply describes an answer from the cache, for its statistics.
type Reply struct {
	Basis Basis
	Class QueryClass
	Age   time.Duration
	// Results is how many results the reply has, which is 0 for an empty answer.
	Results int
}

// Bucket returns where the reply is counted.
func (r Reply) Bucket() Bucket {
	kind, class := int(r.Basis)*2, int(r.Class)
	if r.Results > 0 {
		kind++
		// The size of an answer says more about what it lacks than the class of its query does.
		class = min(bits.Len(uint(r.Results))-1, sizeClasses-1)*4 + class&toInside
	}
	bin := min(bits.Len64(uint64(max(r.Age, 0)/firstAgeBin)), ageBins-1)
	return Bucket(1 + (kind*queryClasses+class)*ageBins + bin)
}

// Weight returns how many units of its bucket the reply counts as. A large answer gains new
// results in proportion to its size, so a reply with hits counts once for each result.
func (r Reply) Weight() float32 { return float32(max(r.Results, 1)) }

func (b Bucket) ageBin() int       { return int(b-1) % ageBins }
func (b Bucket) class() QueryClass { return QueryClass(int(b-1) / ageBins % queryClasses) }
func (b Bucket) kind() int         { return int(b-1) / ageBins / queryClasses }
func (b Bucket) basis() Basis      { return Basis(b.kind() / 2) }

// HasHits reports whether the bucket's replies have results.
func (b Bucket) HasHits() bool { return b != NoBucket && b.kind()%2 == 1 }

// MaxAge returns the age at which the bucket's bin ends.
func (b Bucket) MaxAge() time.Duration { return firstAgeBin << b.ageBin() }
