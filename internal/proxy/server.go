// Package proxy carries live connections. It tunnels whatever is not Gnutella,
// and puts the frames of what is before the engine. It holds no caching rule.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/score"
	"github.com/gwproxy/gwproxy/internal/stats"
)

// Limits bound what connections may hold. All must be positive.
type Limits struct {
	// Connections is how many are carried at once. More are reset.
	Connections int
	Dial        time.Duration
	// Handshake is how long a connection may stay undecided. It is then tunneled.
	Handshake time.Duration
	// HalfClose is how long a connection may be idle once one direction has ended.
	HalfClose time.Duration
}

// DefaultLimits returns limits well above what servents need.
func DefaultLimits() Limits {
	return Limits{Connections: 10_000, Dial: 10 * time.Second, Handshake: 15 * time.Second, HalfClose: 30 * time.Second}
}

// Config is what a server needs.
type Config struct {
	// Caches holds one cache, or with Shadow any number to score.
	Caches []stats.Setup
	// Shadow changes no byte of any connection.
	Shadow bool
	Limits Limits
	Log    *slog.Logger
	// LogQueries logs each query in a cached direction, with its text.
	LogQueries bool
	// Now is the engine's clock. If nil, it is one that the wall clock's steps
	// do not move.
	Now func() time.Time
}

// Server is the proxy.
type Server struct {
	Config
	engine   *engine.Engine // nil with Shadow
	scorer   *score.Scorer  // nil without
	traffic  stats.Traffic
	failures failures
	active   atomic.Int64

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
	if c.Shadow {
		s.scorer = score.New(c.Caches)
	} else {
		s.engine = engine.New(c.Caches[0].Config)
	}
	s.failures.log = c.Log
	s.ending, s.end = context.WithCancel(context.Background())
	return s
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
			s.failures.report(acceptFailed, nil, err)
			time.Sleep(pause)
			pause = min(2*pause, longestPause)
			continue
		}
		pause = firstPause
		if s.active.Add(1) > int64(s.Limits.Connections) {
			s.failures.report(overLimit, client.RemoteAddr(), fmt.Errorf("already carrying %d connections", s.Limits.Connections))
			reset(client)
			s.active.Add(-1)
			continue
		}
		s.running.Go(func() {
			defer s.active.Add(-1)
			s.carry(client, route)
		})
	}
}

// Shutdown stops accepting, lets connections end by themselves until ctx is
// done, and resets the rest. It returns when all are gone.
func (s *Server) Shutdown(ctx context.Context) {
	s.mu.Lock()
	s.closed = true
	for _, l := range s.listeners {
		l.Close()
	}
	s.mu.Unlock()
	defer s.end()
	defer context.AfterFunc(ctx, s.end)()
	s.running.Wait()
}

// Report returns the traffic so far, and what each cache made of it.
func (s *Server) Report() stats.Report {
	if s.Shadow {
		return s.traffic.Report(s.scorer.Runs(s.Now())...)
	}
	return s.traffic.Report(stats.NewRun(s.Caches[0].Label, s.engine.Counters(s.Now())))
}

// Active returns how many connections are being carried.
func (s *Server) Active() int { return int(s.active.Load()) }

// Failures counts, by cause, the connections that were refused or cut.
func (s *Server) Failures() map[string]uint64 { return s.failures.byName() }
