//go:build linux

package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// shakeHands returns how many bytes that took.
func shakeHands(t testing.TB, client, server net.Conn, agent, reply, confirmation string) int {
	blocks := []string{
		"GNUTELLA CONNECT/0.6\r\nX-Ultrapeer: True\r\nUser-Agent: " + agent + "\r\n\r\n",
		"GNUTELLA/0.6 200 OK\r\nX-Ultrapeer: True\r\nUser-Agent: Far/2\r\n" + reply + "\r\n",
		"GNUTELLA/0.6 200 OK\r\n" + confirmation + "\r\n",
	}
	kit.Cross(t, client, server, blocks[0])
	kit.Cross(t, server, client, blocks[1])
	kit.Cross(t, client, server, blocks[2])
	return len(strings.Join(blocks, ""))
}

func TestLinksTotalsAndTheAccessLog(t *testing.T) {
	const agent = "Near/1 <b>\x1b[2J\u009b"
	for name, args := range map[string][]string{"caching": nil, "shadowing": {"--shadow"}, "in JSON": {"--log-format", "json"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			host := kit.NewHost(t)
			far := host.Listen(t, "127.0.0.1:6346")
			g := run(t, host, append(args, "--upstream", far.Addr().String(), "--settle", "0s", "--admin", "127.0.0.1:9346")...)
			ask := func(args ...string) string { out, _, _ := call(t, host, binary, args...); return out }

			client, server := host.Dial(t, "127.0.0.1:9347"), kit.Accept(t, far)
			query, hit, repeat := kit.Query(1, "river song"), kit.Hit(1, "a.ogg"), kit.Query(2, "river song")
			bytes := shakeHands(t, client, server, agent, "", "") + len(query) + len(hit)
			kit.Cross(t, client, server, query)
			kit.Cross(t, server, client, hit)
			if name == "shadowing" {
				kit.Cross(t, client, server, repeat)
				bytes += len(repeat)
			} else {
				kit.Write(t, client, repeat)
				kit.Must(io.ReadFull(client, make([]byte, len(hit))))
			}
			used := stats.Use{Bytes: uint64(bytes), Queries: 2, CacheHits: 1}
			if links := decode[struct{ Links []stats.Link }](t, ask("links", "--json")).Links; len(links) != 1 || links[0].Use != used || links[0].InsideAgent != agent {
				t.Errorf("got %+v, want %+v", links, used)
			}
			client.Close()
			server.Close()

			client, server = host.Dial(t, "127.0.0.1:9347"), kit.Accept(t, far)
			used.Bytes += uint64(shakeHands(t, client, server, agent, "Upgrade: TLS/1.0\r\nConnection: Upgrade\r\n", "Connection: Upgrade\r\n") + len("secret"))
			kit.Cross(t, client, server, "secret")
			client.Close()
			server.Close()
			kit.Eventually(t, "both are logged", func() bool { return strings.Count(g.log(), "outside_agent") == 2 })

			totals := decode[stats.Totals](t, ask("links", "--json"))
			if want := (stats.Total{Address: "127.0.0.1:6346", Agent: "Far/2", Links: 2, TLS: 1, Use: used}); len(totals.Neighbors) != 1 || totals.Neighbors[0] != want {
				t.Errorf("got %+v, want %+v", totals.Neighbors, want)
			}
			page, _ := g.get("/")
			expectContains(t, ask("links"), "Open links: 0", "Inside servents: 1", `"Near/1 <b>\x1b[2J\u009b"`)
			expectContains(t, page, `Near/1 &lt;b&gt;\x1b[2J\u009b`)
			expectContains(t, strings.NewReplacer(`"`, "", ":", "=", ",", " ").Replace(g.log()), "level=INFO msg=link inside=", "queries=2 cache_hits=1 end=closed", "encoding=tls", "outside_agent=Far/2")
			if all := g.log() + page + ask("links") + ask("links", "--json"); strings.ContainsAny(all, "\x1b\u009b") || strings.Contains(all, "river") {
				t.Errorf("control characters or search text in:\n%q", all)
			}
		})
	}
}

func TestLinesHaveTheirPriorityInTheJournal(t *testing.T) {
	t.Parallel()
	file := writeFile(t, filepath.Join(t.TempDir(), "gwproxy.toml"), "cache-size = 256")
	journaled := func(args ...string) *exec.Cmd {
		return exec.Command("sh", append([]string{"-c", `JOURNAL_STREAM=$(stat -L -c %d:%i /proc/$$/fd/2) exec "$@"`, "sh", binary}, args...)...)
	}
	g := start(t, nil, journaled("run", "--config", file, "--upstream", "127.0.0.1:1", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"))
	writeFile(t, file, "lifetme = '1m'")
	g.reload("reload failed")
	expectContains(t, g.log(), `<4>level=WARN msg="--cache-size is only 256 bytes`, "\n<6>level=INFO msg=ready", "\n<3>level=ERROR msg=\"reload failed")
	if out, _ := journaled("run", "--config", file).CombinedOutput(); !strings.HasPrefix(string(out), "<3>gwproxy: ") {
		t.Errorf("got %s", out)
	}
	// A shell that a service has started inherits the variable, but writes elsewhere.
	if _, stderr, _ := call(t, nil, "env", "JOURNAL_STREAM=1:1", binary, "run"); !strings.HasPrefix(stderr, "gwproxy: ") {
		t.Errorf("got %s", stderr)
	}
}

// A page's own policy forbids scripts, so the test measures a copy without it, in a phone's width.
func TestPagesWithTwelveRunsFitAPhone(t *testing.T) {
	t.Parallel()
	const policies = "gateway,reach,uic,dicas,superpeer,locaware"
	host, dir := kit.NewHost(t), t.TempDir()
	g, far := relay(t, "--shadow", "--policy", policies, "--settle", "0s")
	expectUnserved(kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), false))
	status, _ := g.get("/")
	succeed(t, "replay", "--policy", policies, "--html", filepath.Join(dir, "report.html"), kit.Path("testdata/mixed-mesh.pcap"))
	var frames string
	for _, page := range []string{status, string(kit.Must(os.ReadFile(filepath.Join(dir, "report.html"))))} {
		page = regexp.MustCompile(`<meta http-equiv[^>]*>`).ReplaceAllString(page, "")
		frames += fmt.Sprintf(`<iframe width="360" height="600" srcdoc="%s"></iframe>`, strings.NewReplacer("&", "&amp;", `"`, "&quot;").Replace(page))
	}
	dom, _, _ := browse(t, host, "file://"+writeFile(t, filepath.Join(dir, "phone.html"), frames+`<script>onload = () => {
		document.body.textContent = [...document.querySelectorAll("iframe")].map(({contentDocument: d}) => {
			const tallest = Math.max(...[...d.querySelectorAll(".scroll td")].map(cell => cell.offsetHeight));
			const letter = Math.min(...[...d.querySelectorAll("svg text:not([transform])")].map(text => text.getBoundingClientRect().height || 99));
			return ["fits", d.documentElement.scrollWidth <= 360, "whole", tallest < 70, "legible", letter >= 10, "runs", d.querySelectorAll("#runs tbody tr").length].join(" ");
		}).join("\n")}</script>`))
	if strings.Count(dom, "fits true whole true legible true runs 12") != 2 {
		t.Errorf("got %s", dom)
	}
}
