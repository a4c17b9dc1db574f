package engine

import "github.com/gwproxy/gwproxy/gnutella"

// A query goes on as it came, but for its speed, its out-of-band flags, and a TTL that the policy keeps.

// asked returns a query as the neighbor must get it for its hits to teach: in-band, and for
// all speeds.
func (q *question) asked(f gnutella.Frame, ttl uint8) gnutella.Frame {
	if q.minSpeed == 0 && q.inBand == nil {
		return q.withTTL(f, ttl)
	}
	payload := f.Payload()
	if q.inBand != nil {
		payload = q.inBand
	}
	*q.room = gnutella.AppendFrame((*q.room)[:0], f.MUID(), f.Type(), ttl, f.Hops(), payload)
	if q.minSpeed != 0 {
		clear(q.room.Payload()[:2])
	}
	return *q.room
}

func (q *question) withTTL(f gnutella.Frame, ttl uint8) gnutella.Frame {
	if ttl == f.TTL() {
		return f
	}
	*q.room = gnutella.AppendFrame((*q.room)[:0], f.MUID(), f.Type(), ttl, f.Hops(), f.Payload())
	return *q.room
}
