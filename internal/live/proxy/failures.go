package proxy

import (
	"log/slog"
	"net"
	"sync"
	"time"
)

// A failure is a cause for which the proxy refuses or cuts a connection.
type failure uint8

const (
	acceptFailed failure = iota
	overLimit
	misrouted
	dialFailed
	corruptStream
	halfCloseIdle
	panicked
	failureCount
)

var failureText = [failureCount]struct{ name, message string }{
	acceptFailed:  {"accept", "cannot accept connections"},
	overLimit:     {"limit", "connection refused: over a limit"},
	misrouted:     {"loop", "connection refused: it would loop"},
	dialFailed:    {"dial", "cannot reach the destination"},
	corruptStream: {"corrupt", "link closed: corrupt deflate stream"},
	halfCloseIdle: {"half_close", "half-closed connection timed out"},
	panicked:      {"panic", "internal error"},
}

// A flood of one cause is counted in full, but logs only this many lines a window.
const (
	logBurst  = 10
	logWindow = 10 * time.Second
)

type failures struct {
	log *slog.Logger
	mu  sync.Mutex
	by  [failureCount]struct {
		total    uint64
		window   time.Time
		inWindow int
	}
}

func (f *failures) report(cause failure, client net.Addr, err error) {
	f.mu.Lock()
	c := &f.by[cause]
	if now := time.Now(); now.Sub(c.window) >= logWindow {
		c.window, c.inWindow = now, 0
	}
	c.total++
	c.inWindow++
	total, quiet := c.total, c.inWindow > logBurst
	f.mu.Unlock()
	if quiet {
		return
	}
	attrs := []any{"error", err, "total", total}
	if client != nil {
		attrs = append(attrs, "client", client.String())
	}
	f.log.Warn(failureText[cause].message, attrs...)
}

func (f *failures) byName() map[string]uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	named := map[string]uint64{}
	for cause, c := range f.by {
		named[failureText[cause].name] = c.total
	}
	return named
}
