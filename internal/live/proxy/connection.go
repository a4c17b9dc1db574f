package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/score"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
)

// A connection is a socket to a client and one to its server. One goroutine
// serves each direction.
type connection struct {
	server     *Server
	legs       [2]*net.TCPConn // by gnutella.End
	clientSide engine.Side
	opening    opening
	bounded    bool // its queues are kept short; set before opening.decided closes

	// Set before opening.decided closes, if the protocol is Gnutella.
	link       *engine.Link
	scored     *score.Link  // in its place, with Shadow
	inbound    *wire.Stream // beside link
	servents   [2]gnutella.Servent
	outlets    [2]*outlet
	deliveries [2]delivery
	info       *stats.Link // also if it goes on in TLS or G2
	since      time.Time

	wanBytes, queries, cacheHits atomic.Uint64

	accounted bool // its packets are among the closed links'; under the lock of those

	stallMu sync.Mutex
	stalls  [2]int // causes that hold up each end's frames

	ended    atomic.Int32            // directions
	finished chan struct{}           // closed when both have ended
	broken   atomic.Bool             // the ends are to see a reset, not a clean close
	cause    atomic.Pointer[failure] // for which the proxy cut it
	helpers  sync.WaitGroup
}

func (s *Server) carry(client *net.TCPConn, router Router) {
	accepted := time.Now()
	route, err := router(client)
	if err != nil {
		s.failures.report(misrouted, client.RemoteAddr(), err)
		reset(client)
		return
	}
	ctx, cancel := context.WithTimeout(s.ending, s.limits.Load().Dial)
	server, err := route.Dial(ctx)
	cancel()
	if err != nil {
		// The client's connect has already succeeded. A reset is the nearest thing
		// to the refusal that it would have had.
		s.failures.report(dialFailed, client.RemoteAddr(), err)
		s.downloadFailed(route.Server)
		reset(client)
		return
	}
	s.relay(client, server.(*net.TCPConn), route, accepted)
}

// relay carries a connection whose two legs are up, until it ends.
func (s *Server) relay(client, server *net.TCPConn, route Route, accepted time.Time) {
	c := &connection{server: s, legs: [2]*net.TCPConn{client, server}, clientSide: route.ClientSide}
	for _, leg := range c.legs {
		// Should the process die, the kernel resets both ends at once. A clean close
		// would pass a cut stream off as whole, and wait behind unsent bytes.
		_ = leg.SetLinger(0)
		if s.KeepAlive > 0 {
			_ = leg.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: s.KeepAlive, Interval: s.KeepAlive})
		}
	}
	c.finished = make(chan struct{})
	c.opening.decided = make(chan struct{})
	c.replayOpening(route.Crossed)
	if route.Tunnel {
		c.giveUpOpening()
	}
	c.opening.timer = time.AfterFunc(s.limits.Load().Handshake-time.Since(accepted), c.giveUpOpening)
	stop := context.AfterFunc(s.ending, c.abort)
	defer stop()
	c.helpers.Go(func() { c.serveDirection(gnutella.Server) })
	c.serveDirection(gnutella.Client)
	c.helpers.Wait()
	c.close()
}

// serveDirection relays all that one end sends, then passes on how it ended.
func (c *connection) serveDirection(from gnutella.End) {
	err := c.guard(func() error { return c.relay(from) })
	if err == nil {
		err = c.legs[from.Other()].CloseWrite()
	}
	switch {
	case err == nil:
	case errors.Is(err, gnutella.ErrCorrupt):
		c.fail(corruptStream, err)
	case isDead(c.legs[from]):
		c.abort()
	default:
		// The receiver is gone, but its last words may still be on their way in the
		// other direction, which will end by itself.
		c.broken.Store(true)
	}
	if c.ended.Add(1) == 2 {
		close(c.finished)
		return
	}
	c.awaitOtherDirection(c.legs[from])
}

