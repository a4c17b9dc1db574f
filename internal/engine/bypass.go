package engine

import (
	"errors"

	"github.com/gwproxy/gwproxy/gnutella"
)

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
