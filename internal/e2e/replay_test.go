//go:build linux

package e2e

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gwproxy/gwproxy/internal/servent"
	"github.com/gwproxy/gwproxy/internal/stats"
	kit "github.com/gwproxy/gwproxy/internal/testkit"
)

var mesh = kit.Path("testdata/mixed-mesh.pcap")

func succeed(t *testing.T, args ...string) string {
	t.Helper()
	stdout, stderr, status := call(t, nil, binary, args...)
	if status != 0 {
		t.Fatalf("%q: status %d: %s", args, status, stderr)
	}
	return stdout
}

func TestReplayOutputs(t *testing.T) {
	t.Parallel()
	report := decode[stats.Report](t, succeed(t, "replay", "--json", mesh))
	forward, reverse := fmt.Sprint(report.Runs[0].Cache.Hit), fmt.Sprint(report.Runs[1].Cache.Hit)
	expectContains(t, strings.Join(strings.Fields(succeed(t, "replay", mesh)), " "),
		"10.10.0.0/24 (inferred", "Cache hits "+forward+" "+reverse, "Miss ratio", "Recall 100.0%", "compression", "Forward saves the most")

	rows := kit.Must(csv.NewReader(strings.NewReader(succeed(t, "replay", "--csv", mesh))).ReadAll())
	if at := slices.Index(rows[0], "cache_hit"); len(rows) != 3 || rows[1][at] != forward || rows[2][at] != reverse {
		t.Errorf("CSV: %q", rows)
	}
	piped, stderr, _ := call(t, nil, "sh", "-c", `gzip < "$1" | "$0" replay --json --inside 10.10.0.0/24 -`, binary, mesh)
	if !reflect.DeepEqual(decode[stats.Report](t, piped), report) || stderr != "" {
		t.Errorf("from a pipe: %s%s", piped, stderr)
	}
	frames := succeed(t, "replay", "--frames", mesh)
	if lines := uint64(strings.Count(frames, " query ")); lines != report.Frames.Inbound.Query+report.Frames.Outbound.Query {
		t.Errorf("%d lines of queries", lines)
	}
	expectContains(t, frames, `ttl=3 hops=0 len=14 flags=8832 "tin whistle"`, `"river song 20.ogg"`)

	onTerminal, _, _ := call(t, nil, kit.Program(t, "script"), "-qec", binary+" replay "+mesh, "/dev/null")
	expectContains(t, onTerminal, "replaying", "% |")
}

func TestReplaySaysWhyThereIsNothingToSave(t *testing.T) {
	t.Parallel()
	expectContains(t, succeed(t, "replay", kit.Path("testdata/gtkg-tls.pcap")), "2 connections: TLS", "Nothing to save")
	expectContains(t, succeed(t, "replay", "--inside", "172.16.0.0/12", mesh), "Is --inside right?")
}

func TestReplayRefusals(t *testing.T) {
	t.Parallel()
	precious := filepath.Join(t.TempDir(), "first.pcap")
	kit.Check(t, os.WriteFile(precious, kit.Must(os.ReadFile(mesh)), 0o600))
	expectOneLine(t, nil, 2, []string{binary, "replay", "--html", precious, mesh}, "overwrite a capture")
	expectOneLine(t, nil, 1, []string{binary, "replay", "--html", precious + ".d/x.html", mesh}, "--html", "no such file")
	expectOneLine(t, nil, 1, []string{binary, "replay", mesh, "absent.pcap"}, "absent.pcap", "no such file")
	expectOneLine(t, nil, 1, []string{binary, "replay", kit.Path("go.mod")}, "go.mod", "not a pcap")
	expectOneLine(t, nil, 1, []string{binary, "replay", t.TempDir()}, "directory")
}

