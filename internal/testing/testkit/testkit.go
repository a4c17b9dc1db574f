// Package testkit is what the tests of several packages share.
package testkit

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
	"time"
)

// Patience is how long a test waits for something that should be immediate. An emulator
// needs longer, and sets GWPROXY_TEST_PATIENCE.
var Patience = Must(time.ParseDuration(cmp.Or(os.Getenv("GWPROXY_TEST_PATIENCE"), "20s")))

// Must returns v, and panics if there is an error.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Check fails the test if there is an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for a condition.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// Lacking skips a test that cannot run here. Under CI it fails it.
func Lacking(t testing.TB, format string, args ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf(format, args...)
	}
	t.Skipf(format, args...)
}

// Program returns the path of a program that the test needs. It also looks in the folder into
// which scripts/install unpacks servers.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		cache, _ := os.UserCacheDir() // Without one, the program is not found.
		path, err = exec.LookPath(filepath.Join(cache, "gwproxy", "bin", name))
	}
	if err != nil {
		Lacking(t, "needs %s, which scripts/test installs", name)
	}
	return path
}

// Path returns the place of a file, given from the project's root.
func Path(name string) string {
	_, self, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(self), "..", "..", "..", name)
}
