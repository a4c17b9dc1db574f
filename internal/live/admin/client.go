package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
)

// Client asks a running gateway.
type Client struct{ Address, Token string }

// Status returns the gateway's state.
func (c Client) Status(ctx context.Context) (s Status, err error) {
	err = c.call(ctx, "/api/status", nil, &s)
	return s, err
}

// Problem returns why the gateway takes no new connections, or "" if it is healthy. It needs no token.
func (c Client) Problem(ctx context.Context) (string, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+c.Address+"/healthz", nil)
	if err != nil {
		return "", err
	}
	response, err := httpClient().Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusServiceUnavailable {
		return "", nil
	}
	reason, err := io.ReadAll(io.LimitReader(response.Body, 4<<10))
	return stats.Printable(strings.TrimSpace(string(reason))), err
}

// httpClient has an empty transport, so that HTTP_PROXY never sees the token.
func httpClient() *http.Client {
	return &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 20 * time.Second}
}

// Links returns the gateway's links.
func (c Client) Links(ctx context.Context) (links []stats.Link, err error) {
	err = c.call(ctx, "/api/links", nil, &links)
	return links, err
}

// Totals returns what each servent's links have carried.
func (c Client) Totals(ctx context.Context) (t stats.Totals, err error) {
	err = c.call(ctx, "/api/totals", nil, &t)
	return t, err
}

// List returns cache entries.
func (c Client) List(ctx context.Context, f engine.Filter, limit int) (l Listing, err error) {
	q := url.Values{"query": {f.Query}, "contains": {f.Part}, "neighbor": {f.Neighbor}, "provider": {f.Provider}, "limit": {strconv.Itoa(limit)}}
	err = c.call(ctx, "/api/cache?"+q.Encode(), nil, &l)
	return l, err
}

// Purge removes cache entries.
func (c Client) Purge(ctx context.Context, f engine.Filter) (p Purged, err error) {
	err = c.call(ctx, "/api/cache/purge", f, &p)
	return p, err
}

// Find lists the files that the gateway, or its fleet, knows.
func (c Client) Find(ctx context.Context, q catalog.Query) (l catalog.Listing, err error) {
	err = c.call(ctx, fmt.Sprintf("/api/find?min_size=%d&max_size=%d&limit=%d&prefix=%s", q.MinSize, q.MaxSize, q.Limit, url.QueryEscape(q.Prefix)), nil, &l)
	return l, err
}

// call posts body if there is one, and decodes the answer.
func (c Client) call(ctx context.Context, path string, body, answer any) error {
	method, content := http.MethodGet, []byte(nil)
	if body != nil {
		method = http.MethodPost
		content, _ = json.Marshal(body) // our own plain structs
	}
	request, err := http.NewRequestWithContext(ctx, method, "http://"+c.Address+path, bytes.NewReader(content))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	response, err := httpClient().Do(request)
	if err != nil {
		return fmt.Errorf("no gateway answers at %s (%w): start one, or give its address with --admin", c.Address, errors.Unwrap(err))
	}
	defer response.Body.Close()
	switch response.StatusCode {
	case http.StatusOK:
	case http.StatusUnauthorized:
		return fmt.Errorf("the gateway at %s wants its token: give --admin-token-file, or set GWPROXY_ADMIN_TOKEN", c.Address)
	default:
		reason, _ := io.ReadAll(io.LimitReader(response.Body, 300))
		return fmt.Errorf("%s answers %d %q", c.Address, response.StatusCode, strings.TrimSpace(string(reason)))
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, 256<<20)).Decode(answer); err != nil {
		return fmt.Errorf("what answers at %s is no gwproxy: %w", c.Address, err)
	}
	return nil
}
