package admin

import (
	"context"
	"net"
	"net/http"
	"slices"
	"sync"
)

const (
	// maxClients keeps the admin address from using up the descriptors that links need.
	maxClients = 16
	// maxServed is how many may be in a request other than /healthz. It is fewer, so there
	// is always a client that can give way.
	maxServed = 12
)

// clients are the open connections. When one too many arrives, the one that has been idle
// the longest is closed.
type clients struct {
	mu     sync.Mutex
	idle   []net.Conn // the longest first; with those that are slow to ask
	served int
}

type connKey struct{}

func withConn(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, conn)
}

func (c *clients) remove(conn net.Conn) (was bool) {
	at := slices.Index(c.idle, conn)
	if at >= 0 {
		c.idle = slices.Delete(c.idle, at, at+1)
	}
	return at >= 0
}

func (c *clients) changed(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if was := c.remove(conn); state == http.StateNew || was && state != http.StateClosed && state != http.StateHijacked {
		c.idle = append(c.idle, conn)
	}
	if len(c.idle)+c.served > maxClients {
		c.idle[0].Close()
		c.remove(c.idle[0])
	}
}

// serve keeps a connection open for as long as its request runs, however slow that is.
func (c *clients) serve(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, _ := r.Context().Value(connKey{}).(net.Conn)
		c.mu.Lock()
		room := c.served < maxServed && c.remove(conn)
		if room {
			c.served++
		}
		c.mu.Unlock()
		if !room {
			http.Error(w, "too many requests at once: try again", http.StatusServiceUnavailable)
			return
		}
		defer func() {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.served, c.idle = c.served-1, append(c.idle, conn)
		}()
		next.ServeHTTP(w, r)
	})
}
