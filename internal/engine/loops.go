package engine

// A loopDetector tells whether the neighbors can reach each other without the gateway, by how often
// a search arrives from outside when it has already crossed.
//
// Where they cannot, each neighbor's answer is the same however a search arrived. Where they can, a
// search from outside has already reached some hosts by other paths, and which hosts depends on where
// it began.
type loopDetector struct {
	// first counts the searches that have arrived from outside, and again the later arrivals of any
	// search on another link.
	first, again int
}

func (d *loopDetector) note(isFirst bool) {
	const arrivalsKept = 1024 // At this many the counts are halved, so that they stay recent.
	if isFirst {
		d.first++
	} else {
		d.again++
	}
	if d.first+d.again >= arrivalsKept {
		d.first /= 2
		d.again /= 2
	}
}

// hasLoops reports whether more than one search in four arrives again. A few are not enough to tell.
func (d *loopDetector) hasLoops() bool {
	const leastAgain = 8
	return d.again >= leastAgain && 4*d.again > d.first
}
