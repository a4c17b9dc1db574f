//go:build linux

package e2e

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func writeFile(t *testing.T, path, text string) string {
	kit.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (g *gateway) reload(outcome string) {
	g.t.Helper()
	before := strings.Count(g.log(), outcome)
	g.signal(syscall.SIGHUP)
	kit.Eventually(g.t, "the log says "+outcome, func() bool { return strings.Count(g.log(), outcome) > before })
}

func TestReloadKeepsLinksAndCache(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		const base = "\uFEFFinside = ['10.10.0.0/24']\r\nsettle = '1m'\r\n"
		file := writeFile(t, filepath.Join(t.TempDir(), "gwproxy.toml"), base)
		g := run(t, n.Gateway, "--config", file, "--intercept", method, "--settle", "0s")
		old, fresh := listenOutside(t, n, kit.OutsideIP), n.Outside.Listen(t, kit.OutsideIP+":7000")
		inside, outside := expectCaching(t, n.Inside, old)
		inside.Teach(outside, "kept", "a.ogg")

		writeFile(t, file, base+"ports = [7000]\nmax-connections = 77\n")
		g.reload("msg=reloaded")
		inside.ExpectCached(outside, 3, "kept", "a.ogg")
		expectCaching(t, n.Inside, fresh)
		expectRouted(t, n.Inside, old)

		writeFile(t, file, base+"prots = 6346\n")
		g.reload("reload failed")
		expectContains(t, g.log(), `line 3: unknown key \"prots\"; the nearest is \"ports\"`)
		expectContains(t, g.metrics(), "gwproxy_reload_ok 0", "gwproxy_connections_limit 77")
		expectCaching(t, n.Inside, fresh)

		writeFile(t, file, base+"ports = 7000\nlifetime = '1ns'\n")
		g.reload("msg=reloaded")
		inside.Tell(outside, kit.Query(4, "kept"))
	})
}

func TestConfigurationMistakes(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "gwproxy.toml")
	expectOneLine(t, nil, 2, []string{binary, "check", "--config", file}, "gwproxy.toml", "no such file")
	expectOneLine(t, nil, 2, []string{binary, "check", "--config", writeFile(t, file, "\nsettle = 10")}, "line 2: settle", "unit")
	expectOneLine(t, nil, 2, []string{binary, "run", "--upstream", "127.0.0.1:1", "--admin", ":0"}, "needs a token")
}

// searched returns a gateway whose cache holds three searches, from two providers.
func searched(t *testing.T, host *kit.Host, args ...string) *gateway {
	far := host.Listen(t, "127.0.0.1:0")
	g := run(t, host, append([]string{"--listen", "127.0.0.1:0", "--upstream", far.Addr().String(), "--settle", "0s"}, args...)...)
	inside, outside := kit.Link(t, host.Dial(t, g.listen), kit.Accept(t, far), true)
	for i, text := range []string{"river song", "paper kite", "<b>\x1b[2J"} {
		hit := kit.Hit(i, text)
		copy(hit.Payload()[3:], []byte{192, 0, 2, byte(i % 2)})
		inside.Tell(outside, kit.Query(i, text))
		outside.Tell(inside, hit)
		inside.Say(kit.Query(10+i, text))
		kit.Must(inside.Receive())
	}
	inside.Tell(outside, gnutella.AppendFrame(nil, kit.MUID(20), gnutella.TypeQuery, 3, 0, []byte("\x84\x00by udp\x00")))
	return g
}

func TestStatusListAndPurge(t *testing.T) {
	t.Parallel()
	g := searched(t, nil)
	ask := func(args string) string { return succeed(t, append(strings.Split(args, ","), "--admin", g.admin)...) }
	expectContains(t, ask("status"), "Caching, with 1 of", "holds 3 hits", "out-of-band")
	if s := decode[admin.Status](t, ask("status,--json")); !s.Healthy || s.Runs[0].Cache.Hit != 3 {
		t.Errorf("got %+v", s)
	}
	expectContains(t, ask("cache,list"), `"river song"`, `"<b>\x1b[2j"`, "ready")
	if l := decode[admin.Listing](t, ask("cache,list,--json,--limit,1,--provider,192.0.2.0")); len(l.Entries) != 1 || !l.More {
		t.Errorf("got %+v", l)
	}
	for _, c := range [][2]string{
		{"--query,river", "0"}, {"--query,RIVER  song", "1"}, {"--neighbor,127.0.0.1:1", "0"}, {"--provider,192.0.2.1", "1"}, {"--neighbor,127.0.0.1", "1"}, {"--all", "0"},
	} {
		expectContains(t, ask("cache,purge,"+c[0]), "purged: "+c[1])
	}
	expectOneLine(t, nil, 2, []string{binary, "cache", "purge", "--admin", g.admin}, "--all")
	expectOneLine(t, nil, 2, []string{binary, "cache", "purge", "--admin", g.admin, "--neighbor", "bob"}, "not an address")
	g.stop()
	expectOneLine(t, nil, 1, []string{binary, "status", "--admin", g.admin}, "no gateway answers", "--admin")
}

