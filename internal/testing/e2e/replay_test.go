//go:build linux

package e2e

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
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
		"10.10.0.0/24 (inferred", "Cache hits "+forward+" "+reverse, "Hit ratio", "Recall 100.0%", "--hijack both",
		"Forward saves the most: "+stats.Percent(report.Runs[0].Wire.Saving())+" of the links' bytes", "with it "+stats.Count(report.Runs[0].Wire.Bytes))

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
	expectContains(t, succeed(t, "replay", kit.Path("testdata/gtkg-tls.pcap")), "2 connections: TLS", "Nothing to save", "Its packets: 75 TCP, 2 ARP", "connections: 2 TLS")
	expectContains(t, succeed(t, "replay", "--inside", "172.16.0.0/12", mesh), "Is --inside right?")
	for flags, want := range map[string]string{
		"--cache-size 100":  "queries were repeated, but none found its answer in the cache, which has never held one",
		"--cache-size 1KiB": "queries were repeated, but none found its answer in the cache, which ran out of room",
		"--lifetime 1ms --settle 0s --join=false --recall off": "queries were repeated, but none found its answer in the cache, where answers expire",
	} {
		expectContains(t, succeed(t, append([]string{"replay", kit.Path("testdata/gtkg-deflate.pcap")}, strings.Fields(flags)...)...), want)
	}

	// Every query gets a text of its own, and the link another port.
	var unique bytes.Buffer
	file, n := kit.Must(capture.NewWriter(&unique)), 0
	kit.Check(t, (&capture.Source{Names: []string{kit.Path("testdata/bun-plain.pcap")}}).Read(func(s *capture.Segment) {
		if f := gnutella.Frame(s.Payload); len(f) > 28 && f.Type() == gnutella.TypeQuery {
			n++
			copy(f.Payload()[2:], fmt.Sprintf("%03d", n))
		}
		for _, end := range []*netip.AddrPort{&s.Src, &s.Dst} {
			if end.Port() == 6346 {
				*end = netip.AddrPortFrom(end.Addr(), 41234)
			}
		}
		kit.Check(t, file.Write(s))
	}))
	name := writeFile(t, filepath.Join(t.TempDir(), "unique.pcap"), unique.String())
	expectContains(t, succeed(t, "replay", name), "no query was repeated", "'gwproxy run' --ports 41234.")
}

func TestReplayOfAPipeIsPromptAndEndsOnCtrlC(t *testing.T) {
	t.Parallel()
	whole := kit.Must(os.ReadFile(mesh))
	for _, output := range []string{"--frames", "--json"} {
		cmd := exec.Command(binary, "replay", output, "-")
		out := filepath.Join(t.TempDir(), "out")
		file := kit.Must(os.Create(out))
		defer file.Close()
		cmd.Stdout = file
		in, printed := kit.Must(cmd.StdinPipe()), func() string { return string(kit.Must(os.ReadFile(out))) }
		kit.Check(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Process.Kill() })
		if output == "--frames" {
			kit.Write(t, in, whole[:6000])
			kit.Eventually(t, "the first frames are printed", func() bool { return strings.Contains(printed(), " ping ") })
			kit.Write(t, in, whole[6000:])
			want := succeed(t, "replay", "--frames", mesh)
			kit.Eventually(t, "all frames are printed", func() bool { return sortedLines(printed()) == sortedLines(want) })
		} else {
			kit.Write(t, in, whole[:len(whole)/2]) // more than a pipe holds, so it is being read
		}
		kit.Check(t, errors.Join(cmd.Process.Signal(syscall.SIGINT), cmd.Wait()))
		if output == "--json" {
			if r := decode[replay.Result](t, printed()); !r.Capture.Interrupted || r.Runs[0].Cache.Hit == 0 || len(r.Capture.Warnings) != 1 {
				t.Errorf("got %+v", r)
			}
		}
	}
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
