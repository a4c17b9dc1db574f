package cli

import (
	"context"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/base/heap"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/daemon"
	"github.com/gwproxy/gwproxy/internal/live/handover"
)

// reloadable are the flags that a reload applies without a new process.
var reloadable = []string{
	"ports", "exempt", "lifetime", "settle", "cache-hits", "cache-size", "answer-size", "neighbor-entries", "fair-shares",
	"max-connections",
	"max-per-source", "dial-timeout", "handshake-timeout", "half-close-timeout", "inflate-rate", "drain", "log-level",
	"upgrade-drain",
}

// periodsVariable lets a test of the built program shorten the gateway's periodic work.
const periodsVariable = "GWPROXY_TEST_PERIODS"

func newRun() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Run the gateway",
		Long: "Run the gateway.\n\nSIGHUP reloads --config, and SIGUSR2 hands over to a new process; both keep every\n" +
			"link. SIGTERM drains connections, removes every rule and exits; a second one cuts\nthe drain short.",
		Example: "  sudo gwproxy run --inside 10.10.0.0/24\n" +
			"  gwproxy run --upstream 192.0.2.7:6346 --listen 127.0.0.1:6346",
		Args: noArgs,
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
		config.Periods, err = daemon.ParsePeriods(os.Getenv(periodsVariable))
		if err != nil {
			return wrongCallf("%s: %w", periodsVariable, err)
		}
		config.LogQueue = logs
		config.Reread = func() (daemon.Config, []string, error) { return flags.reread(args, config) }
		if config.Predecessor, err = handover.Inherited(); err != nil {
			return err
		}
		for _, warning := range flags.cache.warnings {
			config.Log.Warn(warning.Error())
		}
		d, err := runGateway(cmd.Context(), config)
		if err != nil {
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

// runGateway returns the gateway once it has stopped.
func runGateway(ctx context.Context, config daemon.Config) (*daemon.Daemon, error) {
	// Caught from before the first rule, so that no signal leaves one behind.
	stops, reloads, upgrades := make(chan os.Signal, 2), make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGTERM, syscall.SIGINT)
	signal.Notify(reloads, syscall.SIGHUP)
	signal.Notify(upgrades, syscall.SIGUSR2)
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes must not take the gateway along

	heap.Bound(32 << 20)
	d, err := daemon.Start(config)
	if err != nil {
		return nil, err
	}
	go func() {
		for { // both log their outcome
			select {
			case <-reloads:
				_, _ = d.Reload()
			case <-upgrades:
				_, _ = d.Upgrade()
			}
		}
	}()
	ctx, hurry := context.WithCancel(ctx)
	defer hurry()
	stop := make(chan struct{})
	go func() { <-stops; close(stop); <-stops; hurry() }()
	select {
	case <-stop:
	case <-d.Ending():
	}
	return d, d.Stop(ctx)
}

// reread resolves the same arguments against the file as it is now. It also names the
// changes that only a new process can apply.
func (r *runFlags) reread(args []string, running daemon.Config) (_ daemon.Config, startOnly []string, _ error) {
	fresh := newRunFlags(pflag.NewFlagSet("", pflag.ContinueOnError))
	fresh.fs.ParseErrorsAllowlist.UnknownFlags = true
	if err := fresh.fs.Parse(args); err != nil {
		return running, nil, err
	}
	if err := applyConfig(fresh.fs); err != nil {
		return running, nil, err
	}
	if startOnly = changedFlags(r.fs, fresh.fs, reloadable); !running.Upgrades {
		fresh.cache.profile = r.cache.profile // or half of the new one would apply
	}
	config, err := fresh.resolve(io.Discard)
	if err != nil {
		return running, nil, err
	}
	for _, warning := range fresh.cache.warnings {
		running.Log.Warn(warning.Error())
	}
	if config.AdminToken != running.AdminToken && len(startOnly) == 0 {
		startOnly = []string{"admin-token-file"}
	}
	if !config.Store.HasSamePassword(running.Store) && len(startOnly) == 0 {
		startOnly = []string{"store-password-file"}
	}
	return config, startOnly, nil
}
