package reassembly

import (
	"bytes"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
)

// maxWindow is how far from the expected number a segment can be and still be this connection's.
const maxWindow = 1 << 30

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
	first, next    uint32    // sequence numbers
	sent           uint32    // the end of the latest segment
	acked          uint32    // the furthest that the other end has confirmed
	advanced       time.Time // when next last moved on
	recent         []byte    // the bytes before next, on a link
	held           []piece
	heldBytes      int
	started, ended bool
	closed         bool // a FIN or RST was seen, even if nobody was listening
	reset          bool // by this end
}

type piece struct {
	seq, ack    uint32
	data        []byte
	missing     int // bytes after data, which the snap length cut off
	arrived     time.Time
	hasAck, fin bool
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
		h.started, h.first, h.next, h.sent, h.acked = true, seq, seq, seq, seq
	}
}

func (c *connection) sender(s *capture.Segment) gnutella.End {
	if s.Src == c.Client {
		return gnutella.Client
	}
	return gnutella.Server
}

// supersededBy reports whether s opens a new connection on the same ports, or shows that this
// one has outlived its reset.
func (c *connection) supersededBy(s *capture.Segment) bool {
	h := &c.halves[c.sender(s)]
	if s.SYN {
		return h.started && h.first != s.Seq+1 || !s.ACK && h.closed
	}
	return h.reset && !s.RST && len(s.Payload) > 0 && ahead(s.Seq, h.next) >= 0
}

// mayReset reports whether the receiver would heed a reset with this number (RFC 5961).
func (h *half) mayReset(seq uint32) bool {
	return !h.started || seq == h.sent || seq == h.next+1 || int64(ahead(seq, h.acked))*int64(ahead(seq, h.next)) <= 0
}

func (c *connection) add(s *capture.Segment) {
	from := c.sender(s)
	h, other := &c.halves[from], &c.halves[from.Other()]
	if s.RST && !c.done && !h.mayReset(s.Seq) {
		return
	}
	p := piece{seq: s.Seq, ack: s.Ack, hasAck: s.ACK, data: s.Payload, fin: s.FIN, missing: s.Missing, arrived: c.assembler.now}
	if s.SYN {
		p.seq++
	}
	hasData := len(p.data)+p.missing > 0
	if s.SYN || hasData {
		h.start(p.seq)
	}
	if h.sent = p.seq + uint32(len(p.data)+p.missing); s.FIN {
		h.sent++
	}
	c.Heard[from] = true
	h.closed = h.closed || s.FIN || s.RST
	other.closed = other.closed || s.RST
	if s.ACK && other.started && ahead(s.Ack, other.acked) > 0 {
		other.acked = s.Ack
	}
	switch {
	case c.done:
		return
	case s.RST:
		h.reset = c.Link
		c.finish(Closed)
		return
	case c.stream == nil && hasData:
		c.assembler.move(c, c.assembler.known, c.assembler.followed)
		c.First = [2]uint32{s.Seq, s.Ack}
		c.stream = c.assembler.open(&c.Conn)
	}
	if c.stream == nil || h.ended || !hasData && !p.fin {
		return
	}
	h.start(p.seq)
	if distance := ahead(p.seq, h.next); distance > maxWindow || distance < -maxWindow {
		return
	}
	if old := ahead(h.sent, h.next) <= 0; old || len(h.held) == 0 && ahead(p.seq, h.next) <= 0 && !c.early(from, p) {
		c.deliver(from, p)
	} else {
		c.hold(h, p)
	}
	if len(h.held)+len(other.held) > 0 {
		c.release(false)
	}
}

func (c *connection) deliver(from gnutella.End, p piece) {
	h, a := &c.halves[from], c.assembler
	seen := ahead(h.next, p.seq)
	if c.Link && seen > 0 && h.contradicts(p) {
		c.Conflict = true
	}
	if seen > len(p.data)+p.missing {
		return
	}
	if fresh := p.data[min(seen, len(p.data)):]; len(fresh) > 0 {
		wasLink := c.Link
		if h.next, h.advanced = h.next+uint32(len(fresh)), a.now; wasLink {
			h.remember(fresh)
		}
		if !c.stream.Data(from, fresh, a.now) {
			c.endBoth(Closed)
			return
		}
		if c.Link && !wasLink {
			a.move(c, a.followed, a.links)
		}
	}
	if after := p.seq + uint32(len(p.data)+p.missing); ahead(after, h.next) > 0 {
		c.skip(from, after, Snapped)
	}
	if p.fin {
		c.end(from, Closed)
	}
}

// skip gives up on the bytes before a sequence number.
func (c *connection) skip(from gnutella.End, to uint32, why Ending) {
	h := &c.halves[from]
	if h.next, h.recent = to, h.recent[:0]; !c.stream.Lost(from, why, h.advanced) {
		c.end(from, why)
	}
}

func (h *half) remember(p []byte) {
	const kept = 1 << 10
	if len(h.recent)+len(p) > 2*kept {
		p = p[max(len(p)-kept, 0):]
		h.recent = append(h.recent[:0], h.recent[len(h.recent)-min(kept-len(p), len(h.recent)):]...)
	}
	h.recent = append(h.recent, p...)
}

// contradicts compares a segment with what has lately been delivered under its numbers.
func (h *half) contradicts(p piece) bool {
	const keepalive = 1 // whose byte means nothing
	at := len(h.recent) - ahead(h.next, p.seq)
	if at < 0 || len(p.data) <= keepalive {
		return false
	}
	n := min(len(p.data), len(h.recent)-at)
	return !bytes.Equal(p.data[:n], h.recent[at:at+n])
}

func (c *connection) end(from gnutella.End, why Ending) {
	h := &c.halves[from]
	if h.ended {
		return
	}
	c.account(h, -h.heldBytes)
	h.ended, h.held, h.recent = true, nil, nil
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
