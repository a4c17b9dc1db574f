package daemon

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"syscall"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
)

// NewLog returns a logger of text or JSON. If standard error is systemd's journal, each line
// tells its priority there, and leaves the time to it.
func NewLog(w io.Writer, level slog.Leveler, asJSON bool) *slog.Logger {
	options, line := &slog.HandlerOptions{Level: level}, &prioritized{out: w}
	if inJournal() && !asJSON {
		options.ReplaceAttr = func(groups []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey && groups == nil {
				return slog.Attr{}
			}
			return a
		}
	}
	if asJSON {
		return slog.New(journalHandler{slog.NewJSONHandler(stats.InertJSON{Writer: line}, options), line})
	}
	return slog.New(journalHandler{slog.NewTextHandler(line, options), line})
}

var inJournal = sync.OnceValue(func() bool {
	var stderr syscall.Stat_t
	return syscall.Fstat(syscall.Stderr, &stderr) == nil && os.Getenv("JOURNAL_STREAM") == fmt.Sprint(stderr.Dev, ":", stderr.Ino)
})

// Priority returns what a line for standard error must begin with to have a level in the journal.
func Priority(level slog.Level) string {
	switch {
	case !inJournal():
		return ""
	case level >= slog.LevelError:
		return "<3>"
	case level >= slog.LevelWarn:
		return "<4>"
	case level >= slog.LevelInfo:
		return "<6>"
	}
	return "<7>"
}

// prioritized writes each line in one piece with its priority.
type prioritized struct {
	out    io.Writer
	mu     sync.Mutex // held from setting prefix until the line is written
	prefix string
}

func (p *prioritized) Write(line []byte) (int, error) {
	_, err := p.out.Write(append([]byte(p.prefix), line...))
	return len(line), err
}

type journalHandler struct {
	slog.Handler
	line *prioritized
}

func (h journalHandler) Handle(ctx context.Context, r slog.Record) error {
	h.line.mu.Lock()
	defer h.line.mu.Unlock()
	h.line.prefix = Priority(r.Level)
	return h.Handler.Handle(ctx, r)
}

func (h journalHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return journalHandler{h.Handler.WithAttrs(attrs), h.line}
}

func (h journalHandler) WithGroup(name string) slog.Handler {
	return journalHandler{h.Handler.WithGroup(name), h.line}
}
