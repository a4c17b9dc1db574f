package engine

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
)

// Side is one side of the gateway.
type Side uint8

// The two sides.
const (
	Inside Side = iota
	Outside
)

// Other returns the opposite side.
func (s Side) Other() Side { return s ^ 1 }

// Of returns the side of one end of a connection whose client is on side s.
func (s Side) Of(end gnutella.End) Side { return s ^ Side(end) }

// SideOf returns the side that an address is on, given the inside networks.
func SideOf(addr netip.Addr, inside []netip.Prefix) Side {
	if slices.ContainsFunc(inside, func(p netip.Prefix) bool { return p.Contains(addr) }) {
		return Inside
	}
	return Outside
}

func sideOf(n cachetable.Neighbor) Side {
	if n.Inside {
		return Inside
	}
	return Outside
}

// Mode says whose queries are cached. The zero Mode caches nothing.
type Mode uint8

// Forward caches the queries that go out, Reverse those that come in.
const (
	Forward Mode = 1 << Inside
	Reverse Mode = 1 << Outside
	Both         = Forward | Reverse
)

// ParseMode reads a mode's name.
func ParseMode(name string) (Mode, error) {
	for m := Forward; m <= Both; m++ {
		if strings.EqualFold(m.String(), name) {
			return m, nil
		}
	}
	return 0, fmt.Errorf("unknown mode %q: use forward, reverse or both", name)
}

func (m Mode) String() string { return [...]string{"none", "forward", "reverse", "both"}[m] }

// Caches reports whether the queries from one side are cached.
func (m Mode) Caches(asker Side) bool { return m&(1<<asker) != 0 }

// Rules are the caching options. docs/caching.md gives the reason for each.
type Rules struct {
	cachetable.Limits
	// Misses bounds the MUIDs that the miss table remembers.
	Misses int
	// Settle is how long an entry must go without a new hit to be served.
	Settle time.Duration
	// StrictKey adds to the key the hops, the asker's role and, if the answer depends on it, the
	// asker itself.
	StrictKey bool
	// Purge forgets a neighbor's answers when its last link closes or its QRP
	// table changes.
	Purge bool
	// ConfirmSilence serves an empty answer only once two queries have met it,
	// and never to a query with hops 0.
	ConfirmSilence bool
	// LegacySpeedOnly zeroes a minimum speed only towards a legacy servent.
	LegacySpeedOnly bool
	// Rechecks has some of the searches that are served go out too, and replace their answers.
	Rechecks bool
	// Recall, unless 0, is the share of results to keep. The evidence then decides how long
	// each kind of answer is served, within the limits' two lifetimes.
	Recall float64
	// Join lets a repeat wait for an answer that is still coming, and passes late hits on.
	Join bool
	// WholeSearches decides once for all the copies of a search, and keeps the entries that they
	// fill together as an answer set. Without it each copy is decided alone, as in the paper.
	WholeSearches bool
	// RoutePush serves another neighbor's hit only if a Push can be sent there, and does so.
	RoutePush bool
	// CacheOutOfBand treats an inside host's out-of-band queries as in-band ones.
	CacheOutOfBand bool
	// Without switches off some of the rules that have no flag, to measure what they are worth.
	Without Refinement
}

// A Refinement is a set of rules that are always on where the options above allow them.
type Refinement uint8

const (
	// RoutineRechecks rechecks an answer after some uses, whatever its estimated loss.
	RoutineRechecks Refinement = 1 << iota
	// Doubts has a second search confirm an answer set that shows signs of being incomplete.
	Doubts
	// LoopDetection shares the answers of searches that arrived in different ways only with
	// evidence, where the neighbors can reach each other.
	LoopDetection
	// InsideAnswers serves a search from outside with an inside search's answer, where they cannot.
	InsideAnswers
	// Distrust stops caching for a neighbor that makes its results up.
	Distrust
)

func (r *Rules) has(rule Refinement) bool { return r.Without&rule == 0 }

// Profile returns the rules that a profile's name stands for.
func Profile(name string) (Rules, error) {
	rules := Rules{
		Limits: cachetable.Limits{Hits: 350_000, Bytes: 256 << 20, AnswerBytes: 128 << 10, NeighborEntries: 200_000},
		Misses: 1 << 18,
	}
	switch name {
	case "paper":
		rules.SetLifetime(30 * time.Minute)
	case "safe":
		rules.Lifetime = 5 * time.Minute
		rules.EmptyLifetime = time.Hour
		rules.Keep = 2 * time.Hour
		rules.Settle = 10 * time.Second
		rules.Recall = 0.99
		rules.StrictKey = true
		rules.Purge = true
		rules.ConfirmSilence = true
		rules.LegacySpeedOnly = true
		rules.FairShares = true
		rules.Rechecks = true
		rules.Join = true
		rules.WholeSearches = true
		rules.RoutePush = true
	default:
		return Rules{}, fmt.Errorf("unknown profile %q: use safe or paper", name)
	}
	return rules, nil
}

// SetLifetime sets how long any answer is served, with or without hits. The lifetime runs from the
// answer's first query, and no use renews it.
func (r *Rules) SetLifetime(lifetime time.Duration) {
	r.Lifetime = lifetime
	r.EmptyLifetime = 0
	r.Keep = lifetime + max(lifetime, 5*time.Minute)
}

// SetRecall sets the share of results to keep. With 0, an empty answer lives no longer than others.
func (r *Rules) SetRecall(recall float64) {
	r.Recall = recall
	if recall == 0 {
		r.SetLifetime(r.Lifetime)
	}
}

// checksItself reports whether the cache compares its answers with the network's.
func (r *Rules) checksItself() bool { return r.Rechecks || r.Recall > 0 }
