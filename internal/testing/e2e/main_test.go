//go:build linux

package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

var binary string

func TestMain(m *testing.M) {
	if names := os.Getenv(socketsToHold); names != "" {
		holdSockets(strings.Fields(names))
		return
	}
	dir := kit.Must(os.MkdirTemp("", "gwproxy-e2e"))
	defer os.RemoveAll(dir)
	flag.StringVar(&binary, "binary", "", "the gwproxy to test, in place of a fresh build")
	flag.Parse()
	// The programs that the tests build link faster without symbols. A stack trace needs none.
	os.Setenv("GOFLAGS", os.Getenv("GOFLAGS")+" -ldflags=-s")
	if binary == "" {
		binary = filepath.Join(dir, "gwproxy")
		build := exec.Command("go", "build", fmt.Sprint("-race=", kit.Race), "-o", binary, kit.Path("cmd/gwproxy"))
		if out, err := build.CombinedOutput(); err != nil {
			panic(fmt.Sprintf("%v\n%s", err, out))
		}
	}
	os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")
	os.Setenv("GORACE", "atexit_sleep_ms=0")
	os.Setenv("XTABLES_LOCKFILE", filepath.Join(dir, "xtables.lock"))
	m.Run()
}

// call runs a command to its end on a host, which may be nil for this one.
func call(t testing.TB, host *kit.Host, name string, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 6*kit.Patience)
	defer cancel()
	var out, errs bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Stdout, cmd.Stderr = &out, &errs
	host.Do(func() { kit.Check(t, cmd.Start()) })
	_ = cmd.Wait()
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

// expectOneLine checks a refusal: its status, and one line with all these words.
func expectOneLine(t testing.TB, host *kit.Host, status int, command []string, words ...string) {
	t.Helper()
	stdout, stderr, got := call(t, host, command[0], command[1:]...)
	if got != status || stdout != "" || strings.Count(stderr, "\n") != 1 {
		t.Errorf("%q: status %d, stdout %q, stderr %q", command[1:], got, stdout, stderr)
	}
	expectContains(t, stderr, words...)
}

func expectContains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%.3000s", part, text)
		}
	}
}

// findAll returns every match of a pattern with its groups, and fails the test if there are
// fewer than atLeast.
func findAll(t testing.TB, pattern, text string, atLeast int) [][]string {
	t.Helper()
	matches := regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1)
	if len(matches) < atLeast {
		t.Fatalf("%s matches %d times, and should at least %d times, in:\n%.3000s", pattern, len(matches), atLeast, text)
	}
	return matches
}

// gateway is a running `gwproxy run`.
type gateway struct {
	t             testing.TB
	cmd           *exec.Cmd
	exited        chan struct{}
	logFile       string
	listen, admin string
	client        http.Client
}

var readyLine = regexp.MustCompile(`msg\W+ready\W+(?:listen=(\S+) )?.*admin(?:=|":")([^\s"]+)`)

func run(t testing.TB, host *kit.Host, args ...string) *gateway {
	t.Helper()
	return start(t, host, runCommand(args...))
}

func runCommand(args ...string) *exec.Cmd {
	return exec.Command(binary, append([]string{"run", "--admin", "127.0.0.1:0", "--drain", "0s"}, args...)...)
}

// periods is the environment variable that shortens some of the daemon's periods.
func periods(list string) string { return "GWPROXY_TEST_PERIODS=" + list }

func start(t testing.TB, host *kit.Host, cmd *exec.Cmd) *gateway {
	t.Helper()
	g := launch(t, host, cmd)
	if g.hasExited() {
		t.FailNow()
	}
	return g
}

// spawn starts any command of gwproxy, with its output in a log, and ends it with the test.
func spawn(t testing.TB, host *kit.Host, cmd *exec.Cmd) *gateway {
	t.Helper()
	g := &gateway{t: t, cmd: cmd, exited: make(chan struct{}), logFile: filepath.Join(t.TempDir(), "log")}
	log := kit.Must(os.Create(g.logFile))
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	host.Do(func() { kit.Check(t, cmd.Start()) })
	go func() { _ = cmd.Wait(); close(g.exited) }()
	t.Cleanup(func() {
		g.kill()
		if t.Failed() || strings.Contains(g.log(), "DATA RACE") {
			t.Errorf("the gateway's log:\n%.6000s", g.log())
		}
	})
	return g
}

