package recall

import "time"

const (
	// votingAge is the oldest that a compared answer may be for its comparison to count here. On
	// an honest network, most results outlast it.
	votingAge = 8 * time.Minute
	// A neighbor is unstable once at least leastNew texts, and more than three in four, have
	// begun with a hit whose results were all new. One or two broad searches are not enough.
	leastNew = 6
	// votesKept is the number of votes at which the counts are halved, so that they stay recent.
	votesKept = 64
	// distrustTime is how long a neighbor stays unstable. It then gets a new chance.
	distrustTime = time.Hour
)

// Stability recognises a neighbor that answers most texts with new results each time, as a spammer
// does. Its answers are not worth caching, and its comparisons say nothing about other neighbors.
type Stability struct {
	votes, allNew int
	until         time.Time
}

// Vote counts the first hit that the neighbor has sent in one comparison, and reports whether that
// makes the neighbor unstable.
func (s *Stability) Vote(compared Bucket, isAllNew bool, now time.Time) (becameUnstable bool) {
	if !compared.HasHits() || compared.MaxAge() > votingAge {
		return false
	}
	s.votes++
	if isAllNew {
		s.allNew++
	}
	if s.allNew >= leastNew && 4*s.allNew > 3*s.votes {
		*s = Stability{until: now.Add(distrustTime)}
		return true
	}
	if s.votes == votesKept {
		s.votes /= 2
		s.allNew /= 2
	}
	return false
}

// Unstable reports whether the neighbor is distrusted now.
func (s *Stability) Unstable(now time.Time) bool { return now.Before(s.until) }
