package engine

import "github.com/gwproxy/gwproxy/gnutella"

func fastEnough(hitPayload []byte, minSpeed uint16) bool {
	if minSpeed == 0 {
		return true
	}
	speed, ok := gnutella.HitSpeed(hitPayload)
	return !ok || speed >= uint32(minSpeed)
}