// launch returns once the gateway is ready or has exited.
func launch(t testing.TB, host *kit.Host, cmd *exec.Cmd) *gateway {
	t.Helper()
	g := spawn(t, host, cmd)
	kit.Eventually(t, "the gateway is ready", func() bool { return readyLine.MatchString(g.log()) || g.hasExited() })
	if found := readyLine.FindStringSubmatch(g.log()); found != nil {
		g.listen, g.admin = found[1], found[2]
	}
	g.client.Transport = &http.Transport{DialContext: func(_ context.Context, network, addr string) (conn net.Conn, err error) {
		host.Do(func() { conn, err = net.Dial(network, addr) })
		return conn, err
	}}
	return g
}

// relay starts a gateway with --upstream, in front of a listener of the test's.
func relay(t testing.TB, args ...string) (*gateway, *net.TCPListener) {
	t.Helper()
	far := kit.Listen(t, "127.0.0.1:0")
	return run(t, nil, append([]string{"--listen", "127.0.0.1:0", "--upstream", far.Addr().String()}, args...)...), far
}

func (g *gateway) log() string { return string(kit.Must(os.ReadFile(g.logFile))) }

func (g *gateway) hasExited() bool {
	select {
	case <-g.exited:
		return true
	default:
		return false
	}
}

func (g *gateway) signal(s syscall.Signal) { kit.Check(g.t, g.cmd.Process.Signal(s)) }

func (g *gateway) kill() {
	_ = g.cmd.Process.Kill()
	<-g.exited
}

// freeze returns once every thread of the process has stopped.
func (g *gateway) freeze() {
	g.t.Helper()
	g.signal(syscall.SIGSTOP)
	kit.Eventually(g.t, "the process has stopped", func() bool {
		return !slices.ContainsFunc(threadStatuses(g.t, g.cmd.Process.Pid), func(status string) bool {
			return !strings.Contains(status, "State:\tT")
		})
	})
}

// threadStatuses returns the status file of each thread of a running process.
func threadStatuses(t testing.TB, pid int) (statuses []string) {
	t.Helper()
	for _, file := range kit.Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))) {
		status, err := os.ReadFile(file)
		if err == nil { // Otherwise the thread has just ended.
			statuses = append(statuses, string(status))
		}
	}
	if len(statuses) == 0 {
		t.Fatalf("process %d has no threads", pid)
	}
	return statuses
}

// stop sends SIGTERM and expects a clean exit.
func (g *gateway) stop() {
	g.t.Helper()
	g.signal(syscall.SIGTERM)
	kit.Eventually(g.t, "the gateway exits", g.hasExited)
	if status := g.cmd.ProcessState.ExitCode(); status != 0 {
		g.t.Fatalf("exit status %d", status)
	}
}

func (g *gateway) get(path string) (body string, status int) {
	g.t.Helper()
	response, err := g.client.Get("http://" + g.admin + path)
	kit.Check(g.t, err)
	defer response.Body.Close()
	return string(kit.Must(io.ReadAll(response.Body))), response.StatusCode
}

func (g *gateway) metrics() string {
	body, _ := g.get("/metrics")
	return body
}

// metric returns the value of one without labels.
func (g *gateway) metric(name string) float64 {
	return numberAfter(g.metrics(), "\n"+name+" ")
}

func (g *gateway) peakMemory() float64 {
	return 1024 * numberAfter(string(kit.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", g.cmd.Process.Pid)))), "VmHWM:")
}

func numberAfter(text, label string) float64 {
	_, rest, _ := strings.Cut(text, label)
	return kit.Must(strconv.ParseFloat(strings.Fields(strings.ReplaceAll(rest, ",", " "))[0], 64))
}

func sortedLines(text string) string { return strings.Join(slices.Sorted(strings.Lines(text)), "") }

func (g *gateway) stats() stats.Report {
	body, _ := g.get("/api/stats")
	return decode[stats.Report](g.t, body)
}

func decode[T any](t testing.TB, text string) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %.500s", err, text)
	}
	return v
}
