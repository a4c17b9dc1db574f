package proxy

import (
	"cmp"
	"errors"
	"io"
	"net"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
)

// batchSize is how much a pump gathers before it writes, if the input does not
// pause first. It bounds what one read of a deflated link can grow into.
const batchSize = 32 << 10

// A pump carries the frames of one direction of a link. It writes before every
// read of its socket, so the frames of one read share a write, none waits for
// more input, and a slow receiver slows the sender.
type pump struct {
	conn         *connection
	src          *net.TCPConn
	socket       *socket
	servent      gnutella.Servent
	side         engine.Side
	onward, back *outlet

	early      []byte // read with the handshake
	now        time.Time
	batch      buffer // for onward
	replies    buffer // for back
	midFrame   bool   // the stream so far stops inside a frame
	senderBusy bool
	inflation  inflation
	waiting    waiting
	unmetered  bool // frames have been added to the inbound stream since its last flush
}

func newPump(c *connection, from gnutella.End, early []byte) *pump {
	return &pump{
		conn: c, src: c.legs[from], socket: newSocket(c.legs[from]), servent: c.servents[from], side: c.side(from),
		onward: c.outlets[from.Other()], back: c.outlets[from],
		early: append([]byte(nil), early...), // without the buffer that it was read into
	}
}

// run returns nil once the sender has closed and all is delivered.
func (p *pump) run() error {
	// Writing nothing lets out any replies that were waiting for the handshake.
	if err := p.onward.send(nil, false); err != nil {
		return err
	}
	frames, inflater := p.servent.Frames(p)
	err := p.relayFrames(frames)
	p.waiting.queries.Wait()
	p.conn.link.Hangup(p.side, p.conn.server.Now())
	finished := inflater != nil && inflater.Finished()
	if err = errors.Join(err, p.flush(), p.onward.finish(finished)); err != nil || !finished {
		return err
	}
	rest, err := inflater.Rest()
	if err == nil {
		var n int64
		if n, err = io.Copy(p.onward.conn, rest); p.side == engine.Inside {
			p.conn.crossed(n)
			p.conn.server.wan.meter.Add(wire.Write(int(n)), wire.Count{})
		}
	}
	return ignoreEOF(err)
}

func (p *pump) relayFrames(frames *gnutella.Reader) error {
	for expected := 0; ; expected-- {
		if expected <= 0 {
			expected = p.expect(frames)
		}
		piece, err := frames.Next()
		if err != nil {
			return ignoreEOF(err)
		}
		out := piece.Bytes
		if f := piece.Frame(); f != nil {
			out = p.decide(f)
		}
		p.batch.append(out)
		p.inflation.inflated += len(piece.Bytes)
		p.midFrame = !piece.Last
		full := false
		if p.side == engine.Outside {
			p.unmetered, full = true, p.conn.inbound.Everywhere(piece.Bytes)
		}
		// The end of a streamed frame goes at once: replies may be waiting for it.
		if full || !piece.First || p.batch.len() >= batchSize || p.replies.len() >= batchSize {
			if err := cmp.Or(p.flush(), p.pace()); err != nil {
				return err
			}
		}
	}
}

// expect tells the engine of the frames that have been read, and returns how many.
func (p *pump) expect(frames *gnutella.Reader) int {
	var room [engine.Lookahead]gnutella.Frame
	var coming [engine.Lookahead]engine.Coming
	ahead := frames.Ahead(room[:0])
	if len(ahead) < 2 {
		return len(ahead)
	}
	p.waiting.handling.Lock()
	defer p.waiting.handling.Unlock()
	for i, f := range ahead {
		coming[i] = engine.Coming{Link: p.conn.link, From: p.side, Frame: f}
	}
	engine.Expect(coming[:len(ahead)])
	return len(ahead)
}

func (p *pump) decide(f gnutella.Frame) (forward []byte) {
	s := p.conn.server
	s.traffic.Frame(p.side, f.Type())
	var replies []byte
	switch f.Type() {
	case gnutella.TypeQuery:
		p.senderBusy = p.senderBusy && p.back.full()
		replies = p.replies.bytes()
		p.conn.queries.Add(1)
	case gnutella.TypeBye:
		p.waiting.queries.Wait()
		p.onward.seal()
	}
	in := engine.Arrival{From: p.side, Frame: f, At: p.now, SenderBusy: p.senderBusy, Price: s.wan.price(f, p.servent.Deflate)}
	var v engine.Verdict
	if s.Fleet == nil {
		v = p.conn.link.Handle(in, replies)
	} else {
		v = p.handleInFleet(in, replies)
	}
	if len(v.Reply) > len(replies) {
		if p.replies.set(v.Reply); v.Outcome.Saved() {
			p.conn.served(p.side, v.Reply[len(replies):])
			p.unmetered = p.unmetered || p.side == engine.Inside
		}
	}
	p.note(f, v.Outcome)
	return v.Forward
}

func (p *pump) note(f gnutella.Frame, outcome engine.Outcome) {
	if decided := p.conn.server.Decided; decided != nil && f.Type() == gnutella.TypeQuery {
		decided(p.side)
	}
	if outcome.Saved() {
		p.conn.cacheHits.Add(1)
	}
	if s := p.conn.server; s.LogQueries && outcome != engine.Unseen {
		s.logQuery(p.src, f, outcome.String())
	}
}

// Read is the frames' source.
func (p *pump) Read(b []byte) (n int, err error) {
	if len(p.early) > 0 {
		n = copy(b, p.early)
		p.early = p.early[n:]
	} else if err = p.flush(); err == nil {
		n, err = p.socket.Read(b)
	}
	if p.inflation.read += n; p.side == engine.Outside {
		p.conn.inbound.Crossed(n)
		p.conn.crossed(int64(n))
	} else if n > 0 {
		p.conn.server.wan.meter.Add(wire.Count{}, wire.Write(n))
	}
	p.now = p.conn.server.Now()
	return n, err
}

func (p *pump) flush() (err error) {
	if p.replies.len() > 0 {
		p.senderBusy = !p.back.reply(p.replies.bytes())
	}
	if p.batch.len() > 0 {
		err = p.onward.send(p.batch.bytes(), p.midFrame)
	}
	p.replies.release()
	p.batch.release()
	if p.unmetered {
		p.unmetered = false
		p.conn.inbound.Flush()
	}
	return err
}

// pace holds back a stream that inflates beyond its allowance.
func (p *pump) pace() error {
	const step = 50 * time.Millisecond
	from, began := p.onward.delivery.to.Other(), p.now
	for waited := time.Duration(0); p.inflation.exceeds(p.conn.server.limits.Load().InflateRate); waited += step {
		if p.conn.broken.Load() {
			return net.ErrClosed
		}
		if waited == stallAfter { // what it sends meanwhile is not being read
			p.conn.stall(from, true, began)
			defer p.conn.stall(from, false, began)
		}
		time.Sleep(step)
		p.now = p.conn.server.Now()
	}
	return nil
}

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (s *Server) logQuery(asker *net.TCPConn, f gnutella.Frame, outcome string) {
	query, _ := gnutella.ParseQuery(f.Payload())
	s.Log.Info("query", "asker", remote(asker), "text", string(query.Text), "outcome", outcome)
}
