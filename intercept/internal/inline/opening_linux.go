package inline

import (
	"bytes"
	"errors"
	"net/netip"
	"os"
	"time"

	"github.com/google/gopacket/layers"

	"github.com/gwproxy/gwproxy/gnutella"
)

// The bounds on the Gnutella handshakes that are being read. A connection beyond them crosses.
const (
	maxOpenings     = 4096
	maxOpeningBytes = 8 << 20
)

// Ended is a connection that was left to the kernel, because its Gnutella handshake did not end
// in a link that can be read.
type Ended struct {
	Client, Server netip.AddrPort
	Protocol       gnutella.Protocol
	Handshake      *gnutella.Handshake
	// Bytes is how much both ends had sent by then.
	Bytes int
}

// An opening is a connection whose packets are held and let through one by one, while the
// process reads its Gnutella handshake.
type opening struct {
	flow    flow
	tcp     handshake
	parser  gnutella.Handshake
	streams [2]stream // by side
	began   time.Time
}

// A stream is what one end has sent.
type stream struct {
	crossed []byte // the bytes that have been let through, from the first
	acked   int    // how many of those the other end has acknowledged

	// The rest is from the end's latest held segment. seenAt is zero if there was none.
	seenAt time.Duration
	window uint16
	clock  uint32
}

// An action is what to do with a held segment.
type action int

const (
	letThrough action = iota // and go on reading
	discard                  // its sender will repeat it
	takeLink                 // and hand the segment to the link's sockets
	leaveLink                // the handshake has ended in something that cannot be read
	distrust                 // leave the link, since its bytes may not be what we have seen
)

func (o *opening) synSeq() uint32 { return o.tcp.End[o.tcp.Opener].SYNSeq }

func (o *opening) size() int { return len(o.streams[inside].crossed) + len(o.streams[outside].crossed) }

func (o *opening) endOf(s side) gnutella.End {
	if s == o.tcp.Opener {
		return gnutella.Client
	}
	return gnutella.Server
}

// read takes the next held segment. Only bytes of the handshake are ever let through, so a link
// is always taken before its first frame.
func (o *opening) read(from side, segment *layers.TCP, now time.Duration) action {
	if segment.RST {
		return leaveLink
	}
	if segment.SYN {
		return letThrough
	}
	s := &o.streams[from]
	offset := int(int32(segment.Seq - o.tcp.End[from].SYNSeq - 1))
	if offset > len(s.crossed) {
		return discard // It has overtaken another, and would leave a gap in what we have read.
	}
	if offset < 0 {
		return letThrough // It is a keep-alive, or its receiver will refuse it.
	}
	o.noteHeader(from, segment, now)

	repeated := min(len(s.crossed)-offset, len(segment.Payload))
	if !bytes.Equal(segment.Payload[:repeated], s.crossed[offset:offset+repeated]) {
		return distrust
	}
	fresh := segment.Payload[repeated:]
	inHandshake := o.parser.Feed(o.endOf(from), fresh)
	protocol := o.parser.Protocol()
	if protocol == gnutella.Undecided && inHandshake < len(fresh) {
		protocol = o.parser.Expected() // One end has begun its frames before the other has answered.
	}
	if protocol == gnutella.Gnutella {
		return takeLink
	}
	s.crossed = append(s.crossed, fresh...)
	if protocol != gnutella.Undecided || segment.FIN {
		return leaveLink
	}
	return letThrough
}

func (o *opening) noteHeader(from side, segment *layers.TCP, now time.Duration) {
	s := &o.streams[from]
	clock := readOptions(segment).clock
	if s.seenAt == 0 || int32(clock-s.clock) >= 0 {
		s.seenAt = now
		s.window = segment.Window
		s.clock = clock
	}
	other := &o.streams[from.other()]
	acked := int(int32(segment.Ack - o.tcp.End[from.other()].SYNSeq - 1))
	if segment.ACK && acked > other.acked && acked <= len(other.crossed) {
		other.acked = acked
	}
}

// advance moves terms from the TCP handshake to the point that the opening has reached.
func (o *opening) advance(t *terms) {
	for i, s := range o.streams {
		p := &t.party[i]
		p.firstSeq += uint32(len(s.crossed))
		p.unacked = s.crossed[s.acked:]
		if s.seenAt != 0 {
			p.seenAt = s.seenAt
			p.window = uint32(s.window) << p.scale
			p.clock = s.clock
		}
	}
}

