package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/daemon"
	"github.com/gwproxy/gwproxy/internal/heap"
	"github.com/gwproxy/gwproxy/internal/stats"
)

func newRun() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the gateway",
		Example: "  sudo gwproxy run --inside 10.10.0.0/24\n" +
			"  gwproxy run --upstream 192.0.2.7:6346 --listen 127.0.0.1:6346",
		Args: cobra.NoArgs,
	}
	flags := newRunFlags(cmd.Flags())
	asJSON := cmd.Flags().Bool("json", false, "print the statistics as JSON on exit")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		config, err := flags.resolve(cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		// Caught from before the first rule, so that no signal leaves one behind.
		signals := make(chan os.Signal, 2)
		signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
		defer signal.Stop(signals)
		signal.Ignore(syscall.SIGPIPE) // a log reader that goes must not take the gateway along

		heap.Bound(32 << 20)
		d, err := daemon.Start(config)
		if err != nil {
			return err
		}
		<-signals
		ctx, hurry := context.WithCancel(cmd.Context())
		defer hurry()
		go func() { // a second signal cuts the drain short
			select {
			case <-signals:
				hurry()
			case <-ctx.Done():
			}
		}()
		if err := d.Stop(ctx); err != nil {
			return err
		}
		switch {
		case *asJSON:
			return stats.WriteJSON(cmd.OutOrStdout(), d.Report())
		case config.Shadow:
			return stats.WriteTable(cmd.OutOrStdout(), stats.Compare(d.Report().Runs))
		}
		return nil
	}
	return cmd
}
