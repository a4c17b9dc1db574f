package engine

import "github.com/gwproxy/gwproxy/gnutella"

// A query goes on as it came, but for its speed, its out-of-band flags, and a TTL that the policy keeps.

// forFill returns a query as the neighbor must get it for its hits to be recorded: in-band, and for
// all speeds.
func (r *request) forFill(f gnutella.Frame, ttl uint8) gnutella.Frame {
	if r.minSpeed == 0 && r.inBand == nil {
		return r.withTTL(f, ttl)
	}
	payload := f.Payload()
	if r.inBand != nil {
		payload = r.inBand
	}
	rewritten := r.rewrite(f, ttl, payload)
	if r.minSpeed != 0 {
		clear(rewritten.Payload()[:2])
	}
	return rewritten
}

func (r *request) withTTL(f gnutella.Frame, ttl uint8) gnutella.Frame {
	if ttl == f.TTL() {
		return f
	}
	return r.rewrite(f, ttl, f.Payload())
}

func (r *request) rewrite(f gnutella.Frame, ttl uint8, payload []byte) gnutella.Frame {
	r.parser.rewritten = gnutella.AppendFrame(r.parser.rewritten[:0], f.MUID(), f.Type(), ttl, f.Hops(), payload)
	return r.parser.rewritten
}
