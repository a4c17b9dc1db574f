package replay

import (
	"bytes"
	"slices"
	"testing"

	"github.com/gwproxy/gwproxy/internal/replay/capture"
	"github.com/gwproxy/gwproxy/internal/sim"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// BenchmarkReplay scores both modes on twenty minutes of the paper's traffic.
func BenchmarkReplay(b *testing.B) {
	gateway := sim.Experiments[slices.IndexFunc(sim.Experiments, func(e sim.Experiment) bool { return e.WritesCapture })]
	var file bytes.Buffer
	run := &sim.Run{Capture: &file, CaptureOnly: true, Result: sim.Result{Parameters: map[string]float64{}}}
	for _, p := range gateway.Parameters {
		run.Parameters[p.Name] = p.Full
	}
	run.Parameters["skew"], run.Parameters["warm-up"], run.Parameters["minutes"] = 1, 0, 20
	kit.Check(b, gateway.Do(run))
	b.SetBytes(int64(file.Len()))
	for b.Loop() {
		source := &capture.Source{Names: []string{capture.Stdin}, Stdin: bytes.NewReader(file.Bytes())}
		kit.Must(Run(source, Options{Setups: setups("safe", "forward", "reverse")}))
	}
}
