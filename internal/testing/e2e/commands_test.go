//go:build linux

package e2e

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// The demo makes thousands of round trips, each of which waits for a processor. So it does not run
// beside the other tests.
func TestDemo(t *testing.T) {
	out, stderr, status := call(t, nil, binary, "demo", "--json")
	if status != 0 || stderr != "" {
		t.Fatalf("status %d: %s", status, stderr)
	}
	report := decode[stats.Report](t, out)
	forward, reverse := report.Runs[0], report.Runs[1]
	for _, r := range report.Runs {
		if *r.Recall != 1 || *r.Precision != 1 || r.WANBytesSaved == 0 || r.Queries.ToOutside*2 > report.Frames.Outbound.Query {
			t.Errorf("%s saves too little, or changes results: %+v", r.Mode, r)
		}
	}
	// The identities of the paper's analysis.
	if forward.Queries.ToInside != forward.Queries.FromOutside || reverse.Queries.ToOutside != reverse.Queries.FromInside ||
		forward.Hits.ToOutside != reverse.Hits.ToOutside || forward.Hits.ToInside != report.Frames.Inbound.QueryHit {
		t.Errorf("the rows do not add up:\n%s", out)
	}

	table, _, _ := call(t, nil, binary, "demo")
	expectContains(t, strings.Join(strings.Fields(table), " "), "forward reverse",
		"Queries sent to outside "+stats.Count(forward.Queries.ToOutside)+" "+stats.Count(reverse.Queries.ToOutside))
}

func TestWrongCalls(t *testing.T) {
	t.Parallel()
	for args, words := range map[string][]string{
		"rnu":                     {"rnu", "run"},
		"replay":                  {"capture file"},
		"replay --json --csv x":   {"--csv"},
		"replay --show-queries x": {"--html"},
		"demo extra":              {"extra"},
		"run":                     {"--inside", "--upstream"},
		"run --isnide 10.0.0.0/8": {"--isnide", "--help"},
		"run --inside 10.0.0/8":   {"--inside", "10.10.0.0/24"},
		"run --mode sideways":     {"--mode", "forward, reverse or both"},
		"run --profile fast":      {"--profile", "safe, paper"},
		"run --policy lucky":      {"--policy", "gateway"},
		"run --intercept magic":   {"--intercept", "tproxy"},
		"run --interface a/b":     {"--interface", "ppp*"},
		"run --exempt everyone":   {"--exempt", "10.10.0.0/24"},
		"run --ports 80,any":      {"--ports", "stands alone"},
		"run --inside 10.0.0.0/8 --ports any --intercept tproxy": {"--ports any", "inline"},
		"run --upstream 127.0.0.1:1 --intercept inline":          {"--upstream", "--intercept"},
		"run --ports 70000":                             {"--ports", "65535"},
		"run --settle 10":                               {"--settle", "unit"},
		"run --settle 5m":                               {"--settle", "--lifetime"},
		"run --cache-size 3XB":                          {"--cache-size", "MiB"},
		"run --upstream 127.0.0.1":                      {"--upstream", "HOST:PORT"},
		"run --mode forward,reverse":                    {"--mode both"},
		"run --max-connections 0":                       {"--max-connections", "from 1"},
		"run --upstream 127.0.0.1:1 --intercept tproxy": {"--upstream", "--intercept"},
	} {
		expectOneLine(t, nil, 2, append([]string{binary}, strings.Fields(args)...), words...)
	}
}

func TestBusyPorts(t *testing.T) {
	t.Parallel()
	busy := kit.Listen(t, "127.0.0.1:0").Addr().String()
	base := []string{binary, "run", "--upstream", "127.0.0.1:1", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"}
	for _, flag := range []string{"--listen", "--admin"} {
		expectOneLine(t, nil, 1, append(slices.Clone(base), flag, busy), busy, "in use", flag)
	}
}

func TestAdminAddress(t *testing.T) {
	t.Parallel()
	g, far := relay(t, "--settle", "0s", "--drain", "1h", "--log-level", "debug")
	if _, status := g.get("/healthz"); status != http.StatusOK {
		t.Errorf("/healthz: %d", status)
	}
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
	inside.Teach(outside, "private words", "a.ogg")
	inside.ExpectCached(outside, 2, "private words", "a.ogg")

	expectContains(t, g.metrics(), "gwproxy_connections_active 1\n",
		`gwproxy_cache_lookups_total{mode="forward",outcome="hit",policy="gateway"} 1`,
		`gwproxy_frames_total{direction="outbound",type="query"} 2`)
	for line := range strings.Lines(g.metrics()) {
		if line[0] != '#' && !strings.HasPrefix(line, "gwproxy_") {
			t.Errorf("metric without the prefix: %s", line)
		}
	}
	body, _ := g.get("/api/stats")
	expectContains(t, body, `"recall": null`, `"push": 0`, `"refused": 0`, `"duplicate": 0`, `"to_outside": 1`, `"wan_bytes_saved": 104`)
	if keys := slices.Sorted(maps.Keys(decode[map[string]any](t, body))); !slices.Equal(keys, []string{"connections", "frames", "runs"}) {
		t.Errorf("keys %v", keys)
	}

	// While it drains it is unhealthy but carries on, until a second signal.
	g.signal(syscall.SIGTERM)
	kit.Eventually(t, "it is unhealthy", func() bool { _, status := g.get("/healthz"); return status == http.StatusServiceUnavailable })
	inside.Tell(outside, kit.Ping(3))
	g.stop()
	if strings.Contains(g.log(), "private") {
		t.Error("the log holds search text")
	}
}
