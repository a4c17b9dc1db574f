package cli

import (
	"cmp"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/live/daemon"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
)

func newWatch() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch INTERFACE",
		Short: "Show what each mode and policy would save on a live interface or mirror port",
		Long: "Show what each mode and policy would save on a live interface or mirror port.\n\n" +
			"It only listens, and touches no connection. The status page and the metrics are\n" +
			"served meanwhile, and Ctrl-C prints the report. --mode and --policy take lists.",
		Example: "  sudo gwproxy watch lan0\n  sudo gwproxy watch --inside 10.10.0.0/24 --html report.html mirror0",
		ValidArgsFunction: func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
			return interfaceNames(), cobra.ShellCompDirectiveNoFileComp
		},
	}
	var (
		r           replayCommand
		c           daemon.WatchConfig
		token       tokenFlags
		buffer      int
		promiscuous bool
	)
	fs := cmd.Flags()
	define(fs, &buffer, "buffer", "size", "64MiB", parseSize, "the kernel's room for packets that have yet to be read")
	defineToggle(fs, &promiscuous, "promiscuous", true, "also take packets for other hosts, as a mirror port needs")
	defineAdmin(fs, &c.Admin, &token)
	r.register(fs)

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if len(args) != 1 {
			return cmp.Or(strayToggleValue(cmd, args), wrongCallf("name one interface: the inside one, or a mirror port"))
		}
		if err := r.resolve(cmd); err != nil {
			return err
		}
		if c.AdminToken, err = token.readFor(c.Admin); err != nil {
			return err
		}
		face, err := capture.OpenInterface(args[0], buffer, promiscuous)
		if err != nil {
			return err
		}
		defer face.Close()
		logs := daemon.NewLogQueue(cmd.ErrOrStderr())
		c.Version, c.Log = version(), daemon.NewLog(logs, slog.LevelInfo, false)
		return r.run(cmd, &capture.Source{Interface: face}, true, func(source *capture.Source, o replay.Options) (replay.Result, error) {
			defer logs.Flush()
			return daemon.Watch(source, o, c)
		})
	}
	return cmd
}
