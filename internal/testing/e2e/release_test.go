//go:build linux

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// These tests start from the latest release, which they build from the repository's history.

const latestRelease = "4e0272f"

// releasedProgram is set once, by buildRelease.
var releasedProgram = sync.OnceValues(buildRelease)

// buildRelease keeps the program in the user's cache, since a release never changes.
func buildRelease() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	program := filepath.Join(cache, "gwproxy", "gwproxy-"+latestRelease)
	const script = `test -x "$2" && exit
		source=$(mktemp -d)
		trap 'rm -rf "$source"' EXIT
		git archive "$1" | tar -x -C "$source"
		cd "$source"
		CGO_ENABLED=0 go build -o "$2.$$" ./cmd/gwproxy
		mv "$2.$$" "$2"`
	build := exec.Command("bash", "-eo", "pipefail", "-c", script, "bash", latestRelease, program)
	build.Dir = kit.Path(".")
	build.Stderr = os.Stderr
	return program, build.Run()
}

func needRelease(t *testing.T) (program string) {
	t.Helper()
	program, err := releasedProgram()
	if err != nil {
		kit.Lacking(t, "needs the repository's history, to build release %s: %v", latestRelease, err)
	}
	return program
}

func (l *lineage) replaceProgram(program string) {
	kit.Check(l.t, os.Remove(l.program))
	kit.Check(l.t, os.Symlink(program, l.program))
}

func TestSlowUpgradeFromTheReleaseKeepsLinks(t *testing.T) {
	release := needRelease(t)
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		n.Gateway.Sh(masquerade + "\n" + statefulForward)
		before := n.Gateway.Rules()
		l := startLineageOf(t, n.Gateway, release, intercepting(method)+"ports = [6346, 6347]")
		far, far6 := listenOutside(t, n, kit.OutsideIP), listenOutside(t, n, kit.OutsideIP6)
		old, oldFar := expectCaching(t, n.Inside, far)
		old6, oldFar6 := expectCaching(t, n.Inside, far6)
		old.Teach(oldFar, "kept", "a.ogg")

		l.replaceProgram(binary)
		stop := churn(t, n.Inside, n.Outside.Listen(t, kit.OutsideIP+":6347"))
		l.change("upgrade")
		stop()
		l.awaitRuleCheck()
		l.awaitHealth()
		client, server := across(t, n.Inside, far)
		fresh, freshFar := kit.Link(t, client, server, true)
		fresh.ExpectCached(freshFar, 3, "kept", "a.ogg")
		expectBulk(old, oldFar)
		expectServed(old, oldFar)
		expectServed(old6, oldFar6)
		expectContains(t, l.ask("links"), "Open links: 3", "in earlier process")

		// An operator may also go back, and the links of both earlier processes go on.
		l.replaceProgram(release)
		l.change("upgrade")
		expectServed(old, oldFar)
		expectServed(fresh, freshFar)
		expectCaching(t, n.Inside, far6)

		l.stopAll()
		expectRules(t, n.Gateway, before)
		if strings.Contains(l.log(), "level=ERROR") || strings.Contains(l.log(), "are back") {
			t.Error("the processes got in each other's way")
		}
	})
}

func TestSlowEndsOfACrashedReleaseNeverMeet(t *testing.T) {
	release := needRelease(t)
	eachAttachment(t, func(t *testing.T, a attachment) {
		before := a.Gateway.Rules()
		crashed := startLineageOf(t, a.Gateway, release, intercepting("inline"))
		neighbor := listenOutside(t, a.Network, kit.OutsideIP)
		inside, outside := expectCaching(t, a.Inside, neighbor)
		dropResets(a.Network, "-A")
		crashed.kill()
		awaitCableGone(t, a.Network)

		g := a.hijack()
		expectContains(t, g.log(), "an earlier run left")
		dropResets(a.Network, "-D")
		expectResetWithNoFrame(t, inside)
		expectResetWithNoFrame(t, outside)
		expectCaching(t, a.Inside, neighbor)
		g.stop()
		expectRules(t, a.Gateway, before)
	})
}
