//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestMistakesShowTheRightForm(t *testing.T) {
	t.Parallel()
	file, capture := filepath.Join(t.TempDir(), "gwproxy.toml"), kit.Path("testdata/mixed-mesh.pcap")
	for text, want := range map[string]string{
		"mode = forward": `mode = "forward"`, "ports = [6346, 6400-6499]": `ports = [6346, "6400-6499"]`, `shadow = "maybe"`: "shadow: use true or false",
	} {
		expectOneLine(t, nil, 2, []string{binary, "check", "--config", writeFile(t, file, text)}, want)
	}
	expectOneLine(t, nil, 2, []string{binary, "run", "--shadow", "false"}, "--shadow=false")
	expectOneLine(t, nil, 2, []string{binary, "replay", "--purge", "off", capture}, "--purge=false")
	expectOneLine(t, nil, 2, []string{binary, "status", "now"}, `no "now"`)
	_, stderr, _ := call(t, nil, binary, "replay", "--cache-size", "256", "--answer-size", "128", capture)
	expectContains(t, stderr, "--cache-size is only 256 bytes", "256MiB", "--answer-size", "128KiB")
}

func TestPartOfASearchFindsItOrShowsHow(t *testing.T) {
	t.Parallel()
	g := searched(t, nil)
	expectContains(t, succeed(t, "find", "river", "--admin", g.admin), `"river song"`)
	if out := succeed(t, "cache", "list", "--contains", "IVER", "--admin", g.admin); !strings.Contains(out, "river song") || strings.Contains(out, "kite") {
		t.Errorf("got %s", out)
	}
	for _, verb := range []string{"list", "purge"} {
		_, stderr, _ := call(t, nil, binary, "cache", verb, "--query", "river", "--admin", g.admin)
		expectContains(t, stderr, `such as "river song"`, `--contains "river"`)
	}
}

func TestEffectiveConfigurationReadsBackAsItself(t *testing.T) {
	t.Parallel()
	file := writeFile(t, filepath.Join(t.TempDir(), "gwproxy.toml"), "inside = ['10.0.0.0/8', 'fd00::/8']\nprofile = 'paper'\nlog-links = 'no'\nadmin = '[::1]:1'\nsite = '007'")
	printed := succeed(t, "check", "--print-config", "--config", file, "--lifetime", "1d", "--settle", "5min", "--drain", "1 hour 30 mins")
	expectContains(t, strings.Join(strings.Fields(printed), " "), `profile = "paper" # from the file`, `lifetime = "24h0m0s" # from the flag`,
		`settle = "5m0s"`, "#strict-key = false", `#recall = "off"`, `#cache-size = "256MiB"`)
	again := succeed(t, "check", "--print-config", "--config", writeFile(t, file, printed))
	if want := strings.ReplaceAll(printed, "from the flag", "from the file"); again != want {
		t.Errorf("got:\n%s\nwant:\n%s", again, want)
	}
	if out := succeed(t, "check", "--print-config", "--json", "--inside", "10.0.0.0/8", "--admin-token", "s3cret", "--store", "redis://u:s3cret@127.0.0.1:1"); strings.Contains(out, "s3cret") {
		t.Errorf("a secret is in %s", out)
	}
}

func TestCheckSeesWhatTheServiceWouldMeet(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	out, _, _ := call(t, n.Gateway, binary, "check", "--inside", kit.GatewayLAN)
	expectContains(t, out, "own address", "--inside 10.10.0.0/24")
	g := run(t, n.Gateway, "--inside", kit.GatewayLAN, "--intercept", "redirect", "--admin", "127.0.0.1:9346")
	expectContains(t, g.log(), "--inside 10.10.0.0/24")
	out, _, _ = call(t, n.Gateway, binary, "status")
	expectContains(t, out, "on port 6346", "'gwproxy watch lan' names them")

	if command([]string{kit.Program(t, "setpriv"), "--reuid=65534", "true"}).Run() != nil {
		kit.Lacking(t, "needs root, to look at a file as a second user")
	}
	dir := kit.Must(os.MkdirTemp("", "token"))
	defer os.RemoveAll(dir)
	token := writeFile(t, filepath.Join(dir, "token"), "s3cret")
	for mode, denied := range map[os.FileMode]bool{0o700: true, 0o755: false} {
		kit.Check(t, os.Chmod(dir, mode))
		kit.Check(t, os.Chmod(token, mode))
		if out, _, _ = call(t, n.Gateway, binary, "check", "--inside", kit.InsideNetworks, "--admin-token-file", token); strings.Contains(out, "who cannot read "+token) != denied {
			t.Errorf("with mode %o:\n%s", mode, out)
		}
	}
}

func TestCompletionOffersOnlyValuesThatWork(t *testing.T) {
	t.Parallel()
	offered := func(args ...string) []string {
		out, _, _ := call(t, nil, binary, append([]string{"__complete"}, args...)...)
		words := strings.Fields(out)
		return words[:len(words)-1] // the last is for the shell
	}
	for _, flag := range strings.Fields("mode policy profile intercept hijack iptables ports admin recall out-of-band replacement group log-level log-format") {
		values := offered("run", "--"+flag, "")
		if len(values) == 0 {
			t.Errorf("nothing is offered for --%s", flag)
		}
		var all []string
		for _, value := range values {
			all = append(all, "--"+flag, value)
		}
		succeed(t, append([]string{"run", "--help"}, all...)...) // which reads them all
	}
	expectContains(t, strings.Join(offered("replay", "--policy", "gateway,"), " "), "gateway,reach")
	expectContains(t, succeed(t, "man"), ".SH EXAMPLES", ".EX\n  sudo gwproxy run", "SIGUSR2")
}
