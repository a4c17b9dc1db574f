package intercept

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// Ports is a set of TCP ports.
type Ports struct {
	ranges []portRange // sorted, and none touching another
	any    bool
}

type portRange struct{ first, last int }

// ParsePorts reads a list of ports and ranges, such as "6346,6400-6499", or "any".
func ParsePorts(list string) (Ports, error) {
	if strings.EqualFold(strings.TrimSpace(list), "any") {
		return Ports{[]portRange{{1, math.MaxUint16}}, true}, nil
	}
	var all []portRange
	for item := range strings.SplitSeq(list, ",") {
		low, high, isRange := strings.Cut(item, "-")
		if !isRange {
			high = low
		}
		r := portRange{parsePort(low), parsePort(high)}
		if r.first == 0 || r.last < r.first {
			return Ports{}, fmt.Errorf("%q is not a port from 1 to 65535 or a rising range such as 6346-6350; \"any\" stands alone", item)
		}
		all = append(all, r)
	}
	return merge(all), nil
}

// Any reports whether the set was given as "any", which only [Inline] can serve.
func (p Ports) Any() bool { return p.any }

func (p Ports) has(port uint16) bool {
	i, _ := slices.BinarySearchFunc(p.ranges, int(port), func(r portRange, port int) int { return cmp.Compare(r.last, port) })
	return i < len(p.ranges) && p.ranges[i].first <= int(port)
}

func (p Ports) union(other Ports) Ports { return merge(slices.Concat(p.ranges, other.ranges)) }

func merge(all []portRange) Ports {
	if len(all) == 0 {
		return Ports{}
	}
	slices.SortFunc(all, func(a, b portRange) int { return cmp.Compare(a.first, b.first) })
	merged := all[:1]
	for _, r := range all[1:] {
		if last := &merged[len(merged)-1]; r.first <= last.last+1 {
			last.last = max(last.last, r.last)
		} else {
			merged = append(merged, r)
		}
	}
	return Ports{ranges: merged}
}

func parsePort(s string) int {
	n, err := strconv.ParseUint(strings.TrimSpace(s), 10, 16)
	if err != nil {
		return 0
	}
	return int(n)
}

// String returns the form that [ParsePorts] reads.
func (p Ports) String() string {
	if p.any {
		return "any"
	}
	return joinRanges(p.ranges, "-")
}

// multiports returns the set as arguments for iptables' multiport match, which
// takes 15 numbers at most.
func (p Ports) multiports() (lists []string) {
	for chunk := range slices.Chunk(p.ranges, 7) {
		lists = append(lists, joinRanges(chunk, ":"))
	}
	return lists
}

func joinRanges(ranges []portRange, dash string) string {
	items := make([]string, len(ranges))
	for i, r := range ranges {
		if items[i] = strconv.Itoa(r.first); r.last != r.first {
			items[i] += dash + strconv.Itoa(r.last)
		}
	}
	return strings.Join(items, ",")
}
