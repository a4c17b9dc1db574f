package engine

import (
	"bytes"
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
	// A neighbor's table tells when its answers change, and an asker's whether it can share them.
	isNeighbor := e.rules.Purge && (e.mode.Caches(in.From.Other()) || e.eavesdropper != nil)
	isAsker := e.rules.StrictKey && in.From == Inside && e.mode.Caches(Inside)
	if !isNeighbor && !isAsker {
		return
	}
	step, err := gnutella.ParseQRP(in.Frame.Payload())
	message := xxhash.Sum64(in.Frame.Payload()) // with no seed, since the next process compares digests
	r := &sender.routes
	isRead := false
	if isAsker || e.rules.checksItself() {
		isRead = r.read(in, step)
	}

	e.mu.Lock()
	defer l.unlock()
	r.table = nil
	if step == gnutella.QRPLastPatch && r.reader.Table() != nil {
		r.table = r.reader.Table()
		sender.peer.table = r.table
	}
	if step == gnutella.QRPReset && isRead {
		sender.peer.tableIsTooLarge = r.reader.Table() == nil
	}
	if !isNeighbor {
		return
	}
	resized := false
	if step == gnutella.QRPReset {
		resized = r.reset != 0 && r.reset != message
		r.reset = message
		r.digest = 0
	}
	r.digest = xxhash.Sum64(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, r.digest), message))
	switch {
	case err != nil, step == gnutella.QRPLastPatch, resized, sender.peer.tableDigest == 0:
		l.finishUpdate(sender, in.At)
		sender.peer.hasTable = sender.peer.hasTable || step == gnutella.QRPLastPatch
	case r.started.IsZero():
		r.started = in.At
	}
}

// read gives up on a table that changes more often than any servent's, since a small patch
// can inflate to a large one. It reports whether it has read the message.
func (r *routeTable) read(in *Arrival, step gnutella.QRPStep) bool {
	const eachUpdate, burst = time.Second, 8
	if step == gnutella.QRPReset || step == gnutella.QRPLastPatch {
		if floor := in.At.Add(-burst * eachUpdate); r.credit.Before(floor) {
			r.credit = floor
		}
		if !r.credit.Before(in.At) {
			r.reader = gnutella.QRPReader{}
			return false
		}
		r.credit = r.credit.Add(eachUpdate)
	}
	r.reader.Read(in.Frame.Payload())
	return true
}

// words returns which of a question's words the neighbor's table has, if that tells anything.
func (n *end) words(key *cachetable.Key) (held uint16, ok bool) {
	if n.routes.table == nil || key.Neighbor != n.ID || n.routes.known != n.peer.tableDigest || !gnutella.KeywordsOnly(key.Variant) {
		return 0, false
	}
	_, _, ok = n.routes.table.Holds(key.Text)
	if !ok {
		return 0, false
	}
	// Holds takes a short word for present, since gtk-gnutella never looks one up. LimeWire does.
	bit := uint16(1)
	for word := range bytes.FieldsSeq(key.Text) {
		if n.routes.table.Has(n.routes.table.Slot(word)) {
			held |= bit
		}
		bit <<= 1
	}
	return held, true
}

// outlasts reports whether a silence stands although this neighbor's table has changed since:
// only if none of its words has entered the table.
func (n *end) outlasts(silence *entry) bool {
	key := silence.Key()
	held, ok := n.words(&key)
	return ok && held&^silence.State.words == 0
}

// finishUpdate removes the answers that a neighbor's new table has made stale.
func (l *Link) finishUpdate(sender *end, now time.Time) {
	e, r := l.engine, &sender.routes
	if r.digest != r.known && r.digest != sender.peer.tableDigest {
		if r.table != nil && e.rules.Recall > 0 {
			l.purge(sender, e.table.Outdate)
		} else {
			l.purge(sender, e.table.Disown)
		}
		if sender.peer.hasTable {
			e.addTombstone(sender.ID, now)
		}
	}
	r.known = r.digest
	r.started = time.Time{}
	sender.peer.tableDigest = r.digest
}

// isUpdating reports whether the neighbor is in the middle of changing its table.
func (r *routeTable) isUpdating() bool { return !r.started.IsZero() && r.digest != r.known }

// finishOverdueUpdate takes an update that has not finished in time as a change of the table.
func (l *Link) finishOverdueUpdate(neighbor *end, now time.Time) {
	if r := &neighbor.routes; r.isUpdating() && now.Sub(r.started) >= patchWait {
		l.finishUpdate(neighbor, now)
	}
}
