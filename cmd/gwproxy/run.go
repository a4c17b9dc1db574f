package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/daemon"
	"github.com/gwproxy/gwproxy/internal/heap"
	"github.com/gwproxy/gwproxy/internal/stats"
)

// reloadable are the flags that SIGHUP applies.
var reloadable = []string{
	"ports", "exempt", "lifetime", "settle", "cache-hits", "cache-size", "answer-size", "neighbor-entries", "fair-shares",
	"max-connections",
	"max-per-source", "dial-timeout", "handshake-timeout", "half-close-timeout", "inflate-rate", "drain", "log-level",
}

func newRun() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the gateway",
		Long: "Run the gateway.\n\nSIGHUP reloads limits, lifetimes, ports and exemptions from --config. SIGTERM\n" +
			"drains connections, removes every rule and exits; a second one cuts the drain short.",
		Example: "  sudo gwproxy run --inside 10.10.0.0/24\n" +
			"  gwproxy run --upstream 192.0.2.7:6346 --listen 127.0.0.1:6346",
		Args: cobra.NoArgs,
	}
	flags := newRunFlags(cmd.Flags())
	asJSON := cmd.Flags().Bool("json", false, "print the statistics as JSON on exit")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		args := givenFlags(cmd.Flags())
		logs := daemon.NewLogQueue(cmd.ErrOrStderr())
		defer logs.Flush()
		config, err := flags.resolve(logs)
		if err != nil {
			return err
		}
		config.LogQueue = logs
		// Caught from before the first rule, so that no signal leaves one behind.
		stops, reloads := make(chan os.Signal, 2), make(chan os.Signal, 1)
		signal.Notify(stops, syscall.SIGTERM, syscall.SIGINT)
		signal.Notify(reloads, syscall.SIGHUP)
		signal.Ignore(syscall.SIGPIPE) // a log reader that goes must not take the gateway along

		heap.Bound(32 << 20)
		d, err := daemon.Start(config)
		if err != nil {
			return err
		}
		for running := true; running; {
			select {
			case <-reloads:
				d.Reload(func() (daemon.Config, error) { return flags.reread(args, config) })
			case <-stops:
				running = false
			}
		}
		ctx, hurry := context.WithCancel(cmd.Context())
		defer hurry()
		go func() { <-stops; hurry() }()
		if err := d.Stop(ctx); err != nil {
			return err
		}
		switch logs.Flush(); {
		case *asJSON:
			return stats.WriteJSON(cmd.OutOrStdout(), d.Report())
		case config.Shadow:
			report := d.Report()
			_, err = io.WriteString(cmd.OutOrStdout(), report.Text(report.Verdict(), report.Obstacles()))
		}
		return err
	}
	return cmd
}

// reread resolves the same arguments against the file as it is now.
func (r *runFlags) reread(args []string, running daemon.Config) (daemon.Config, error) {
	fresh := newRunFlags(pflag.NewFlagSet("", pflag.ContinueOnError))
	fresh.fs.ParseErrorsAllowlist.UnknownFlags = true
	if err := fresh.fs.Parse(args); err != nil {
		return running, err
	}
	if err := applyConfig(fresh.fs); err != nil {
		return running, err
	}
	if names := changedFlags(r.fs, fresh.fs, reloadable); len(names) > 0 {
		running.Log.Warn("some changes need a restart", "keys", names)
	}
	fresh.cache.profile = r.cache.profile // or half of the new one would apply
	config, err := fresh.resolve(io.Discard)
	if err == nil {
		r.level.Set(fresh.logLevel)
	}
	return config, err
}
