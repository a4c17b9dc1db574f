//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gwproxy/gwproxy/internal/live/servent"
	"github.com/gwproxy/gwproxy/internal/replay"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// record captures a host's link until the returned function is called.
func record(t *testing.T, host *kit.Host, link string) (stop func() (file string)) {
	dir := t.TempDir()
	file, log := filepath.Join(dir, "live.pcap"), kit.Must(os.Create(filepath.Join(dir, "log")))
	defer log.Close()
	dump := exec.Command(kit.Program(t, "tcpdump"), "-Z", "root", "-U", "--immediate-mode", "-s", "8192", "-B", "32768", "-i", link, "-w", file, "tcp")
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

var measured = []string{"--inside", kit.InsideNetworks, "--settle", "0s", "--mode", "forward,reverse,both"}

// relaySearches has an inside servent relay searches between a deflated link and a plain one. It
// ends with a connection for record to wait for, and the links stay open.
func relaySearches(t *testing.T, n kit.Network) {
	inside := servent.New("inside", "song 0 inside")
	t.Cleanup(inside.Close)
	var outside []*servent.Servent
	for i, ip := range []string{kit.OutsideIP, kit.OutsideIP6} {
		client, server := across(t, n.Inside, listenOutside(t, n, ip))
		near, far := kit.Link(t, client, server, i == 0)
		outside = append(outside, servent.New(ip, "song 1", fmt.Sprint("song 2 of ", i)))
		t.Cleanup(outside[i].Close)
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
	kit.Cross(t, client, server, "the end")
}

func replayFile(t *testing.T, file string, args ...string) replay.Result {
	return decode[replay.Result](t, succeed(t, append([]string{"replay", "--json", file}, args...)...))
}

func TestReplayAgreesWithTheLiveShadow(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	stop := record(t, n.Gateway, "lan")
	g := run(t, n.Gateway, append([]string{"--shadow"}, measured...)...)
	relaySearches(t, n)
	want := replayFile(t, stop(), measured...).Report
	want.Connections.Other-- // the end
	live := g.stats()
	verdict := live.Verdict()
	// One read can hold what were two packets, and is then one write.
	for i := range live.Runs {
		w, replays := &live.Runs[i].Wire, want.Runs[i].Wire
		if w.UncachedBytes == replays.UncachedBytes && math.Abs(*w.Saving()-*replays.Saving()) < 0.015 {
			*w = replays
		}
	}
	if !reflect.DeepEqual(want, live) || live.Runs[0].Cache.Hit == 0 || live.Runs[0].Hits.ToOutside != live.Frames.Outbound.QueryHit {
		t.Errorf("replay: %+v\nshadow: %+v", want, live)
	}
	expectContains(t, g.metrics(), `gwproxy_recall{mode="forward",policy="gateway"} 1`, `gwproxy_wire_saving{mode="forward",policy="gateway"} 0.0`)
	status, _, _ := call(t, n.Gateway, binary, "status", "--admin", g.admin)
	g.stop()
	expectContains(t, status, verdict, "saves the most")
	expectContains(t, g.log(), verdict, "Queries sent to outside", "Recall")
}

// On "any", a router shows each link twice, and under inline five times.
func TestCaptureOnAnyInterfaceOfARouter(t *testing.T) {
	t.Parallel()
	for _, method := range []string{"no gateway", "inline", "tproxy", "redirect"} {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			if method == "inline" {
				kit.NeedBPF(t)
			}
			n := kit.NewNetwork(t)
			n.Gateway.Sh(masquerade)
			if method != "no gateway" {
				hijack(t, n, "--intercept", method, "--mode", "both")
			}
			onRouter, onHost := record(t, n.Gateway, "any"), record(t, n.Inside, "eth0")
			relaySearches(t, n)
			file, want := onRouter(), replayFile(t, onHost(), measured...)
			for _, args := range [][]string{measured, measured[2:]} { // the inside given, and inferred
				got := replayFile(t, file, args...)
				if got.Frames != want.Frames || got.Connections != want.Connections || got.Capture.WireBytes != want.Capture.WireBytes || len(got.Capture.Warnings) > 0 ||
					fmt.Sprint(got.Capture.Inside) != fmt.Sprint(want.Capture.Inside) || want.Connections.Gnutella != 2 {
					t.Errorf("%q\n got %+v %+v %+v\nwant %+v %+v %+v", args, got.Connections, got.Frames, got.Capture, want.Connections, want.Frames, want.Capture)
				}
			}
		})
	}
}

// watch starts a watcher, whose log is followed by its report.
func watch(t *testing.T, host *kit.Host, args ...string) *gateway {
	return start(t, host, exec.Command(binary, append([]string{"watch", "--admin", "127.0.0.1:0"}, args...)...))
}