func (c *connection) relay(from gnutella.End) error {
	defer c.giveUpOpening()
	early, err := c.relayOpening(from)
	if err != nil {
		return err
	}
	if c.link != nil {
		return newPump(c, from, early).run()
	}
	src, dst := c.legs[from], c.legs[from.Other()]
	if c.scored != nil {
		if early, err = c.shadow(from, early); err != nil {
			return ignoreEOF(err)
		}
	}
	if from == gnutella.Server && gnutella.FileGone(early) {
		c.server.downloadFailed(remote(src))
	}
	if len(early) > 0 {
		if _, err := dst.Write(early); err != nil {
			return err
		}
	}
	n, err := c.tunnel(dst, src)
	c.crossed(int64(len(early)) + n)
	return err
}

// tunnel copies one direction unread. The kernel splices it, unless the pipe would add to a
// link's queue or its descriptors cannot be spared.
func (c *connection) tunnel(dst, src *net.TCPConn) (int64, error) {
	if !c.bounded && c.server.reservePipe() {
		defer c.server.releasePipe()
		return io.Copy(dst, src)
	}
	size := 16 << 10
	if c.bounded {
		size = tunnelBuffer
	}
	return io.CopyBuffer(struct{ io.Writer }{dst}, struct{ io.Reader }{src}, make([]byte, size))
}

func (s *Server) downloadFailed(provider netip.AddrPort) {
	for _, e := range s.Engines() {
		e.DownloadFailed(provider, s.Now())
	}
}

// awaitOtherDirection lets the remaining direction run while it delivers.
func (c *connection) awaitOtherDirection(receiver *net.TCPConn) {
	limit := c.server.limits.Load().HalfClose
	tick := time.NewTicker(max(limit/4, time.Millisecond))
	defer tick.Stop()
	delivered, since := bytesDelivered(receiver), time.Now()
	for {
		select {
		case <-c.finished:
			return
		case <-tick.C:
		}
		if n := bytesDelivered(receiver); n != delivered {
			delivered, since = n, time.Now()
		} else if time.Since(since) >= limit {
			c.fail(halfCloseIdle, fmt.Errorf("idle for %v", limit))
			return
		}
	}
}

// guard keeps a bug that one link has met from ending the others.
func (c *connection) guard(work func() error) (err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("panic: %v\n%s", r, debug.Stack())
			c.fail(panicked, err)
		}
	}()
	return work()
}

func (c *connection) fail(cause failure, err error) {
	c.cause.CompareAndSwap(nil, &cause)
	c.server.failures.report(cause, c.legs[gnutella.Client].RemoteAddr(), err)
	c.abort()
}

// abort makes both directions return from whatever they are waiting for.
func (c *connection) abort() {
	c.broken.Store(true)
	for _, leg := range c.legs {
		_ = leg.SetDeadline(time.Unix(1, 0))
	}
	c.giveUpOpening()
}

func (c *connection) close() {
	c.opening.timer.Stop()
	if c.link != nil {
		_ = c.guard(func() error { c.closeAccount(); return nil })
	}
	c.finish()
	if c.link != nil {
		_ = c.guard(func() error { c.link.Close(c.server.Now()); return nil })
	}
	if c.scored != nil {
		_ = c.guard(func() error { c.scored.Close(c.server.Now()); return nil })
	}
	if !c.broken.Load() {
		for _, leg := range c.legs {
			_ = leg.SetLinger(-1)
			leg.Close()
		}
		return
	}
	// A reset discards what is unsent, so give that a moment to leave.
	const linger, poll = time.Second, 5 * time.Millisecond
	deadline := time.Now().Add(linger)
	for _, leg := range c.legs {
		for hasUnsent(leg) && time.Now().Before(deadline) && c.server.ending.Err() == nil {
			time.Sleep(poll)
		}
		reset(leg)
	}
}

func (c *connection) side(end gnutella.End) engine.Side { return c.clientSide.Of(end) }

func reset(conn *net.TCPConn) {
	_ = conn.SetLinger(0)
	conn.Close()
}
