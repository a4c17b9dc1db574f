package proxy

import (
	"bytes"
	"sync"
	"sync/atomic"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// maxWaiting bounds one direction's queries that wait for the fleet. More go on at once.
const maxWaiting = 256

// Fleet is the other gateways.
type Fleet interface {
	engine.Relay
	// WorthAsking reports whether a query to this neighbor is worth a wait.
	WorthAsking(cachetable.Neighbor) bool
	// Fetch imports what the fleet has under such a query's topics. It returns within its
	// time limit, whatever the store does.
	Fetch(neighbor cachetable.Neighbor, topics []string)
}

// waiting is a pump's queries that have stepped out of the stream.
type waiting struct {
	queries sync.WaitGroup
	count   atomic.Int32
	// handling keeps to one goroutine at a time on this side of the engine's link.
	handling sync.Mutex
}

// handleInFleet lets a query that misses wait in a goroutine of its own, so that the
// frames behind it flow.
func (p *pump) handleInFleet(in engine.Arrival, replies []byte) engine.Verdict {
	fleet, w, neighbor := p.conn.server.Fleet, &p.waiting, p.conn.link.Neighbor(p.side.Other())
	in.MayWait = in.Frame.Type() == gnutella.TypeQuery && w.count.Load() < maxWaiting && fleet.WorthAsking(neighbor) && !p.onward.full()
	v := p.handleAlone(in, replies)
	if v.Wants == nil {
		return v
	}
	in.Frame, in.MayWait = bytes.Clone(in.Frame), false
	w.count.Add(1)
	w.queries.Go(func() {
		defer w.count.Add(-1)
		_ = p.conn.guard(func() error {
			fleet.Fetch(neighbor, v.Wants)
			in.At, in.SenderBusy = p.conn.server.Now(), p.back.full()
			late := p.handleAlone(in, nil)
			p.note(in.Frame, late.Outcome)
			if late.Outcome.Saved() {
				p.conn.served(p.side, late.Reply)
				p.conn.inbound.Flush()
			}
			// Like a reply, the query goes out between two frames of the stream.
			p.onward.reply(late.Forward)
			p.back.reply(late.Reply)
			return nil
		})
	})
	return v
}

func (p *pump) handleAlone(in engine.Arrival, replies []byte) engine.Verdict {
	p.waiting.handling.Lock()
	defer p.waiting.handling.Unlock()
	v := p.conn.link.Handle(in, replies)
	if len(v.Forward) > 0 && &v.Forward[0] != &in.Frame[0] { // a rewrite lasts only until the next call
		v.Forward = bytes.Clone(v.Forward)
	}
	return v
}
