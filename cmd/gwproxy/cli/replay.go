package cli

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/base/heap"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
	"github.com/gwproxy/gwproxy/internal/view/report"
)

func newReplay() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "replay FILE...",
		Short: "Show what each mode and policy would have done to a packet capture",
		Long: "Show what each mode and policy would have done to a packet capture.\n\n" +
			"Files are pcap or pcapng, plain or packed, and - is standard input. Several files,\n" +
			"or a folder, are one capture, merged by time. Ctrl-C ends the input early.\n" +
			"--mode and --policy take lists.",
		Example: "  gwproxy replay --html report.html dump.pcap\n  tcpdump -U -i lan -w - tcp | gwproxy replay --frames -",
	}
	var r replayCommand
	r.register(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, files []string) error {
		if len(files) == 0 {
			return wrongCallf("name a capture file, or - for standard input")
		}
		if err := cmp.Or(strayToggleValue(cmd, files), r.resolve(cmd)); err != nil {
			return err
		}
		source := &capture.Source{Names: files, Stdin: cmd.InOrStdin()}
		size, regular := source.Size()
		return r.run(cmd, source, r.frames && !regular, func(source *capture.Source, o replay.Options) (replay.Result, error) {
			bar := newProgress(cmd, "replaying", size, true, !r.frames)
			source.Progress = advance{bar}
			defer bar.Finish() //nolint:errcheck // it only draws
			return replay.Run(source, o)
		})
	}
	return cmd
}

// replayCommand is what replay and watch share: the caches to score, and the output.
type replayCommand struct {
	cache                          cacheFlags
	options                        replay.Options
	html                           string
	json, csv, frames, showQueries bool
}

func (r *replayCommand) register(fs *pflag.FlagSet) {
	fs.SortFlags = false
	defineList(fs, &r.options.Inside, "inside", "cidr,...", "", parseNetwork, "the inside networks (default: inferred)")
	fs.BoolVar(&r.json, "json", false, "print JSON")
	fs.BoolVar(&r.csv, "csv", false, "print CSV, one row a run")
	fs.StringVar(&r.html, "html", "", "also write a report with charts to this `file`")
	fs.BoolVar(&r.showQueries, "show-queries", false, "name the most frequent searches in the HTML report")
	fs.BoolVar(&r.frames, "frames", false, "print the decoded messages, one a line, instead of the comparison")
	configFlag(fs)
	r.cache.register(fs, "forward,reverse")
}

func (r *replayCommand) resolve(cmd *cobra.Command) (err error) {
	switch {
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
	for _, warning := range r.cache.warnings {
		warn(cmd, warning.Error())
	}
	if r.html == "" {
		return nil
	}
	r.options.Insight = replay.NewInsight(func() []stats.Setup { setups, _ := r.cache.caches(r.options.Inside); return setups })
	return checkOutput("--html", r.html)
}

// run plays a source until it ends or is interrupted, and prints the result. A live one's frames
// are printed as they come.
func (r *replayCommand) run(cmd *cobra.Command, source *capture.Source, live bool, play func(*capture.Source, replay.Options) (replay.Result, error)) (err error) {
	var page *reserved
	if r.html != "" {
		if page, err = reserveOutput(r.html); err != nil {
			return err
		}
		defer page.release()
	}
	// The writer keeps its first error for the last Flush.
	out := bufio.NewWriter(cmd.OutOrStdout())
	defer out.Flush()
	if r.frames {
		r.options.Message = func(m replay.Message) { _ = report.Frame(out, m, r.json) }
	}
	if live {
		r.options.Live = func() { _ = out.Flush() }
	}
	ctx, restore := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer restore()
	context.AfterFunc(ctx, restore) // so that a second one kills
	source.Stop = ctx.Done()

	heap.Bound(64 << 20)
	result, err := play(source, r.options)
	if err != nil {
		return err
	}
	r.advise(cmd, result.Capture)
	if err = cmp.Or(r.print(out, result), out.Flush()); page == nil || err != nil {
		return err
	}
	return page.write(func(w io.Writer) error { return report.HTML(w, result, r.options.Insight, r.showQueries) })
}

// advise prints the warnings, and what only the table would have said.
func (r *replayCommand) advise(cmd *cobra.Command, c replay.Summary) {
	for _, warning := range c.Warnings {
		warn(cmd, warning)
	}
	if !r.json && !r.csv && !r.frames {
		return
	}
	if c.InsideInferred && len(c.Inside) > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "gwproxy: inferred the inside to be %v; set it with --inside\n", c.Inside)
	}
	if c.NeedsPorts() {
		fmt.Fprintf(cmd.ErrOrStderr(), "gwproxy: to take all these links, give 'gwproxy run' %s\n", report.RunFlags(c))
	}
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
