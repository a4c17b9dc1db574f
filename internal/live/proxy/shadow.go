package proxy

import (
	"fmt"
	"net"
	"runtime/debug"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/score"
)

// A tap is the frames' source in shadow mode. It forwards every byte that it has
// read before it reads again, so a query is scored before its answer can come.
type tap struct {
	conn      *connection
	src, dst  *net.TCPConn
	delivery  *delivery
	early     []byte
	unsent    buffer
	err       error
	inflation inflation
	scored    *score.Link
	side      engine.Side
}

func (t *tap) Read(p []byte) (n int, _ error) {
	if len(t.early) > 0 {
		n = copy(p, t.early)
		t.early = t.early[n:]
	} else if t.flush(); t.err == nil {
		t.scored.Flush(t.side)
		n, t.err = t.src.Read(p)
	}
	t.unsent.append(p[:n])
	t.inflation.read += n
	t.scored.Received(t.side, n)
	t.conn.crossed(int64(n))
	return n, t.err
}

func (t *tap) flush() {
	if t.unsent.len() > 0 {
		t.delivery.beginWrite()
		defer t.delivery.endWrite()
		if _, err := t.dst.Write(t.unsent.bytes()); err != nil {
			t.err = err
		}
	}
	t.unsent.release()
}

// shadow scores one direction while it forwards its bytes as they are. If the
// stream stops making sense, it returns nil and what is left for a tunnel.
func (c *connection) shadow(from gnutella.End, early []byte) (rest []byte, err error) {
	s, side := c.server, c.side(from)
	t := &tap{conn: c, src: c.legs[from], dst: c.legs[from.Other()], delivery: &c.deliveries[from.Other()], early: early, scored: c.scored, side: side}
	defer func() {
		if r := recover(); r != nil { // not even a bug may cost a shadowed link
			s.failures.report(panicked, t.src.RemoteAddr(), fmt.Errorf("panic: %v\n%s", r, debug.Stack()))
		}
		t.flush()
		rest, err = t.early, t.err
	}()
	defer func() { c.scored.Hangup(side, s.Now()) }()
	frames, _ := c.servents[from].Frames(t)
	for piece, err := frames.Next(); err == nil; piece, err = frames.Next() {
		// A shadow may not slow a link, so it stops watching one that inflates too much.
		if t.inflation.inflated += len(piece.Bytes); t.inflation.exceeds(s.limits.Load().InflateRate) {
			break
		}
		if f := piece.Frame(); f != nil {
			if f.Type() == gnutella.TypeQuery {
				c.queries.Add(1)
			}
			s.traffic.Frame(side, f.Type())
			if s.LogQueries && f.Type() == gnutella.TypeQuery {
				s.logQuery(t.src, f, "shadowed")
			}
		}
		c.scored.Piece(side, piece, s.Now())
	}
	return nil, nil
}
