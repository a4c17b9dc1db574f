package reassembly

import (
	"bytes"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
)

const (
	sweepEvery = 500 * time.Millisecond
	// reorderWait is how long bytes that the receiver is known to have may take to
	// turn up in the capture.
	reorderWait = 2 * time.Second
	// resendWait is how long bytes that were really lost may take to be resent.
	resendWait = 2 * time.Minute
	heldCost   = 96 // of a held segment, beyond its bytes
)

// early reports whether p answers bytes that have not been delivered yet.
func (c *connection) early(from gnutella.End, p piece) bool {
	other := &c.halves[from.Other()]
	missing := ahead(p.ack, other.next)
	return p.hasAck && other.started && !other.ended && missing > 0 && missing < maxHeldEach
}

func (c *connection) hold(h *half, p piece) {
	at, found := slices.BinarySearchFunc(h.held, p, func(a, b piece) int { return ahead(a.seq, b.seq) })
	if found && len(h.held[at].data) >= len(p.data) && (h.held[at].fin || !p.fin) {
		return
	}
	p.data = bytes.Clone(p.data)
	h.held = slices.Insert(h.held, at, p)
	c.account(h, len(p.data)+heldCost)
	c.assembler.waiting[c] = struct{}{}
}

func (c *connection) account(h *half, bytes int) {
	h.heldBytes += bytes
	c.assembler.held += bytes
}

// release delivers the held segments whose turn has come, and gives up on those
// that have waited too long. With force, nothing waits.
func (c *connection) release(force bool) {
	for c.step(gnutella.Client, false) || c.step(gnutella.Server, false) ||
		force && (c.step(gnutella.Client, true) || c.step(gnutella.Server, true)) {
		continue
	}
	if len(c.halves[0].held)+len(c.halves[1].held) == 0 {
		delete(c.assembler.waiting, c)
	}
}

func (c *connection) step(from gnutella.End, force bool) (progress bool) {
	h, other := &c.halves[from], &c.halves[from.Other()]
	if len(h.held) == 0 {
		return false
	}
	p := h.held[0]
	waited := c.assembler.now.Sub(p.arrived)
	force = force || h.heldBytes > maxHeldEach || c.assembler.held > maxHeld
	if h.hasGap() {
		// What the receiver has confirmed will not be sent again.
		if progress = force || waited >= resendWait || waited >= reorderWait && ahead(h.acked, h.next) > 0; progress {
			c.closeGap(from)
		}
		return progress
	}
	if c.early(from, p) {
		switch {
		case !force && waited < reorderWait:
			return false
		case other.hasGap(): // what follows that may still come before p
			c.closeGap(from.Other())
			return true
		case !force && len(other.held) == 0:
			c.stream.Late(from.Other(), other.advanced)
		}
	}
	c.deliver(from, c.pop(h))
	return true
}

func (h *half) hasGap() bool { return len(h.held) > 0 && ahead(h.held[0].seq, h.next) > 0 }

// closeGap goes on with the first held segment, unless the stream has long gone on without it.
func (c *connection) closeGap(from gnutella.End) {
	h := &c.halves[from]
	if p := h.held[0]; h.advanced.Sub(p.arrived) > reorderWait && ahead(p.seq, h.acked) > 0 {
		c.pop(h)
	} else {
		c.skip(from, p.seq, Gap)
	}
}

func (c *connection) pop(h *half) piece {
	p := h.held[0]
	h.held[0] = piece{}
	h.held = h.held[1:]
	c.account(h, -len(p.data)-heldCost)
	return p
}
