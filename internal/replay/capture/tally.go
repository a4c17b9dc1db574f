package capture

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

// Cause is why a packet could not be read. It is a key of the JSON output.
type Cause string

// The causes.
const (
	UnknownLink Cause = "link_type"
	Snapped     Cause = "snapped"
	Malformed   Cause = "malformed"
	TooDeep     Cause = "too_deep"
	Fragment    Cause = "fragment"
)

// Tally is what a source has met.
type Tally struct {
	Packets uint64
	// Seen counts the packets by the innermost protocol that was recognized, and Unread those
	// that could not be followed that far.
	Seen   map[string]uint64
	Unread map[Cause]uint64
	// Cut counts the packets that lost payload or headers, at most to SnapLength bytes.
	Cut        uint64
	SnapLength int
	// Untimed packets have no time, and the kernel had no room for Dropped ones.
	Untimed, Dropped uint64
	Interrupted      bool
	Warnings         []string
}

// maxWarnings bounds those that name a file or a moment.
const maxWarnings = 20

type tally struct {
	packets, tcp, untimed, dropped, wild, cut uint64

	snapLength  int
	interrupted bool
	others      map[header]uint64
	unread      map[Cause]uint64
	links       map[linkType]uint64 // unknown ones
	warnings    []string
	unwarned    int
}

func count[K comparable](counts *map[K]uint64, key K, n uint64) {
	if *counts == nil {
		*counts = map[K]uint64{}
	}
	(*counts)[key] += n
}

func (t *tally) warn(format string, args ...any) {
	if len(t.warnings) == maxWarnings {
		t.unwarned++
		return
	}
	t.warnings = append(t.warnings, fmt.Sprintf(format, args...))
}

// refusal is the error of a capture that has only packets of unknown link types.
func (t *tally) refusal() error {
	if t.packets == 0 || t.unread[UnknownLink] < t.packets {
		return nil
	}
	return errors.New(slices.Min(slices.Collect(maps.Keys(t.links))).unsupported())
}

// Tally may be called after Read, or from its callbacks.
func (s *Source) Tally() Tally {
	t := &s.tally
	all := Tally{
		Packets: t.packets, Seen: map[string]uint64{}, Unread: map[Cause]uint64{}, Cut: t.cut, SnapLength: t.snapLength,
		Untimed: t.untimed, Dropped: t.dropped, Interrupted: t.interrupted, Warnings: slices.Clone(t.warnings),
	}
	for _, cause := range []Cause{UnknownLink, Snapped, Malformed, TooDeep, Fragment} {
		all.Unread[cause] = t.unread[cause]
	}
	if t.tcp > 0 {
		all.Seen[tcp.String()] = t.tcp
	}
	for h, n := range t.others {
		all.Seen[h.String()] += n
	}
	warnIf := func(holds bool, format string, args ...any) {
		if holds {
			all.Warnings = append(all.Warnings, fmt.Sprintf(format, args...))
		}
	}
	warnIf(t.unwarned > 0, "there were %d more warnings of these kinds", t.unwarned)
	for i, link := range slices.Sorted(maps.Keys(t.links)) {
		warnIf(i < maxWarnings, "%d packets were skipped, as %s", t.links[link], link.unsupported())
	}
	warnIf(t.wild > 0, "%d of the packets had a time far from that of those around them, and took theirs", t.wild)
	warnIf(t.untimed > 0, "%d packets have no times, being pcapng's simple blocks, so answers neither settle nor expire as they would: capture with 'tcpdump -w FILE'", t.untimed)
	warnIf(t.dropped > 0, "the kernel dropped %d packets before they could be read", t.dropped)
	warnIf(t.interrupted, "interrupted; the results cover what came before")
	return all
}
