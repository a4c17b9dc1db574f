package daemon

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	"github.com/gwproxy/gwproxy/internal/live/handover"
)

// The control socket is asked by later releases, so its routes and keys stay as they are.

// A standing is how a process is doing, for a later one.
type standing struct {
	admin.Process
	Linked []engine.Linked `json:"linked"`
}

func (d *Daemon) controlRoutes() http.Handler {
	mux := http.NewServeMux()
	route := func(path string, answer func(*http.Request) (any, error)) {
		mux.HandleFunc("POST "+path, func(w http.ResponseWriter, r *http.Request) {
			if v, err := answer(r); err != nil {
				http.Error(w, err.Error(), http.StatusConflict)
			} else {
				_ = json.NewEncoder(w).Encode(v) // the client has gone
			}
		})
	}
	route("/reload", func(*http.Request) (any, error) { return d.Reload() })
	route("/upgrade", func(*http.Request) (any, error) { return d.Upgrade() })
	route("/stop", func(*http.Request) (any, error) { d.end(); return nil, nil })
	route("/hurry", func(*http.Request) (any, error) { d.hurry(); return nil, nil })
	route("/standing", func(*http.Request) (any, error) { return d.standing(), nil })
	route("/links", func(*http.Request) (any, error) { return d.Server.Links(), nil })
	route("/purge", func(r *http.Request) (any, error) {
		var f engine.Filter
		if err := json.NewDecoder(r.Body).Decode(&f); err != nil {
			return nil, err
		}
		if _, err := f.Matcher(); err != nil {
			return nil, err
		}
		return d.caches().purge(f), nil
	})
	mux.HandleFunc("POST /cache", func(w http.ResponseWriter, _ *http.Request) { d.writeCache(w) })
	return mux
}

func (d *Daemon) standing() standing {
	s := standing{Process: admin.Process{PID: os.Getpid(), Active: d.Active()}}
	for _, e := range d.firstPolicy() {
		s.Linked = append(s.Linked, e.Linked()...)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	s.Version, s.Until = d.config.Version, d.retiredUntil
	return s
}

// Process is a gateway's process on this host, by its id.
type Process int

// Reload returns the id of the process that then serves.
func (p Process) Reload(ctx context.Context) (pid int, err error) {
	err = p.ask(ctx, "/reload", nil, &pid)
	return pid, err
}

// Upgrade returns the id of the new process.
func (p Process) Upgrade(ctx context.Context) (pid int, err error) {
	err = p.ask(ctx, "/upgrade", nil, &pid)
	return pid, err
}

func (p Process) ask(ctx context.Context, path string, question, answer any) error {
	return p.stream(ctx, path, question, func(body io.Reader) error { return json.NewDecoder(body).Decode(&answer) })
}

func (p Process) stream(ctx context.Context, path string, question any, read func(io.Reader) error) error {
	content, _ := json.Marshal(question) // our own plain structs
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://gwproxy"+path, bytes.NewReader(content))
	if err != nil {
		return err
	}
	transport := http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return handover.DialControl(ctx, int(p))
	}}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return fmt.Errorf("process %d does not answer: %w", p, err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		why, _ := io.ReadAll(io.LimitReader(response.Body, 4<<10))
		return errors.New(strings.TrimSpace(string(why)))
	}
	return read(response.Body)
}
