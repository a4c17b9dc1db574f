package engine

import "github.com/gwproxy/gwproxy/gnutella"

// Old servents put a minimum speed in a query. The neighbor is asked for all speeds, so that one
// answer serves every asker, and each gets only the hits that are fast enough.

// takeSpeed takes the speed out of a query, unless its neighbor would drop one without.
func (r *Rules) takeSpeed(query *gnutella.Query, neighbor *end) (minSpeed uint16) {
	speed, ok := query.MinSpeed()
	if !ok || r.LegacySpeedOnly && !neighbor.Legacy {
		return 0
	}
	query.Flags = [2]byte{}
	return speed
}

func fastEnough(hitPayload []byte, minSpeed uint16) bool {
	if minSpeed == 0 {
		return true
	}
	speed, ok := gnutella.HitSpeed(hitPayload)
	return !ok || speed >= uint32(minSpeed)
}
