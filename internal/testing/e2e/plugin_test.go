//go:build linux

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// buildManualsPolicy makes a module of the files that the manual shows, tests it and builds it.
func buildManualsPolicy(t *testing.T) (program string) {
	dir, manual := t.TempDir(), string(kit.Must(os.ReadFile(kit.Path("docs/policies.md"))))
	for _, file := range findAll(t, "(?s)```go\n// (\\w+\\.go)\n(.*?)```", manual, 2) {
		writeFile(t, filepath.Join(dir, file[1]), file[2])
	}
	// With our own requirements it needs no network.
	const ours = "github.com/gwproxy/gwproxy"
	requirements := strings.Replace(string(kit.Must(os.ReadFile(kit.Path("go.mod")))), ours, "example.com/mine", 1)
	writeFile(t, filepath.Join(dir, "go.mod"), requirements+"\nrequire "+ours+" v0.0.0\nreplace "+ours+" => "+kit.Path(".")+"\n")
	writeFile(t, filepath.Join(dir, "go.sum"), string(kit.Must(os.ReadFile(kit.Path("go.sum")))))
	inModule := func(args ...string) string {
		cmd := exec.Command("go", args...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("go %s: %v\n%s", args[0], err, out)
		}
		return string(out)
	}
	expectContains(t, inModule("test", "-v"), "--- PASS: TestPolicy/safe", "--- PASS: TestPolicy/caches")
	inModule("build")
	return filepath.Join(dir, "mine")
}

func TestManualsPolicyRunsFromAModuleOfItsOwn(t *testing.T) {
	t.Parallel()
	mine := buildManualsPolicy(t)
	output := func(args ...string) string {
		stdout, stderr, status := call(t, nil, mine, args...)
		if status != 0 {
			t.Fatalf("%q: status %d: %s", args, status, stderr)
		}
		return stdout
	}
	runs := decode[stats.Report](t, output("replay", "--json", "--mode", "forward", "--policy", "mine,gateway", mesh)).Runs
	if runs[0].Policy != "mine" || runs[0].Cache.Hit == 0 || runs[0].Cache.Hit >= runs[1].Cache.Hit {
		t.Errorf("got %+v", runs)
	}
	expectContains(t, output("__complete", "watch", "--policy", ""), "mine\n")
	expectContains(t, output("demo", "--help"), "mine")

	far := kit.Listen(t, "127.0.0.1:0")
	g := start(t, nil, exec.Command(mine, "run", "--admin", "127.0.0.1:0", "--listen", "127.0.0.1:0", "--upstream", far.Addr().String(), "--settle", "0s", "--policy", "mine"))
	inside, outside := kit.Link(t, kit.Dial(t, g.listen), kit.Accept(t, far), true)
	for text, cached := range map[string]bool{"song": true, "a search that is too long for it": false} {
		muid := len(text)
		inside.Tell(outside, kit.Query(muid, text))
		outside.Tell(inside, kit.Hit(muid, text))
		if cached {
			inside.ExpectCached(outside, muid+1, text, text)
		} else {
			inside.Tell(outside, kit.Query(muid+1, text))
		}
	}
}
