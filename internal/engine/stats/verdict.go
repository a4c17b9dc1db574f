package stats

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// NothingToSave begins the verdict on traffic that a cache would not reduce.
const NothingToSave = "Nothing to save: "

func bySaving(a, b Run) int { return cmp.Compare(a.Wire.Saved(), b.Wire.Saved()) }

// Best returns the index of the first run that saves the most.
func (r Report) Best() (best int) {
	for i, run := range r.Runs {
		if bySaving(run, r.Runs[best]) > 0 {
			best = i
		}
	}
	return best
}

// Verdict says in words what the runs come to.
func (r Report) Verdict() string {
	best := r.Runs[r.Best()]
	if why := r.whyNoSaving(best); why != "" && best.Wire.Live {
		return "Nothing saved so far: " + why + "."
	} else if why != "" {
		return NothingToSave + why + "."
	}
	text := RunName(r.Runs, best.Label) + " saves the most: "
	if best.Wire.Live && len(r.Runs) == 1 {
		text = "the cache has saved an estimated "
	}
	text += Percent(best.Wire.Saving()) + " of the links' bytes"
	if best.Recall != nil {
		text += ", keeping " + Percent(best.Recall) + " of results"
	} else if best.EstimatedRecall != nil {
		text += ", keeping about " + Percent(best.EstimatedRecall) + " of results"
	}
	text = strings.ToUpper(text[:1]) + text[1:] + "."
	if n := r.Connections.TLS; n > 0 {
		text += fmt.Sprintf(" That leaves out %s, on which nothing is saved.", Counted(n, "TLS connection"))
	}
	return text
}

// Answered reports whether any run has kept a query from its neighbor.
func (r Report) Answered() bool {
	return r.any(func(run Run) bool { return run.Cache.Miss < run.Cache.Cacheable() })
}

func (r Report) any(holds func(Run) bool) bool { return slices.ContainsFunc(r.Runs, holds) }

// noneRepeated reports whether it is known that no query was repeated.
func (r Report) noneRepeated() bool {
	return !r.any(func(run Run) bool { return run.Repeated == nil || *run.Repeated })
}

func (r Report) whyNoSaving(best Run) string {
	switch {
	case r.Connections.Gnutella == 0:
		return "there has been no Gnutella link that can be read"
	case r.Answered() && best.Wire.Saved() > 0:
		return ""
	case r.Answered():
		return "repeats are answered, but no less crosses the WAN"
	case !r.any(func(run Run) bool { return run.Cache.Cacheable()+run.Cache.Bypass > 0 }):
		return "no query crossed in a direction that is cached"
	case !r.any(func(run Run) bool { return run.Cache.Cacheable() > 0 }):
		return "no query can be cached"
	case r.noneRepeated() && r.any(func(run Run) bool { return run.Cache.Bypass > 0 }):
		return "of those that can be cached, no query was repeated to the same neighbor"
	case r.noneRepeated():
		return "no query was repeated to the same neighbor"
	}
	why := "no query found its answer in the cache"
	if r.any(func(run Run) bool { return run.Repeated != nil && *run.Repeated }) {
		why = "queries were repeated, but none found its answer in the cache"
	}
	switch {
	case r.any(func(run Run) bool { return run.Removed["evicted"] > 0 }):
		return why + ", which ran out of room. Raise --cache-size or --cache-hits"
	case !r.any(func(run Run) bool { return run.Stored.Entries > 0 || run.Removed["expired"]+run.Removed["purged"] > 0 }):
		return why + ", which has never held one. Check --cache-size"
	case r.any(func(run Run) bool { return run.Removed["expired"] > 0 }):
		return why + ", where answers expire after --lifetime"
	}
	return why + ", which serves only whole answers to the same neighbor, TTL and flags"
}

// Method says how the figures on the wire come about.
func (r Report) Method() string {
	w := r.Runs[0].Wire
	text, counted := "Those without the cache are counted, and the others come from compressing what would have crossed.", w.UncachedBytes
	if w.Live {
		text, counted = "Those with the cache are counted, and the others are estimated from what it has answered.", w.Bytes
	}
	if text = "WAN bytes are the links' TCP payload, both ways. " + text; w.UnsampledBytes > 0 {
		text += fmt.Sprintf(" Links with %s of the bytes are judged by a sample of the others.", Percent(Share(w.UnsampledBytes, counted)))
	}
	return text
}

// Counted writes a number of things.
func Counted(n uint64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return Count(n) + " " + noun + "s"
}
