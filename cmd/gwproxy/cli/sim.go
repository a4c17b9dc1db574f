package cli

import (
	"fmt"
	"io"
	"math"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/sim"
)

func newSim() *cobra.Command {
	var experiments []*cobra.Command
	for _, e := range sim.Experiments {
		experiments = append(experiments, newExperiment(e))
	}
	return group("sim", "Simulate a network, or run a paper's experiment and print our figures beside its own", experiments...)
}

func newExperiment(e sim.Experiment) *cobra.Command {
	cmd := &cobra.Command{Use: e.Name, Short: e.Title, Example: "  gwproxy sim " + e.Name + " --quick --html " + e.Name + ".html", Args: noArgs}
	fs, run := cmd.Flags(), &sim.Run{}
	fs.SortFlags = false
	quick, asJSON := fs.Bool("quick", false, "use a small scale, which takes seconds"), jsonFlag(cmd)
	html, pcap := fs.String("html", "", "also write the figures and plots to this `file`"), new(string)
	if e.WritesCapture {
		fs.StringVar(pcap, "pcap", "", "also write the traffic, as it is with no cache, to this capture `file`")
		fs.BoolVar(&run.CaptureOnly, "pcap-only", false, "write the capture, and skip the figures")
	}
	fs.Uint64Var(&run.Seed, "seed", 1, "seed of all that is random")
	values := make([]float64, len(e.Parameters))
	for i, p := range e.Parameters {
		define(fs, &values[i], p.Name, "number", plain(p.Full), within(p), p.Usage)
	}

	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if run.CaptureOnly && *pcap == "" {
			return wrongCallf("--pcap-only needs --pcap FILE")
		}
		if *html != "" {
			if err := checkOutput("--html", *html); err != nil {
				return err
			}
		}
		run.Parameters = map[string]float64{}
		for i, p := range e.Parameters {
			if run.Parameters[p.Name] = values[i]; *quick && !fs.Changed(p.Name) {
				run.Parameters[p.Name] = p.Quick
			}
		}
		const steps = 100_000
		bar := newProgress(cmd, "simulating", steps, false, true)
		run.Progress = func(share float64) { _ = bar.Add(int(share * steps)) }
		if *pcap == "" {
			err = e.Do(run)
		} else {
			err = writeOutput(*pcap, func(w io.Writer) error { run.Capture = w; return e.Do(run) })
		}
		_ = bar.Finish()
		if err == nil && *html != "" {
			err = writeOutput(*html, run.WriteHTML)
		}
		switch {
		case err != nil, run.CaptureOnly:
			return err
		case *asJSON:
			return stats.WriteJSON(cmd.OutOrStdout(), run.Result)
		}
		return run.WriteText(cmd.OutOrStdout())
	}
	return cmd
}

func plain(v float64) string { return strconv.FormatFloat(v, 'f', -1, 64) }

func within(p sim.Parameter) func(string) (float64, error) {
	return func(text string) (float64, error) {
		v, err := strconv.ParseFloat(text, 64)
		if err == nil && v >= p.Min && v <= p.Max && (!p.Whole || v == math.Trunc(v)) {
			return v, nil
		}
		kind := "a number"
		if p.Whole {
			kind = "a whole number"
		}
		return 0, fmt.Errorf("use %s from %s to %s", kind, plain(p.Min), plain(p.Max))
	}
}
