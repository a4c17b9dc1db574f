package admin

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A fakeGateway returns fixed answers, and records the questions.
type fakeGateway struct {
	problem error
	status  Status
	totals  stats.Totals
	onLinks func() // if not nil, runs within each call of Links

	mu     sync.Mutex
	filter engine.Filter
	limit  int
	query  catalog.Query
	purges int
}

func newFakeGateway() *fakeGateway {
	g := &fakeGateway{status: Status{Version: "1.2.3", Healthy: true, ReloadOK: true, Intercept: "inline", Active: 7}}
	g.status.Runs = []stats.Run{{Label: stats.Label{Mode: "forward", Policy: "gateway"}, Cache: stats.Cache{Hit: 3, Miss: 1}}}
	return g
}

func (g *fakeGateway) Problem() error       { return g.problem }
func (g *fakeGateway) Status() Status       { return g.status }
func (g *fakeGateway) History() []Sample    { return nil }
func (g *fakeGateway) Totals() stats.Totals { return g.totals }

func (g *fakeGateway) Links(context.Context) []stats.Link {
	if g.onLinks != nil {
		g.onLinks()
	}
	return nil
}

func (g *fakeGateway) List(f engine.Filter, limit int) Listing {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.filter = f
	g.limit = limit
	return Listing{Entries: []Entry{{Query: "river song"}}, More: true}
}

func (g *fakeGateway) Purge(_ context.Context, f engine.Filter) Purged {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.filter = f
	g.purges++
	return Purged{Entries: 5}
}

func (g *fakeGateway) Find(_ context.Context, q catalog.Query) catalog.Listing {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.query = q
	return catalog.Listing{Warning: "partial"}
}

// A testServer is the admin address of a gateway, with the limits that the daemon gives it.
type testServer struct {
	*httptest.Server
	t *testing.T
}

func serve(t *testing.T, g Gateway, token string) testServer {
	server := httptest.NewUnstartedServer(nil)
	server.Config = NewServer(g, token)
	server.Start()
	t.Cleanup(server.Close)
	return testServer{server, t}
}

// request takes headers as pairs of name and value. A request with a body is a POST.
func (s testServer) request(path, body string, headers ...string) (status int, answer string) {
	method := http.MethodGet
	if body != "" {
		method = http.MethodPost
	}
	r := kit.Must(http.NewRequest(method, s.URL+path, strings.NewReader(body)))
	r.Header.Set("Content-Type", "application/json")
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	r.Host = r.Header.Get("Host")
	response, err := s.Client().Do(r)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	return response.StatusCode, string(kit.Must(io.ReadAll(response.Body)))
}

func (s testServer) expect(wantStatus int, wantText, path, body string, headers ...string) {
	s.t.Helper()
	status, answer := s.request(path, body, headers...)
	if status != wantStatus || !strings.Contains(answer, wantText) {
		s.t.Errorf("%s %q: got %d, want %d with %q:\n%.2000s", path, headers, status, wantStatus, wantText, answer)
	}
}

func TestHealthNamesTheProblemAndNeedsNoToken(t *testing.T) {
	serve(t, newFakeGateway(), "s3cret").expect(http.StatusOK, "ok", "/healthz", "")
	g := newFakeGateway()
	g.problem = errors.New("no inside interface")
	serve(t, g, "s3cret").expect(http.StatusServiceUnavailable, "no inside interface", "/healthz", "")
}

func TestTokenGuardsEveryOtherRoute(t *testing.T) {
	s := serve(t, newFakeGateway(), "s3cret")
	for _, path := range []string{"/", "/metrics", "/api/stats", "/api/status", "/api/links", "/api/totals", "/api/cache", "/api/find", "/debug/pprof/"} {
		s.expect(http.StatusUnauthorized, "token", path, "")
		s.expect(http.StatusUnauthorized, "token", path, "", "Authorization", "Bearer s3cre")
		s.expect(http.StatusOK, "", path, "", "Authorization", "Bearer s3cret")
		s.expect(http.StatusOK, "", path, "", "Authorization", "Basic OnMzY3JldA==")
	}
}

func TestOtherSitesAreRefused(t *testing.T) {
	g := newFakeGateway()
	s := serve(t, g, "")
	for _, headers := range [][]string{{"Host", "rebound.example"}, {"Origin", "http://site.example"}, {"Sec-Fetch-Site", "cross-site"}} {
		s.expect(http.StatusForbidden, "", "/api/cache/purge", `{"all": true}`, headers...)
	}
	s.expect(http.StatusOK, "<title>", "/", "", "Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document")
	if g.purges != 0 {
		t.Error("another site has purged the cache")
	}
}

