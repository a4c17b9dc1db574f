//go:build linux

package e2e

import (
	"image"
	"image/color"
	"image/png"
	"os"
	"path/filepath"
	"strings"
	"testing"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// browse loads a page in headless Chromium, on a host with no way out. It returns
// the document as the browser built it, a picture of it, and whether the console
// has any message.
func browse(t *testing.T, host *kit.Host, url string) (dom string, picture image.Image, complained bool) {
	t.Helper()
	dir := t.TempDir()
	shot := filepath.Join(dir, "page.png")
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--no-proxy-server", "--disable-sync",
		"--disable-background-networking", "--disable-component-update", "--enable-logging=stderr",
		"--user-data-dir=" + dir, "--window-size=1200,1400", "--screenshot=" + shot, "--dump-dom", url,
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	dom, log, status := call(t, host, kit.Program(t, "chromium"), args...)
	if status != 0 {
		t.Fatalf("status %d:\n%s", status, log)
	}
	file := kit.Must(os.Open(shot))
	defer file.Close()
	return dom, kit.Must(png.Decode(file)), strings.Contains(log, ":CONSOLE")
}

// The colors of a chart's first two series.
var blue, orange = color.RGBA{0x26, 0x73, 0xC9, 0xFF}, color.RGBA{0xE0, 0x7B, 0x1A, 0xFF}

func expectDrawn(t *testing.T, picture image.Image, want color.RGBA, atLeast int) {
	t.Helper()
	pixels := 0
	for y := range picture.Bounds().Dy() {
		for x := range picture.Bounds().Dx() {
			if color.RGBAModel.Convert(picture.At(x, y)) == want {
				pixels++
			}
		}
	}
	if pixels < atLeast {
		t.Errorf("only %d pixels of %v", pixels, want)
	}
}
