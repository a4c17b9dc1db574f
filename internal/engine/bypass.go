package engine

import (
	"errors"

	"github.com/gwproxy/gwproxy/gnutella"
)

// Some queries cross untouched, and the policy never sees them.

// Bypasses lists the outcomes of queries that the cache could not consider.
var Bypasses = []Outcome{OutOfBand, LastHop, Listing, Unknown, Unready}

func bypassFor(err error) Outcome {
	switch {
	case errors.Is(err, gnutella.ErrOutOfBand):
		return OutOfBand
	case errors.Is(err, gnutella.ErrListing):
		return Listing
	}
	return Unknown
}

// An inside servent sends a query with TTL 1 no further, so it costs the WAN nothing more, and
// most queries are of that kind.
func isLastHop(in *Arrival) bool {
	return in.Frame.TTL() == 0 || in.Frame.TTL() == 1 && in.From == Outside
}
