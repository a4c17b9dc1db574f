package main

import (
	"bufio"
	"cmp"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/capture"
	"github.com/gwproxy/gwproxy/internal/heap"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/report"
	"github.com/gwproxy/gwproxy/internal/stats"
)

type replayCommand struct {
	cache                          cacheFlags
	options                        replay.Options
	html                           string
	json, csv, frames, showQueries bool
}

func newReplay() *cobra.Command {
	r := &replayCommand{}
	cmd := &cobra.Command{
		Use:   "replay FILE...",
		Short: "Show what each mode and policy would have done to a packet capture",
		Long: "Show what each mode and policy would have done to a packet capture.\n\n" +
			"Files are pcap or pcapng, plain or gzipped, and - is standard input. Several\n" +
			"files are one rotated capture. --mode and --policy take lists.",
		Example: "  gwproxy replay --html report.html dump.pcap\n  tcpdump -i lan -w - tcp | gwproxy replay --frames -",
		RunE:    r.run,
	}
	fs := cmd.Flags()
	fs.SortFlags = false
	defineList(fs, &r.options.Inside, "inside", "cidr,...", "", parseNetwork, "the inside networks (default: inferred)")
	fs.BoolVar(&r.json, "json", false, "print JSON")
	fs.BoolVar(&r.csv, "csv", false, "print CSV, one row a run")
	fs.StringVar(&r.html, "html", "", "also write a report with charts to this `file`")
	fs.BoolVar(&r.showQueries, "show-queries", false, "name the most frequent searches in the HTML report")
	fs.BoolVar(&r.frames, "frames", false, "print the decoded messages, one a line, instead of the comparison")
	configFlag(fs)
	r.cache.register(fs, "forward,reverse")
	return cmd
}

func (r *replayCommand) run(cmd *cobra.Command, files []string) (err error) {
	switch {
	case len(files) == 0:
		return wrongCallf("name a capture file, or - for standard input")
	case r.csv && (r.json || r.frames):
		return wrongCallf("--csv goes with neither --json nor --frames: choose one")
	case r.showQueries && r.html == "":
		return wrongCallf("--show-queries needs --html FILE")
	}
	if err := applyConfig(cmd.Flags()); err != nil {
		return err
	}
	if r.options.Setups, err = r.cache.caches(r.options.Inside); err != nil {
		return err
	}
	if r.html != "" {
		if err := checkOutput("--html", r.html); err != nil {
			return err
		}
		r.options.Insight = replay.NewInsight(func() []stats.Setup { setups, _ := r.cache.caches(r.options.Inside); return setups })
	}
	out := bufio.NewWriter(cmd.OutOrStdout())
	defer out.Flush()
	source := &capture.Source{Names: files, Stdin: cmd.InOrStdin()}
	size, regular := source.Size()
	bar := newProgress(cmd, "replaying", size, true, !r.frames)
	source.Progress = advance{bar}
	if r.frames {
		// The writer keeps its first error for the last Flush.
		r.options.Message = func(m replay.Message) {
			if _ = report.Frame(out, m, r.json); !regular {
				_ = out.Flush()
			}
		}
	}

	heap.Bound(64 << 20)
	result, err := replay.Run(source, r.options)
	_ = bar.Finish()
	if err != nil {
		return err
	}
	for _, warning := range result.Capture.Warnings {
		warn(cmd, warning)
	}
	if c := result.Capture; c.InsideInferred && len(c.Inside) > 0 && (r.json || r.csv || r.frames) {
		fmt.Fprintf(cmd.ErrOrStderr(), "gwproxy: inferred the inside to be %v; set it with --inside\n", c.Inside)
	}
	err = cmp.Or(r.print(out, result), out.Flush())
	if r.html == "" || err != nil {
		return err
	}
	return writeOutput(r.html, func(w io.Writer) error { return report.HTML(w, result, r.options.Insight, r.showQueries) })
}

func (r *replayCommand) print(w io.Writer, result replay.Result) error {
	switch {
	case r.frames:
		return nil
	case r.json:
		return stats.WriteJSON(w, result)
	case r.csv:
		return report.CSV(w, result)
	}
	return report.Text(w, result)
}
