// Package proxy carries live connections. It tunnels whatever is not Gnutella,
// and puts the frames of what is before the engine. It holds no caching rule.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/score"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/engine/wire"
)

// Config is what a server needs.
type Config struct {
	// Caches holds one cache, or with Shadow any number to score.
	Caches []stats.Setup
	// Shadow changes no byte of any connection.
	Shadow bool
	// Fleet, unless nil, is asked about queries that miss.
	Fleet  Fleet
	Limits Limits // at the start; see SetLimits
	// ReservedDescriptors are those that the rest of the program needs, as for interception.
	ReservedDescriptors int
	Log                 *slog.Logger
	// LogQueries logs each query in a cached direction, with its text.
	LogQueries bool
	// Decided, unless nil, is called once the engine has handled a query from one side.
	Decided func(from engine.Side)
	// LogLinks logs each link when it has ended.
	LogLinks bool
	// KeepAlive is how long a connection may be idle before a TCP keep-alive is sent. Zero
	// leaves the 15 s that Go sets.
	KeepAlive time.Duration
	// Now is the engine's clock. If nil, it is one that the wall clock's steps
	// do not move.
	Now func() time.Time
}

// Server is the proxy.
type Server struct {
	Config
	engine              *engine.Engine // nil with Shadow
	scorer              *score.Scorer  // nil without
	traffic             stats.Traffic
	wan                 wan // only without Shadow
	failures            failures
	limits              atomic.Pointer[Limits]
	census              census
	ledger              stats.Ledger
	finishing           sync.Mutex   // a link is in the census or the ledger, never in both
	pipes, pipesAllowed atomic.Int64 // for spliced tunnels
	starvedAt           atomic.Int64 // when an accept last failed

	// ending is cancelled when connections are to be cut.
	ending context.Context
	end    context.CancelFunc

	mu        sync.Mutex
	listeners []*net.TCPListener
	closed    bool
	running   sync.WaitGroup
}

// New returns a server with no listeners.
func New(c Config) *Server {
	if c.Now == nil {
		start := time.Now()
		c.Now = func() time.Time { return start.Add(time.Since(start)) }
	}
	s := &Server{Config: c}
	s.failures.log = c.Log
	c.Caches = slices.Clone(c.Caches)
	for i := range c.Caches {
		c.Caches[i].Config.Panicked = func(err error) { s.failures.report(panicked, nil, err) }
	}
	if c.Shadow {
		s.scorer = score.NewMetered(c.Caches)
	} else {
		cache := c.Caches[0].Config
		cache.Sharing = c.Fleet != nil
		cache.Relay = c.Fleet
		s.engine, s.wan.meter = engine.New(cache), wire.NewMeter(1, sampledLinks)
	}
	s.SetLimits(c.Limits)
	s.ending, s.end = context.WithCancel(context.Background())
	go s.keepTime()
	return s
}

// keepTime runs until the server has shut down.
func (s *Server) keepTime() {
	for tick := time.Tick(engine.AdvanceEvery); ; {
		select {
		case <-tick:
			s.Guard(s.advance)
		case <-s.ending.Done():
			return
		}
	}
}

func (s *Server) advance() {
	if s.Shadow {
		s.scorer.Advance(s.Now())
	} else {
		s.engine.Advance(s.Now())
	}
}

// Guard runs work that belongs to no link. A panic in it is logged and counted, and ends nothing.
func (s *Server) Guard(work func()) {
	defer func() {
		if r := recover(); r != nil {
			s.failures.report(panicked, nil, fmt.Errorf("panic: %v\n%s", r, debug.Stack()))
		}
	}()
	work()
}

// Serve starts to accept connections on l. The server closes l when it shuts down.
func (s *Server) Serve(l *net.TCPListener, route Router) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		l.Close()
		return
	}
	s.listeners = append(s.listeners, l)
	s.running.Go(func() { s.accept(l, route) })
}

func (s *Server) accept(l *net.TCPListener, route Router) {
	const firstPause, longestPause = 5 * time.Millisecond, 500 * time.Millisecond
	pause := firstPause
	for {
		client, err := l.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // most likely out of descriptors, which time cures
			s.starvedAt.Store(time.Now().UnixNano())
			s.failures.report(acceptFailed, nil, err)
			time.Sleep(pause)
			pause = min(2*pause, longestPause)
			continue
		}
		pause = firstPause
		source := remote(client).Addr()
		if err := s.census.admit(source, s.limits.Load()); err != nil {
			s.failures.report(overLimit, client.RemoteAddr(), err)
			reset(client)
			continue
		}
		s.running.Go(func() {
			defer s.census.leave(source)
			s.carry(client, route)
		})
	}
}

// Adopt carries a connection that its ends have already opened, if there is room for
// it. Only then is take called, for a socket to each. It does not wait.
func (s *Server) Adopt(source netip.Addr, route Route, take func() (client, server *net.TCPConn, err error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	if err := s.census.admit(source, s.limits.Load()); err != nil {
		return err
	}
	client, server, err := take()
	if err != nil {
		s.census.leave(source)
		return err
	}
	s.running.Go(func() {
		defer s.census.leave(source)
		s.relay(client, server, route, time.Now())
	})
	return nil
}

// StopAccepting closes the listeners, and refuses all that is offered from now on.
func (s *Server) StopAccepting() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for _, l := range s.listeners {
		l.Close()
	}
}

// Shutdown stops accepting, lets connections end by themselves until ctx is
// done, and resets the rest. It returns when all are gone.
func (s *Server) Shutdown(ctx context.Context) {
	s.StopAccepting()
	defer s.end()
	defer context.AfterFunc(ctx, s.end)()
	s.running.Wait()
}

// Report returns the traffic so far, and what each cache made of it.
func (s *Server) Report() stats.Report {
	if s.Shadow {
		return s.traffic.Report(s.scorer.Runs(s.Now())...)
	}
	counters := s.engine.Counters(s.Now())
	run := stats.NewRun(s.Caches[0].Label, counters)
	run.Wire = s.wire(counters.RelaysSpared)
	return s.traffic.Report(run)
}

// Engines returns each cache's engine.
func (s *Server) Engines() []*engine.Engine {
	if s.Shadow {
		return s.scorer.Engines()
	}
	return []*engine.Engine{s.engine}
}

// Failures counts, by cause, the connections that were refused or cut.
func (s *Server) Failures() map[string]uint64 { return s.failures.byName() }