func TestReportInABrowser(t *testing.T) {
	t.Parallel()
	dir, offline := t.TempDir(), kit.NewHost(t)
	hostile, page := filepath.Join(dir, "hostile.pcap"), filepath.Join(dir, "report.html")
	// The uncompressed link carries this text, which is as long as the one it replaces.
	kit.Check(t, os.WriteFile(hostile, bytes.ReplaceAll(kit.Must(os.ReadFile(mesh)), []byte("mountain echo\x00"), []byte("<img src=x>\x1b\n\x00")), 0o600))

	succeed(t, "replay", "--html", page, hostile)
	if html := string(kit.Must(os.ReadFile(page))); strings.Contains(html, "river song") || strings.Contains(html, "://") {
		t.Error("the page holds search text, or refers to another")
	}
	succeed(t, "replay", "--html", page, "--show-queries", hostile)
	dom, picture, complained := browse(t, offline, "file://"+page)
	expectContains(t, dom, "<th>forward</th><th>reverse</th>", "Hit ratio over time", "against cache size", "against lifetime",
		"Query popularity", "Uncacheable traffic", "river song", `&lt;img src=x&gt;\x1b\n`)
	if complained || strings.Contains(dom, "<img") || strings.Count(dom, "<svg") != 4 {
		t.Error("the page has errors, search text became markup, or a chart is missing")
	}
	expectDrawn(t, picture, blue, 1000)
	expectDrawn(t, picture, orange, 1000)
	if frames := succeed(t, "replay", "--frames", hostile); strings.Contains(frames, "\x1b") || !strings.Contains(frames, `\x1b\n"`) {
		t.Error("--frames does not escape search text")
	}
}

// record captures a host's link until the returned function is called.
func record(t *testing.T, host *kit.Host, link string) (stop func() (file string)) {
	dir := t.TempDir()
	file, log := filepath.Join(dir, "live.pcap"), kit.Must(os.Create(filepath.Join(dir, "log")))
	defer log.Close()
	dump := exec.Command(kit.Program(t, "tcpdump"), "-Z", "root", "-U", "--immediate-mode", "-s", "4096", "-B", "32768", "-i", link, "-w", file, "tcp")
	dump.Stderr = log
	host.Do(func() { kit.Check(t, dump.Start()) })
	t.Cleanup(func() { _ = dump.Process.Kill(); _ = dump.Wait() })
	holds := func(name, text string) func() bool {
		return func() bool { content, _ := os.ReadFile(name); return bytes.Contains(content, []byte(text)) }
	}
	kit.Eventually(t, "tcpdump listens", holds(log.Name(), "listening on"))
	return func() string {
		kit.Eventually(t, "tcpdump has the last packet", holds(file, "the end"))
		kit.Check(t, dump.Process.Signal(syscall.SIGTERM))
		_ = dump.Wait()
		return file
	}
}

func TestReplayAgreesWithTheLiveShadow(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	stop := record(t, n.Gateway, "lan")
	rules := []string{"--inside", kit.InsideNetworks, "--settle", "0s", "--mode", "forward,reverse,both"}
	g := run(t, n.Gateway, append([]string{"--shadow"}, rules...)...)

	inside := servent.New("inside", "song 0 inside")
	defer inside.Close()
	var outside []*servent.Servent
	for i, ip := range []string{kit.OutsideIP, kit.OutsideIP6} {
		client, server := across(t, n.Inside, listenOutside(t, n, ip))
		near, far := kit.Link(t, client, server, i == 0)
		outside = append(outside, servent.New(ip, "song 1", fmt.Sprint("song 2 of ", i)))
		defer outside[i].Close()
		inside.Join(near.Link)
		outside[i].Join(far.Link)
	}
	for i := range 60 {
		asker := outside[i/7%2]
		asker.Search(kit.MUID(i+1), fmt.Sprint("song ", i%4), uint8(1+i%3), 1)
		for _, s := range []*servent.Servent{asker, inside, asker} {
			kit.Check(t, s.Sync(t.Context()))
		}
	}
	client, server := across(t, n.Inside, n.Outside.Listen(t, kit.OutsideIP+":6347"))
	live := g.stats()
	kit.Cross(t, client, server, "the end")

	replayed := decode[stats.Report](t, succeed(t, append([]string{"replay", "--json", stop()}, rules...)...))
	replayed.Connections.Other-- // the end
	if !reflect.DeepEqual(replayed, live) || live.Runs[0].Cache.Hit == 0 || live.Runs[0].Hits.ToOutside != live.Frames.Outbound.QueryHit {
		t.Errorf("replay: %+v\nshadow: %+v", replayed, live)
	}
	expectContains(t, g.metrics(), `gwproxy_recall{mode="forward",policy="gateway"} 1`)
	g.stop()
	expectContains(t, g.log(), "Queries sent to outside", "Recall")
}
