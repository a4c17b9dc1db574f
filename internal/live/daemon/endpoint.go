package daemon

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// lastAnswers is how long requests that have arrived are still served at a close.
const lastAnswers = 500 * time.Millisecond

// An endpoint is a listener that is served HTTP. With no listener, it does nothing.
type endpoint struct {
	listener net.Listener
	server   *http.Server
	left     time.Time
}

func (e *endpoint) serve(server *http.Server, log *slog.Logger) {
	if e.listener != nil {
		e.server, server.ErrorLog = server, slog.NewLogLogger(log.Handler(), slog.LevelDebug)
		go server.Serve(e.listener) //nolint:errcheck // it returns only when closed
	}
}

// leave lets another process that shares the listener have all new clients, and the next
// requests of present ones.
func (e *endpoint) leave() {
	if e.server != nil {
		e.listener.Close()
		e.server.SetKeepAlivesEnabled(false)
		e.left = time.Now()
	}
}

func (e *endpoint) close() {
	if e.server != nil {
		// A shutdown drops the clients that have yet to ask.
		time.Sleep(time.Until(e.left.Add(lastAnswers)))
		ctx, cancel := context.WithTimeout(context.Background(), lastAnswers)
		defer cancel()
		_ = e.server.Shutdown(ctx)
		e.server.Close()
	}
	if e.listener != nil {
		e.listener.Close()
	}
}
