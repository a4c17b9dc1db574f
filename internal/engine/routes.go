package engine

import (
	"hash/maphash"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

// patchWait is how long an unfinished QRP update may still turn out to be the
// same table sent again.
const patchWait = 5 * time.Second

// routeTable follows the QRP table that a neighbor sends on one link, by a
// digest of the messages since its last reset. A new table means that the
// neighbor's files have changed; the same one again, as GnutellaBun sends every
// 30 s, does not.
type routeTable struct {
	reset   uint64 // digest of the last reset alone
	digest  uint64
	known   uint64    // the digest when an update last finished
	started time.Time // of an unfinished update
}

func (l *Link) handleQRP(in *Arrival) {
	e, sender := l.engine, &l.ends[in.From]
	if !e.rules.Purge || !e.mode.Caches(in.From.Other()) && e.eavesdropper == nil {
		return
	}
	step, err := gnutella.ParseQRP(in.Frame.Payload())
	message := maphash.Bytes(e.seed, in.Frame.Payload())

	l.lock()
	defer l.unlock(in.At)
	r := &sender.routes
	resized := false
	if step == gnutella.QRPReset {
		resized = r.reset != 0 && r.reset != message
		r.reset, r.digest = message, 0
	}
	r.digest = maphash.Comparable(e.seed, [2]uint64{r.digest, message})
	switch {
	case err != nil, step == gnutella.QRPLastPatch, resized, sender.peer.routeTable == 0:
		l.finishUpdate(sender, in.At)
		sender.peer.hasTable = sender.peer.hasTable || step == gnutella.QRPLastPatch
	case r.started.IsZero():
		r.started = in.At
	}
}

func (l *Link) finishUpdate(sender *end, now time.Time) {
	r := &sender.routes
	if r.digest != r.known && r.digest != sender.peer.routeTable {
		l.purge(sender, sender.peer.hasTable, now)
	}
	r.known, sender.peer.routeTable, r.started = r.digest, r.digest, time.Time{}
}

// routesSteady reports whether a neighbor is between updates of its table.
func (l *Link) routesSteady(neighbor *end, now time.Time) bool {
	r := &neighbor.routes
	if r.started.IsZero() || r.digest == r.known {
		return true
	}
	if now.Sub(r.started) < patchWait {
		return false
	}
	l.finishUpdate(neighbor, now)
	return true
}