func (o *opening) ended() Ended {
	protocol := o.parser.Protocol()
	if protocol == gnutella.Undecided {
		protocol = o.parser.Expected()
	}
	if protocol == gnutella.Gnutella {
		protocol = gnutella.Other // The handshake was never finished.
	}
	opener := o.tcp.Opener
	return Ended{Client: o.flow.end(opener), Server: o.flow.end(opener.other()), Protocol: protocol, Handshake: &o.parser, Bytes: o.size()}
}

// openings are used only by serveHeld.
type openings struct {
	byFlow map[flow]*opening
	bytes  int // that their streams hold
}

func (all *openings) remove(o *opening) {
	all.bytes -= o.size()
	delete(all.byFlow, o.flow)
}

// serveHeld decides about each held frame, until the hold is closed.
func (t *Tap) serveHeld() {
	const expireEvery = time.Second
	buffer := make(frame, largestFrame)
	for {
		_ = t.hold.file.SetReadDeadline(time.Now().Add(expireEvery)) // If it is closed, the read says so.
		for {
			n, err := t.hold.file.Read(buffer)
			if errors.Is(err, os.ErrClosed) {
				return
			}
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			}
			if t.handleHeld(buffer[:n]) != discard {
				t.hold.release(buffer[:n])
			}
		}
		t.expireOpenings()
	}
}

func (t *Tap) handleHeld(held frame) action {
	var l link
	f, ok := held.flow()
	if !ok || t.links.Lookup(&f, &l) != nil {
		return discard
	}
	o := t.openings.byFlow[f]
	if o != nil && (l.State != offered || o.synSeq() != l.SYNSeq) {
		t.openings.remove(o) // The programs have given it up, and counted that.
		o = nil
	}
	if l.State != offered {
		return letThrough
	}
	if o == nil {
		o = t.beginOpening(f, l)
	}
	if o == nil {
		return letThrough
	}

	result := distrust
	if segment, err := held.segment(); err == nil {
		sizeBefore := o.size()
		result = o.read(held.from(), segment, t.now())
		t.openings.bytes += o.size() - sizeBefore
	}
	switch {
	case result == takeLink:
		t.openings.remove(o)
		t.offer(o, l)
	case result == leaveLink:
		t.endOpening(o, Uncacheable)
	case result == distrust:
		t.endOpening(o, Unsure)
	case t.openings.bytes > maxOpeningBytes:
		t.endOpening(o, TableFull)
	}
	return result
}

// beginOpening handles a connection's first held frame. It returns nil if that has decided it.
func (t *Tap) beginOpening(f flow, l link) *opening {
	o := &opening{flow: f, began: time.Now()}
	if t.handshakes.Lookup(&f, &o.tcp) != nil || o.synSeq() != l.SYNSeq {
		t.pass(f, l.SYNSeq, TableFull) // A flood of SYNs has pushed it out.
		return nil
	}
	_ = t.handshakes.Delete(&f) // Or else it is pushed out later.
	switch {
	case t.staysInside(f, l, t.router.Load()):
		t.pass(f, l.SYNSeq, Local)
	case t.config.Ended == nil:
		t.offer(o, l)
	case o.tcp.Ahead > 0:
		t.pass(f, l.SYNSeq, Unsure) // The server has a part of the greeting that we will never see.
	case len(t.openings.byFlow) >= maxOpenings:
		t.pass(f, l.SYNSeq, TableFull)
	default:
		crossed := []byte(greeting[:o.tcp.Crossed])
		o.streams[o.tcp.Opener].crossed = crossed
		o.parser.Feed(gnutella.Client, crossed)
		t.openings.byFlow[f] = o
		t.openings.bytes += len(crossed)
		return o
	}
	return nil
}

func (t *Tap) endOpening(o *opening, outcome Outcome) {
	t.openings.remove(o)
	if t.pass(o.flow, o.synSeq(), outcome) && outcome == Uncacheable {
		t.config.Ended(o.ended())
	}
}

func (t *Tap) expireOpenings() {
	limit := time.Duration(t.handshakeTime.Load())
	for _, o := range t.openings.byFlow {
		if time.Since(o.began) > limit {
			t.endOpening(o, Uncacheable)
		}
	}
}

// pass leaves an offered connection to the kernel, and counts why. It is false if the programs
// gave the connection up first, in which case they have counted it.
func (t *Tap) pass(f flow, synSeq uint32, outcome Outcome) bool {
	if t.settle(f, synSeq, passed) != nil {
		return false
	}
	t.outcomes[outcome].Add(1)
	return true
}
