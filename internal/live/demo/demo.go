// Package demo runs the real proxy on loopback between built-in servents: one
// inside, which relays the searches of three outside neighbors to one another.
package demo

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/proxy"
	"github.com/gwproxy/gwproxy/internal/live/servent"
)

const profile = "safe"

// Run plays the same searches three times: with nothing cached, which gives the
// frame counts and the true answers, then in forward and in reverse mode.
func Run(ctx context.Context, policy string, log *slog.Logger) (stats.Report, error) {
	s := newScript()
	report, truth, err := play(ctx, s, 0, policies.Default, log)
	if err != nil {
		return stats.Report{}, err
	}
	uncached := report.Runs[0].Wire
	report.Runs = nil
	for _, mode := range []engine.Mode{engine.Forward, engine.Reverse} {
		cached, results, err := play(ctx, s, mode, policy, log)
		if err != nil {
			return stats.Report{}, err
		}
		run := cached.Runs[0]
		run.Recall, run.Precision = shareFound(truth, results), shareFound(results, truth)
		run.Success = shareAnswered(truth, results)
		run.Wire.UncachedBytes, run.Wire.UncachedPackets = uncached.Bytes, uncached.Packets
		report.Runs = append(report.Runs, run)
	}
	return report, nil
}

// shareFound is the share of each search's wanted results that is among got.
func shareFound(wanted, got [][]string) *float64 {
	var found, all uint64
	for i, results := range wanted {
		for _, result := range results {
			if all++; slices.Contains(got[i], result) {
				found++
			}
		}
	}
	return stats.Share(found, all)
}

// shareAnswered is the share of the searches with a true result that got any.
func shareAnswered(truth, got [][]string) *float64 {
	var answered, all uint64
	for i := range truth {
		if len(truth[i]) > 0 {
			all, answered = all+1, answered+uint64(min(len(got[i]), 1))
		}
	}
	return stats.Share(answered, all)
}

func play(ctx context.Context, s script, mode engine.Mode, policy string, log *slog.Logger) (_ stats.Report, results [][]string, err error) {
	rules, err := engine.Profile(profile)
	if err != nil {
		return stats.Report{}, nil, err
	}
	setup, err := policies.Setup(mode, policy, profile, rules, policies.Defaults())
	if err != nil {
		return stats.Report{}, nil, err
	}
	var clock atomic.Int64
	decided := make(chan struct{}, 1)
	gateway := proxy.New(proxy.Config{
		Caches: []stats.Setup{setup},
		Limits: proxy.DefaultLimits(), Log: log,
		Now: func() time.Time { return time.Unix(0, clock.Load()) },
		Decided: func(from engine.Side) {
			if from == engine.Inside {
				decided <- struct{}{}
			}
		},
	})
	defer gateway.Shutdown(ctx)

	inside := servent.New("inside", s.files[Neighbors]...)
	defer inside.Close()
	// The cache decides for a whole search at its first copy. If the copies raced through the proxy,
	// the figures would vary from run to run.
	inside.AfterCopy = func() {
		select {
		case <-decided:
		case <-ctx.Done():
		}
	}
	var outside [Neighbors]*servent.Servent
	for i := range outside {
		outside[i] = servent.New(fmt.Sprint("neighbor ", i+1), s.files[i]...)
		defer outside[i].Close()
		if err := connect(ctx, inside, gateway, outside[i]); err != nil {
			return stats.Report{}, nil, fmt.Errorf("linking the servents on loopback: %w", err)
		}
	}

	// Queries that have waited go out at once, and not whenever the proxy next reads its clock.
	cache, released := gateway.Engines()[0], uint64(0)
	tick := func() error {
		held := cache.Holding()
		clock.Add(int64(Pace))
		cache.Advance(gateway.Now())
		if now := gateway.Report().Runs[0].Checks.Released; now > released || held {
			released = now
			return errors.Join(inside.Sync(ctx), inside.Sync(ctx), inside.Sync(ctx))
		}
		return nil
	}
	for i, q := range s.searches {
		if err := tick(); err != nil {
			return stats.Report{}, nil, fmt.Errorf("before search %d: %w", i+1, err)
		}
		asker := outside[q.from]
		asker.Search(muidOf(i), q.text, q.ttl, 4-q.ttl)
		// The query goes in, its copies go out and are answered, and the hits return.
		if err := errors.Join(asker.Sync(ctx), inside.Sync(ctx), asker.Sync(ctx)); err != nil {
			return stats.Report{}, nil, fmt.Errorf("search %d: %w", i+1, err)
		}
	}
	for err == nil && cache.Waiting() {
		err = tick()
	}
	for _, asker := range outside {
		err = errors.Join(err, asker.Sync(ctx))
	}
	for i, q := range s.searches {
		results = append(results, outside[q.from].Found(muidOf(i)))
	}
	return gateway.Report(), results, err
}

func muidOf(search int) (muid gnutella.MUID) {
	binary.BigEndian.PutUint32(muid[:], uint32(search+1))
	return muid
}

// connect links two servents through the gateway, with deflate.
func connect(ctx context.Context, inside *servent.Servent, gateway *proxy.Server, outside *servent.Servent) error {
	loopback := &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}
	far, err := net.ListenTCP("tcp", loopback)
	if err != nil {
		return err
	}
	defer far.Close()
	defer context.AfterFunc(ctx, func() { far.Close() })()
	near, err := net.ListenTCP("tcp", loopback)
	if err != nil {
		return err
	}
	gateway.Serve(near, proxy.Upstream(far.Addr().String()))

	join := func(s *servent.Servent, end gnutella.End, conn net.Conn, err error) error {
		if err != nil {
			return err
		}
		link, err := servent.Handshake(conn, end, true)
		if err != nil {
			conn.Close()
			return err
		}
		s.Join(link)
		return nil
	}
	accepted := make(chan error, 1)
	go func() {
		conn, err := far.Accept()
		accepted <- join(outside, gnutella.Server, conn, err)
	}()
	conn, err := net.Dial("tcp", near.Addr().String())
	if err := join(inside, gnutella.Client, conn, err); err != nil {
		return err
	}
	return <-accepted
}