func (g *gateway) request(method, path string, headers ...string) int {
	r := kit.Must(http.NewRequest(method, "http://"+g.admin+path, strings.NewReader(`{"all": true}`)))
	r.Header.Set("Content-Type", "application/json")
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	r.Host = r.Header.Get("Host")
	response, err := g.client.Do(r)
	kit.Check(g.t, err)
	response.Body.Close()
	return response.StatusCode
}

func TestAdminAddressBeyondLoopbackNeedsItsToken(t *testing.T) {
	t.Parallel()
	host := kit.NewHost(t)
	token := writeFile(t, filepath.Join(t.TempDir(), "token"), "\uFEFFs3cret\r\n")
	g := searched(t, host, "--admin", "0.0.0.0:9346", "--admin-token-file", token)
	g.admin = "127.0.0.1:9346"
	for _, path := range []string{"/", "/metrics", "/api/stats", "/api/cache"} {
		if g.request("GET", path) != 401 || g.request("GET", path, "Authorization", "Bearer s3cre") != 401 ||
			g.request("GET", path, "Authorization", "Bearer s3cret") != 200 || g.request("GET", path, "Authorization", "Basic OnMzY3JldA==") != 200 {
			t.Errorf("%s does not go by the token", path)
		}
	}
	if g.request("POST", "/api/cache/purge") != 401 || g.request("GET", "/healthz") != 200 || strings.Contains(g.log(), "s3cret") {
		t.Error("purge is open, health is closed, or the token is logged")
	}
	expectOneLine(t, host, 1, []string{binary, "status"}, "wants its token")
	if out, _, _ := call(t, host, "env", "GWPROXY_ADMIN_TOKEN=s3cret", binary, "cache", "list"); !strings.Contains(out, "river song") {
		t.Errorf("with the token: %s", out)
	}
}

func TestOtherSitesCannotReadOrPurge(t *testing.T) {
	t.Parallel()
	host := kit.NewHost(t)
	g := searched(t, host)
	for _, headers := range [][]string{{"Host", "rebound.example:9346"}, {"Origin", "http://site.example"}, {"Origin", "null"}, {"Sec-Fetch-Site", "same-site"}} {
		if g.request("GET", "/api/cache", headers...) != 403 || g.request("POST", "/api/cache/purge", headers...) != 403 {
			t.Errorf("%q is let in", headers)
		}
	}
	if g.request("GET", "/api/cache/purge") != 405 || g.request("POST", "/api/cache/purge", "Content-Type", "text/plain") != 400 {
		t.Error("a link or a form can purge")
	}

	site := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><body><script>
			for (const [method, path, type] of [["GET", "cache"], ["POST", "cache/purge", "text/plain"], ["POST", "cache/purge", "application/json"]]) {
				const x = new XMLHttpRequest();
				x.open(method, "http://%s/api/" + path, false);
				if (type) x.setRequestHeader("Content-Type", type);
				try { x.send('{"all": true}'); document.write(x.responseText) } catch { document.write("[block" + "ed]") }
			}</script>`, g.admin)
	})}
	listener := host.Listen(t, "127.0.0.1:0")
	go site.Serve(listener) //nolint:errcheck // ends with the listener
	defer site.Close()
	dom, _, _ := browse(t, host, fmt.Sprint("http://localhost:", listener.Addr().(*net.TCPAddr).Port))
	if strings.Count(dom, "[blocked]") != 3 || g.stats().Runs[0].Stored.Entries != 3 {
		t.Errorf("the page got through:\n%s", dom)
	}
}

func TestStatusPageInABrowser(t *testing.T) {
	t.Parallel()
	host := kit.NewHost(t)
	g := searched(t, host)
	dom, picture, complaints := browse(t, host, "http://"+g.admin)
	expectContains(t, dom, "Hit ratio over time", "WAN bytes saved over time", "Links (1)", "deflate", "out-of-band")
	if complaints || strings.Contains(dom, "river song") || strings.Contains(dom, "://") {
		t.Error("the page has errors, shows search text, or refers to another host")
	}
	expectDrawn(t, picture, blue, 300)
}
