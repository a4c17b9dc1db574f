package intercept

import (
	"fmt"
	"maps"
	"time"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

const (
	// streakLength is how many connections in a row must cross untaken before that is a fault.
	streakLength = 5
	// streakTime is how long after the last of them it is still reported.
	streakTime = 5 * time.Minute
)

// streakFaults has the cause and the remedy of each outcome that is not meant to happen.
var streakFaults = map[string][2]string{
	"unsure":     {"their TCP handshakes could not be taken over safely", "check that both directions cross this router, by an inside interface"},
	"unroutable": {"the route to their inside end could not be followed", "see the log"},
	"failed":     {"their sockets could not be made", "see the log"},
	"late":       {"the gateway did not decide in time", "give it more CPU"},
	"table_full": {"a table was full", "find the source of the flood"},
}

// A streak notices when every recent Gnutella connection has crossed untaken by a fault, though
// the gateway is installed and holds its lease.
type streak struct {
	last     map[string]uint64 // the outcomes at the previous update
	failures map[string]uint64 // by outcome, since a connection was last handled as intended
	latest   time.Time         // of those
}

// update takes the outcomes so far, and returns the fault, or nil.
func (s *streak) update(outcomes map[string]uint64, now time.Time) error {
	worked := outcomes["taken"]+outcomes["uncacheable"] > s.last["taken"]+s.last["uncacheable"]
	if worked || s.failures == nil || now.Sub(s.latest) > streakTime {
		s.failures = map[string]uint64{}
	}
	for outcome := range streakFaults {
		if more := outcomes[outcome] - s.last[outcome]; more > 0 && !worked {
			s.failures[outcome] += more
			s.latest = now
		}
	}
	s.last = maps.Clone(outcomes)

	var total uint64
	var commonest string
	for outcome, n := range s.failures {
		total += n
		if n > s.failures[commonest] || n == s.failures[commonest] && outcome < commonest {
			commonest = outcome
		}
	}
	if total < streakLength {
		return nil
	}
	known := streakFaults[commonest]
	return fault.New(fmt.Sprintf("the last %d Gnutella connections crossed untaken, most because %s", total, known[0]), known[1])
}