func (g *gateway) result() replay.Result {
	g.t.Helper()
	g.signal(syscall.SIGINT)
	kit.Eventually(g.t, "the watcher exits", g.hasExited)
	_, report, _ := strings.Cut(g.log(), "\n{")
	return decode[replay.Result](g.t, "{"+report)
}

func TestWatchAgreesWithReplay(t *testing.T) {
	t.Parallel()
	n, mirror := kit.NewNetwork(t), kit.NewHost(t)
	n.Gateway.Sh(`ip link add copies up type veth peer name mirror netns ` + mirror.Path() + `; tc qdisc add dev lan clsact
		for way in ingress egress; do tc filter add dev lan $way u32 match u32 0 0 action mirred egress mirror dev copies; done`)
	mirror.Sh("ip link set mirror up")
	rules, page := n.Gateway.Rules(), filepath.Join(t.TempDir(), "report.html")
	stop := record(t, n.Gateway, "lan")
	onRouter := watch(t, n.Gateway, slices.Concat(measured, []string{"--json", "--html", page, "lan"})...)
	onMirror := watch(t, mirror, slices.Concat(measured[2:], []string{"--json", "mirror"})...)
	relaySearches(t, n)
	want := replayFile(t, stop(), measured...)

	kit.Eventually(t, "the watcher has caught up", func() bool { return onRouter.stats().Frames == want.Frames })
	status, _, _ := call(t, n.Gateway, binary, "status", "--admin", onRouter.admin)
	expectContains(t, status, "Watching lan, with 2 links", "0 dropped by the kernel", want.Verdict())
	html, _ := onRouter.get("/")
	expectContains(t, html, "Watching lan", "saves the most", "Links (2)", kit.OutsideIP+":6346")
	expectContains(t, onRouter.metrics(), "gwproxy_capture_dropped_packets_total 0",
		fmt.Sprintf(`gwproxy_wire_bytes_total{mode="forward",policy="gateway"} %d`, want.Runs[0].Wire.Bytes))
	cached, _ := onRouter.get("/api/cache")
	expectContains(t, cached, "song 1")
	expectContains(t, string(kit.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", onRouter.cmd.Process.Pid)))), "CapPrm:\t0000000000000000")
	expectContains(t, mirror.Sh("ip -d link show mirror"), "promiscuity 1")
	expectRules(t, n.Gateway, rules)

	for _, g := range []*gateway{onRouter, onMirror} {
		if got := g.result(); !reflect.DeepEqual(got.Report, want.Report) || len(got.Capture.Warnings) > 0 || want.Runs[0].Cache.Hit == 0 {
			t.Errorf("watch: %+v\nreplay: %+v", got, want)
		}
	}
	expectContains(t, string(kit.Must(os.ReadFile(page))), "saves the most")
	expectContains(t, mirror.Sh("ip -d link show mirror"), "promiscuity 0")
}

func TestWatchCountsDropsAndOutlivesAFlap(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	g := watch(t, n.Gateway, "--buffer", "2MiB", "--json", "lan")
	n.Gateway.Sh("ip link set lan down; ip link set lan up")
	g.freeze()
	source, sink := across(t, n.Inside, n.Outside.Listen(t, kit.OutsideIP+":80"))
	kit.Cross(t, source, sink, make([]byte, 8<<20))
	g.signal(syscall.SIGCONT)
	kit.Eventually(t, "drops are counted", func() bool { return g.metric("gwproxy_capture_dropped_packets_total") > 0 })

	// The small buffer can have been full before the download began, so the watcher gets more to read.
	const enough = 50 // This is more packets than neighbor discovery sends after the flap.
	before := g.metric("gwproxy_capture_packets_total")
	kit.Eventually(t, "packets are read again", func() bool {
		kit.Cross(t, source, sink, "more")
		return g.metric("gwproxy_capture_packets_total") > before+enough
	})

	// It ends by itself when the interface goes.
	n.Gateway.Sh("ip link del lan")
	kit.Eventually(t, "the watcher exits", g.hasExited)
	expectContains(t, g.log(), "raise --buffer", "the kernel dropped", "lan has gone", `"TCP":`)
}

func TestWatchRefusals(t *testing.T) {
	t.Parallel()
	host := kit.NewHost(t)
	expectOneLine(t, host, 2, []string{binary, "watch"}, "one interface")
	expectOneLine(t, host, 1, []string{binary, "watch", "lan9"}, "lan9", "among lo")
	expectOneLine(t, host, 2, []string{binary, "watch", "--admin", ":9346", "lo"}, "needs a token")
	expectOneLine(t, host, 1, []string{kit.Program(t, "setpriv"), "--bounding-set=-net_raw", "--inh-caps=-net_raw", binary, "watch", "lo"}, "CAP_NET_RAW")
}
