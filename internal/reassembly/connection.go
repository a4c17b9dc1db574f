package reassembly

import (
	"bytes"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/capture"
)

const (
	sweepEvery = 500 * time.Millisecond
	// reorderWait is how long bytes that the receiver is known to have may take to
	// turn up in the capture.
	reorderWait = 2 * time.Second
	// resendWait is how long bytes that were really lost may take to be resent.
	resendWait = 2 * time.Minute
	// maxWindow is how far from the expected number a segment can be and still be
	// this connection's.
	maxWindow = 1 << 30
	heldCost  = 96 // of a held segment, beyond its bytes
)

type connection struct {
	Conn
	assembler *Assembler
	key       flow
	serial    uint64
	stream    Stream // nil before the first payload and after the end
	halves    [2]half
	done      bool
}

// A half is one direction.
type half struct {
	started     bool
	first, next uint32 // sequence numbers
	acked       uint32 // the furthest that the other end has confirmed
	held        []piece
	heldBytes   int
	ended       bool
	closed      bool // a FIN or RST was seen, even if nobody was listening
}

type piece struct {
	seq, ack     uint32
	data         []byte
	arrived      time.Time
	hasAck       bool
	fin, snapped bool
}

// ahead says how far a is past b, across the wrap.
func ahead(a, b uint32) int { return int(int32(a - b)) }

func newConnection(a *Assembler, key flow, s *capture.Segment) *connection {
	c := &connection{Conn: Conn{Client: s.Src, Server: s.Dst, Midstream: !s.SYN}, assembler: a, key: key, serial: a.serial}
	if s.SYN && s.ACK {
		c.Client, c.Server = s.Dst, s.Src
		c.halves[gnutella.Client].start(s.Ack)
	}
	return c
}

func (h *half) start(seq uint32) {
	if !h.started {
		h.started, h.first, h.next, h.acked = true, seq, seq, seq
	}
}

func (c *connection) sender(s *capture.Segment) gnutella.End {
	if s.Src == c.Client {
		return gnutella.Client
	}
	return gnutella.Server
}

// supersededBy reports whether s opens a new connection on the same ports.
func (c *connection) supersededBy(s *capture.Segment) bool {
	h := &c.halves[c.sender(s)]
	return s.SYN && (h.started && h.first != s.Seq+1 || !s.ACK && h.closed)
}

func (c *connection) add(s *capture.Segment) {
	from := c.sender(s)
	h, other := &c.halves[from], &c.halves[from.Other()]
	p := piece{seq: s.Seq, ack: s.Ack, hasAck: s.ACK, data: s.Payload, fin: s.FIN, snapped: s.Missing > 0, arrived: c.assembler.now}
	if s.SYN {
		p.seq++
	}
	hasData := len(p.data) > 0 || p.snapped
	if s.SYN || hasData {
		h.start(p.seq)
	}
	h.closed = h.closed || s.FIN || s.RST
	other.closed = other.closed || s.RST
	if s.ACK && other.started && ahead(s.Ack, other.acked) > 0 {
		other.acked = s.Ack
	}
	switch {
	case c.done:
		return
	case s.RST:
		c.finish(Closed)
		return
	case c.stream == nil && hasData:
		c.assembler.follow(c)
	}
	if c.stream == nil || h.ended || !hasData && !p.fin {
		return
	}
	h.start(p.seq)
	if distance := ahead(p.seq, h.next); distance > maxWindow || distance < -maxWindow {
		return
	}
	if len(h.held) == 0 && ahead(p.seq, h.next) <= 0 && !c.early(from, p) {
		c.deliver(from, p)
	} else {
		c.hold(h, p)
	}
	if len(h.held)+len(other.held) > 0 {
		c.release(false)
	}
}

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
	h := &c.halves[from]
	if len(h.held) == 0 {
		return false
	}
	p := h.held[0]
	waited := c.assembler.now.Sub(p.arrived)
	force = force || h.heldBytes > maxHeldEach || c.assembler.held > maxHeld
	if ahead(p.seq, h.next) > 0 {
		// What the receiver has confirmed will not be sent again.
		if progress = force || waited >= resendWait || waited >= reorderWait && ahead(h.acked, h.next) > 0; progress {
			c.end(from, Gap)
		}
		return progress
	}
	if !force && waited < reorderWait && c.early(from, p) {
		return false
	}
	h.held[0] = piece{}
	h.held = h.held[1:]
	c.account(h, -len(p.data)-heldCost)
	c.deliver(from, p)
	return true
}

func (c *connection) deliver(from gnutella.End, p piece) {
	h := &c.halves[from]
	seen := ahead(h.next, p.seq)
	if seen > len(p.data) {
		return
	}
	if fresh := p.data[seen:]; len(fresh) > 0 {
		h.next += uint32(len(fresh))
		if !c.stream.Data(from, fresh, c.assembler.now) {
			c.endBoth(Closed)
			return
		}
	}
	if p.snapped {
		c.end(from, Snapped)
	} else if p.fin {
		c.end(from, Closed)
	}
}

func (c *connection) end(from gnutella.End, why Ending) {
	h := &c.halves[from]
	if h.ended {
		return
	}
	c.account(h, -h.heldBytes)
	h.ended, h.held = true, nil
	if c.stream != nil {
		c.stream.End(from, why, c.assembler.now)
	}
	if c.halves[from.Other()].ended {
		c.done, c.stream = true, nil
		c.assembler.forget(c)
	}
}

func (c *connection) endBoth(why Ending) {
	c.end(gnutella.Client, why)
	c.end(gnutella.Server, why)
}

func (c *connection) finish(why Ending) {
	c.release(true)
	c.endBoth(why)
}