func TestBadRequestsSayWhatIsWrong(t *testing.T) {
	g := newFakeGateway()
	s := serve(t, g, "")
	const bad = http.StatusBadRequest
	s.expect(bad, "limit must be from 1", "/api/cache?limit=0", "")
	s.expect(bad, "not an address", "/api/cache?neighbor=bob", "")
	s.expect(bad, "min_size must be a whole number", "/api/find?min_size=-1", "")
	s.expect(bad, "give a query", "/api/cache/purge", "{}")
	s.expect(bad, "unknown field", "/api/cache/purge", `{"everything": true}`)
	s.expect(bad, "application/json", "/api/cache/purge", `{"all": true}`, "Content-Type", "text/plain")
	s.expect(http.StatusMethodNotAllowed, "", "/api/cache/purge", "")
	if g.purges != 0 {
		t.Error("a bad request has purged the cache")
	}
}

func TestMetricsAndPageShowTheStatus(t *testing.T) {
	g := newFakeGateway()
	g.totals.Servents = []stats.Total{{Agent: "<b>\x1b"}}
	s := serve(t, g, "")
	s.expect(http.StatusOK, "\ngwproxy_connections_active 7\n", "/metrics", "")
	s.expect(http.StatusOK, `gwproxy_cache_lookups_total{mode="forward",outcome="hit",policy="gateway"} 3`, "/metrics", "")
	s.expect(http.StatusOK, "75.0%", "/", "")
	s.expect(http.StatusOK, `&lt;b&gt;\x1b`, "/", "")
}

func TestClientReachesTheGateway(t *testing.T) {
	g := newFakeGateway()
	client := Client{Address: serve(t, g, "s3cret").Listener.Addr().String(), Token: "s3cret"}
	if got := kit.Must(client.Status(t.Context())); got.Version != "1.2.3" || got.Runs[0].Cache.Hit != 3 {
		t.Errorf("status: %+v", got)
	}

	filter := engine.Filter{Query: "a&b=c", Neighbor: "192.0.2.1"}
	listing := kit.Must(client.List(t.Context(), filter, 9))
	if !listing.More || g.filter != filter || g.limit != 9 {
		t.Errorf("got %+v, after asking for %d of %+v", listing, g.limit, g.filter)
	}
	purged := kit.Must(client.Purge(t.Context(), engine.Filter{Provider: "192.0.2.2"}))
	if purged.Entries != 5 || g.filter.Provider != "192.0.2.2" {
		t.Errorf("got %+v, after purging %+v", purged, g.filter)
	}
	query := catalog.Query{MinSize: 1, MaxSize: 2, Limit: 3, Prefix: "a b&c"}
	found := kit.Must(client.Find(t.Context(), query))
	if found.Warning != "partial" || g.query != query {
		t.Errorf("got %+v, after asking for %+v", found, g.query)
	}

	client.Token = ""
	if _, err := client.Status(t.Context()); err == nil || !strings.Contains(err.Error(), "wants its token") {
		t.Errorf("without the token: %v", err)
	}
}

func TestHealthAnswersWhileEveryRequestSlotIsBusy(t *testing.T) {
	entered := make(chan struct{})
	release := make(chan struct{})
	g := newFakeGateway()
	g.onLinks = func() {
		entered <- struct{}{}
		<-release
	}
	s := serve(t, g, "")
	var slow sync.WaitGroup
	for range maxServed {
		slow.Go(func() { s.expect(http.StatusOK, "", "/api/links", "") })
		<-entered
	}
	s.expect(http.StatusServiceUnavailable, "too many requests", "/api/stats", "")
	s.expect(http.StatusOK, "ok", "/healthz", "")
	close(release)
	slow.Wait()
}

func TestHeadersAreReadAsHTTPDefinesThem(t *testing.T) {
	s := serve(t, newFakeGateway(), "s3cret")
	s.expect(http.StatusOK, `"purged": 5`, "/api/cache/purge", `{"all": true}`,
		"Authorization", "bearer  s3cret", "Content-Type", "Application/JSON; charset=utf-8")
	s.expect(http.StatusUnauthorized, "token", "/api/stats", "", "Authorization", "Bearer S3CRET")
	s.expect(http.StatusUnauthorized, "token", "/api/stats", "", "Authorization", "Digest s3cret")
}
