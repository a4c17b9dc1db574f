package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/live/daemon"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func parseRunFlags(t *testing.T, line string) *runFlags {
	t.Helper()
	flags := newRunFlags(pflag.NewFlagSet("", pflag.ContinueOnError))
	kit.Check(t, flags.fs.Parse(strings.Fields(line)))
	return flags
}

func resolveLine(t *testing.T, line string) daemon.Config {
	t.Helper()
	config, err := parseRunFlags(t, line).resolve(io.Discard)
	kit.Check(t, err)
	return config
}

func tempFile(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	kit.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestDefaultsFollowFromOtherFlags(t *testing.T) {
	gateway := resolveLine(t, "--inside 10.0.0.0/8")
	if gateway.Intercept.Listen != ":9347" || len(gateway.Caches) != 1 || gateway.Limits.PerSource != 4096 {
		t.Errorf("a gateway: %+v", gateway)
	}
	relay := resolveLine(t, "--upstream 127.0.0.1:1")
	if relay.Intercept.Listen != "127.0.0.1:9347" || relay.Limits.PerSource != relay.Limits.Connections {
		t.Errorf("with --upstream: %+v", relay)
	}
	shadow := resolveLine(t, "--inside 10.0.0.0/8 --shadow --policy gateway,uic")
	if len(shadow.Caches) != 4 {
		t.Errorf("a shadow of two policies has %d runs", len(shadow.Caches))
	}
}

func TestFlagOverridesTheProfileInAnyOrder(t *testing.T) {
	rules := resolveLine(t, "--inside 10.0.0.0/8 --join --profile paper").Caches[0].Config.Rules
	if !rules.Join || rules.WholeSearches || rules.Lifetime != 30*time.Minute {
		t.Errorf("got %+v", rules)
	}
}

func TestRepeatedListFlagsAddUp(t *testing.T) {
	config := resolveLine(t, "--inside 10.0.0.0/8,fd00::/8 --inside 10.0.0.0/8 --inside 192.168.0.1")
	if got := fmt.Sprint(config.Intercept.Inside); got != "[10.0.0.0/8 fd00::/8 192.168.0.1/32]" {
		t.Errorf("got %s", got)
	}
}

func TestFlagsWinOverTheFile(t *testing.T) {
	file := tempFile(t, "inside = ['10.0.0.0/8']\nexempt = []\ndrain = '1m'\nports = [1, '5-7']")
	config := resolveLine(t, "--config "+file+" --inside 172.16.0.0/12")
	got := fmt.Sprint(config.Intercept.Inside, config.Intercept.Exempt, config.Drain, config.Intercept.Ports)
	if got != "[172.16.0.0/12] [] 1m0s 1,5-7" {
		t.Errorf("got %s", got)
	}
}

func TestConflictingFlagsAreWrongCalls(t *testing.T) {
	const inside = "--inside 10.0.0.0/8 "
	for line, want := range map[string]string{
		"":                                       "--inside is missing",
		inside + "--mode forward,reverse":        "--mode both",
		inside + "--shadow --store redis://db:1": "drop --store or --shadow",
		inside + "--ports any --intercept redirect": "needs --intercept inline",
		inside + "--settle 5m":                      "lower --settle",
		inside + "--groups 3 --group 3":             "at most 2",
		inside + "--admin :9346":                    "needs a token",
		"--upstream db:1 --intercept tproxy":        "uses no firewall",
		"--config " + tempFile(t, "\ndrain = 5"):    "line 2: drain: use a time with its unit",
	} {
		_, err := parseRunFlags(t, line).resolve(io.Discard)
		if _, wrong := errors.AsType[wrongCall](err); !wrong || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want a wrong call with %q", line, err, want)
		}
	}
}

func TestAdminTokenComesFromFlagThenFileThenEnvironment(t *testing.T) {
	t.Setenv("GWPROXY_ADMIN_TOKEN", "environment")
	file := "--admin-token-file " + tempFile(t, "\uFEFFfile\r\n")
	for line, want := range map[string]string{"": "environment", file: "file", file + " --admin-token flag": "flag"} {
		if got := resolveLine(t, "--inside 10.0.0.0/8 "+line).AdminToken; got != want {
			t.Errorf("%q: got %q", line, got)
		}
	}
}

