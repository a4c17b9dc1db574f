package replay

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/replay/capture"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func byDirection(segments []capture.Segment) (out, in []byte) {
	inbound := func(s capture.Segment) bool { return s.Dst.Addr().IsPrivate() }
	return pcap(slices.DeleteFunc(slices.Clone(segments), inbound)), pcap(slices.DeleteFunc(slices.Clone(segments), func(s capture.Segment) bool { return !inbound(s) }))
}

func TestFilesAreOneCapture(t *testing.T) {
	t.Parallel()
	clean := recording(t, "bun-plain.pcap")
	want := forward(t, pcap(clean))
	out, in := byDirection(clean)
	var rotation [][]byte
	for part := range slices.Chunk(clean, 2) {
		rotation = append(rotation, pcap(part))
	}
	for name, files := range map[string][][]byte{
		"a tap's two outputs":  {in, out},
		"overlapping":          {pcap(clean[100:]), pcap(clean[:200])},
		"more than are opened": rotation,
		"joined":               {slices.Concat(pcap(clean[:50]), pcap(nil), pcapng(be, clean[50:99], sll2), pcapForm{order: be, link: rawIP, nano: true}.write(clean[99:]))},
		"modified":             {pcapForm{order: le, link: ethernet, modified: true}.write(clean)},
		"modified, big-endian": {pcapForm{order: be, link: ethernet, modified: true}.write(clean)},
	} {
		expectSame(t, name, forward(t, files...), want)
	}
	got := forward(t, slices.Repeat([][]byte{pcap(clean)}, 65)...)
	if !strings.Contains(fmt.Sprint(got.Capture.Warnings), "overlap in time") {
		t.Errorf("65 files at once: %+v", got)
	}
}

func TestPackedFiles(t *testing.T) {
	t.Parallel()
	clean := recording(t, "bun-plain.pcap")
	want := forward(t, pcap(clean))
	for _, packer := range []string{"gzip", "xz", "bzip2", "zstd", "lz4"} {
		t.Run(packer, func(t *testing.T) {
			pack := func(segments []capture.Segment) []byte {
				cmd := exec.Command(kit.Program(t, packer), "-c")
				cmd.Stdin = bytes.NewReader(pcap(segments))
				return kit.Must(cmd.Output())
			}
			first, second := pack(clean[:150]), pack(clean[150:])
			expectSame(t, "rotated", forward(t, second, first), want)
			expectSame(t, "joined", forward(t, slices.Concat(first, second)), want)
			if r := forward(t, first, second[:len(second)/2]); r.Capture.Packets < 150 || !strings.Contains(fmt.Sprint(r.Capture.Warnings), "the results cover what came before") {
				t.Errorf("cut: %+v", r.Capture)
			}
		})
	}
}

func TestFolder(t *testing.T) {
	clean, dir := recording(t, "bun-plain.pcap"), t.TempDir()
	run := func() (Result, error) {
		return Run(&capture.Source{Names: []string{dir}}, Options{Setups: setups("safe", "forward")})
	}
	put := func(name string, content []byte) {
		kit.Check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		kit.Check(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	put("notes\x1b[2J", []byte("taken on Monday"))
	if _, err := run(); err == nil || !strings.Contains(err.Error(), "no capture in") {
		t.Errorf("with no capture: %v", err)
	}
	put("b", pcap(clean[:100]))
	put("a/later", zipped(pcap(clean[100:])))
	put("c", nil)
	put(".trash/old", []byte("hidden"))
	expectSame(t, "folder", kit.Must(run()), forward(t, pcap(clean)), "c is empty", `notes\x1b[2J" was skipped`)
}

func shifted(segments []capture.Segment, from, to int, by time.Duration) []capture.Segment {
	out := slices.Clone(segments)
	for i := from; i < min(to, len(out)); i++ {
		out[i].Time = out[i].Time.Add(by)
	}
	return out
}

func TestClocksThatStep(t *testing.T) {
	t.Parallel()
	const year = 365 * 24 * time.Hour
	clean := recording(t, "gtkg-deflate.pcap")
	unstamped := each(clean, func(_ int, s capture.Segment) []capture.Segment { s.Stamp = 0; return []capture.Segment{s} })
	want, all, at := forward(t, pcap(clean)), len(clean), len(clean)/2
	out, in := byDirection(shifted(clean, at, all, -time.Hour))
	for name, c := range map[string]struct {
		files   [][]byte
		warning string
	}{
		"back":                      {[][]byte{pcap(shifted(clean, at, all, -time.Hour))}, "steps back by 1h0m0s"},
		"back, in both of a tap":    {[][]byte{out, in}, "steps back by 1h0m0s"},
		"forward":                   {[][]byte{pcap(shifted(clean, at, all, time.Hour))}, "steps forward by 1h0m0s"},
		"set after boot":            {[][]byte{pcap(shifted(unstamped, 0, 2*at/3, -50*year))}, "steps forward by 438000h"},
		"one far ahead":             {[][]byte{pcap(shifted(unstamped, at, at+1, 10*year))}, "far from"},
		"one a little ahead":        {[][]byte{pcap(shifted(unstamped, at, at+1, 6*time.Minute))}, "far from"},
		"the second":                {[][]byte{pcap(shifted(unstamped, 1, 2, -time.Hour))}, "far from"},
		"one behind":                {[][]byte{pcap(shifted(unstamped, at, at+1, -40*year))}, "far from"},
		"the first, in a rotation":  {[][]byte{pcap(shifted(unstamped[:at], 0, 1, year)), pcap(unstamped[at:])}, "far from"},
		"the last":                  {[][]byte{pcap(shifted(clean, all-1, all, year))}, "steps forward"},
		"a few behind, then normal": {[][]byte{pcap(shifted(unstamped, 2, 5, -time.Hour))}, "steps back"},
	} {
		got := forward(t, c.files...)
		if got.Runs[0].Cache != want.Runs[0].Cache || got.Frames != want.Frames || (got.Capture.Seconds-want.Capture.Seconds) > 1 ||
			got.Capture.Seconds < want.Capture.Seconds-30 || !strings.Contains(fmt.Sprint(got.Capture.Warnings), c.warning) {
			t.Errorf("%s: %+v in %.0f s, %q; want %+v in %.0f s", name, got.Runs[0].Cache, got.Capture.Seconds, got.Capture.Warnings, want.Runs[0].Cache, want.Capture.Seconds)
		}
	}

	// A silence that the senders' clocks confirm is real, and one with no witness is believed.
	idle := each(shifted(clean, at, all, time.Hour), func(i int, s capture.Segment) []capture.Segment {
		if i >= at {
			s.Stamp += 3_600_000
		}
		return []capture.Segment{s}
	})
	for warnings, segments := range [][]capture.Segment{idle, shifted(unstamped, at, all, time.Hour)} {
		if r := forward(t, pcap(segments)); r.Capture.Seconds < 3600 || len(r.Capture.Warnings) != warnings {
			t.Errorf("an hour's silence: %+v", r.Capture)
		}
	}
}
