package engine

import (
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/gwproxy/gwproxy/cachetable"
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

	reader gnutella.QRPReader // used outside the lock
	credit time.Time          // up to which the reader's work is paid for
	table  gnutella.QRPTable  // nil unless the last message finished an update
}

func (l *Link) handleQRP(in *Arrival) {
	e, sender := l.engine, &l.ends[in.From]
	if !e.rules.Purge || !e.mode.Caches(in.From.Other()) && e.eavesdropper == nil {
		return
	}
	step, err := gnutella.ParseQRP(in.Frame.Payload())
	message := xxhash.Sum64(in.Frame.Payload()) // with no seed, since the next process compares digests
	r := &sender.routes
	if e.ledger != nil {
		r.read(in, step)
	}

	l.lock()
	defer l.unlock(in.At)
	if r.table = nil; step == gnutella.QRPLastPatch {
		r.table = r.reader.Table()
	}
	resized := false
	if step == gnutella.QRPReset {
		resized = r.reset != 0 && r.reset != message
		r.reset, r.digest = message, 0
	}
	r.digest = xxhash.Sum64(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, r.digest), message))
	switch {
	case err != nil, step == gnutella.QRPLastPatch, resized, sender.peer.routeTable.Load() == 0:
		l.finishUpdate(sender, in.At)
		sender.peer.hasTable = sender.peer.hasTable || step == gnutella.QRPLastPatch
	case r.started.IsZero():
		r.started = in.At
	}
}

// read gives up on a table that changes more often than any servent's, since a small patch
// can inflate to a large one.
func (r *routeTable) read(in *Arrival, step gnutella.QRPStep) {
	const eachUpdate, burst = time.Second, 8
	if step == gnutella.QRPReset || step == gnutella.QRPLastPatch {
		if floor := in.At.Add(-burst * eachUpdate); r.credit.Before(floor) {
			r.credit = floor
		}
		if !r.credit.Before(in.At) {
			r.reader = gnutella.QRPReader{}
			return
		}
		r.credit = r.credit.Add(eachUpdate)
	}
	r.reader.Read(in.Frame.Payload())
}

// words returns which of a question's words the neighbor's table has, if that tells anything.
func (n *end) words(key *cachetable.Key) (held uint16, ok bool) {
	if n.routes.table == nil || key.Neighbor != n.ID || n.routes.known != n.peer.routeTable.Load() || !gnutella.KeywordsOnly(key.Variant) {
		return 0, false
	}
	held, _, ok = n.routes.table.Holds(key.Text)
	return held, ok
}

// outlasts reports whether a silence stands although this neighbor's table has changed since:
// only if none of its words has entered the table.
func (n *end) outlasts(silence *entry) bool {
	key := silence.Key()
	held, ok := n.words(&key)
	return ok && held&^silence.State.words == 0
}

func (l *Link) finishUpdate(sender *end, now time.Time) {
	r := &sender.routes
	if r.digest != r.known && r.digest != sender.peer.routeTable.Load() {
		remove := (*table).Disown
		if r.table != nil && l.engine.rules.Recall > 0 {
			remove = (*table).Outdate
		}
		l.purge(sender, remove, sender.peer.hasTable, now)
	}
	r.known, r.started = r.digest, time.Time{}
	sender.peer.routeTable.Store(r.digest)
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