func TestRereadNamesTheKeysThatNeedANewProcess(t *testing.T) {
	file := tempFile(t, "inside = '10.0.0.0/8'")
	flags := parseRunFlags(t, "--config "+file+" --drain 1s")
	args := givenFlags(flags.fs)
	running := kit.Must(flags.resolve(io.Discard))

	kit.Check(t, os.WriteFile(file, []byte("inside = '10.0.0.0/8'\nports = 7\ndrain = '9s'\nshadow = true"), 0o600))
	fresh, startOnly, err := flags.reread(args, running)
	kit.Check(t, err)
	if !slices.Equal(startOnly, []string{"shadow"}) {
		t.Errorf("these need a new process: %q", startOnly)
	}
	if fresh.Intercept.Ports.String() != "7" || fresh.Drain != time.Second {
		t.Errorf("got ports %v and drain %v", fresh.Intercept.Ports, fresh.Drain)
	}
}

func TestEveryReloadableFlagExists(t *testing.T) {
	for _, name := range reloadable {
		if !slices.Contains(keys(), name) {
			t.Errorf("there is no flag --%s", name)
		}
	}
}

func TestNamesMayBeWrittenInAnyCase(t *testing.T) {
	file := tempFile(t, `mode = "REVERSE"`)
	config := resolveLine(t, "--config "+file+" --inside 10.0.0.0/8 --policy UIC --profile Paper --intercept TProxy --hijack BOTH --admin OFF --recall Off --drain 5S")
	got := fmt.Sprint(config.Caches[0].Label, config.Intercept.Method, config.Intercept.Hijack, config.Admin, config.Drain)
	if got != "{reverse uic paper}tproxyboth5s" {
		t.Errorf("got %s", got)
	}
}

func TestTooManyNetworksAreAWrongCallOnlyForInline(t *testing.T) {
	var networks []string
	for i := range 2049 {
		networks = append(networks, fmt.Sprintf("172.16.%d.%d", i/256, i%256))
	}
	line := "--inside 10.0.0.0/8 --exempt " + strings.Join(networks, ",")
	_, err := parseRunFlags(t, line).resolve(io.Discard)
	if _, wrong := errors.AsType[wrongCall](err); !wrong || !strings.Contains(err.Error(), "--exempt: 2049 networks are too many") {
		t.Errorf("got %v", err)
	}
	resolveLine(t, line+" --intercept tproxy")
}

func TestSecretsStayOutOfErrors(t *testing.T) {
	for _, args := range [][]string{
		{"--config", tempFile(t, "store = redis://user:s3cret@db")},
		{"--config", tempFile(t, "admin-token = s3cret")},
		{"--config", tempFile(t, "inside = 'redis://user:s3cret@db'")},
		{"--inside", "10.0.0.0/8", "redis://user:s3cret@db"},
		{"--inside", "10.0.0.0/8", "--upstream", "redis://s3cret@db"},
		{"--inside", "10.0.0.0/8", "--store", "redis://user:1#s3cret@db"},
		{"--inside", "10.0.0.0/8", "--store", "redis://db", "--store-password-file", tempFile(t, " ")},
	} {
		var out strings.Builder
		status := execute(t.Context(), append([]string{"check", "--print-config"}, args...), &out, &out)
		if status != exitWrongCall || strings.Contains(out.String(), "s3cret") {
			t.Errorf("%q: status %d: %s", args, status, out.String())
		}
	}
}

func TestEndlessFilesAreRefused(t *testing.T) {
	for _, flag := range []string{"--store-ca", "--store-cert", "--store-password-file", "--admin-token-file", "--config"} {
		_, err := parseRunFlags(t, "--inside 10.0.0.0/8 --store rediss://db:1 "+flag+" /dev/zero").resolve(io.Discard)
		if err == nil || !strings.Contains(err.Error(), "too large") {
			t.Errorf("%s: got %v", flag, err)
		}
	}
}
