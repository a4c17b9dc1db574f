// Package cli is the whole gwproxy program, for a module that adds a policy of its own:
//
//	func main() { cli.Main(cli.WithPolicy("mine", func() policy.Policy { return mine{} })) }
//
// Every command that takes --policy then offers it.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/base/fault"
	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/live/config"
	"github.com/gwproxy/gwproxy/internal/live/daemon"
	"github.com/gwproxy/gwproxy/internal/live/handover"
	"github.com/gwproxy/gwproxy/policy"
)

// Exit statuses.
const (
	exitFailure   = 1
	exitWrongCall = 2
)

// A wrongCall is an error in how the program was called.
type wrongCall struct{ error }

func wrongCallf(format string, args ...any) error { return wrongCall{fmt.Errorf(format, args...)} }

// Option adds to the program.
type Option struct{ apply func() error }

// WithPolicy offers a policy under a name. build is called once for each cache, and must return
// a new one each time if the policy has any state.
func WithPolicy(name string, build func() policy.Policy) Option {
	return Option{func() error { return policies.Add(name, build) }}
}

// Main runs the command that the process's arguments name, and exits. A gateway starts the
// program again for an upgrade, so main should do little before this.
func Main(options ...Option) {
	if handover.ServeAsLauncher(intercept.NameOfProgram) {
		os.Exit(0)
	}
	for _, o := range options {
		if err := o.apply(); err != nil {
			handover.Fail(err.Error())
			fmt.Fprintln(os.Stderr, "gwproxy:", err)
			os.Exit(exitFailure)
		}
	}
	os.Exit(execute(context.Background(), os.Args[1:], os.Stdout, os.Stderr))
}

func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	root := newRoot()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	started := false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	message := config.Redact(strings.Join(strings.Fields(err.Error()), " "))
	handover.Fail(message)
	priority := daemon.Priority(slog.LevelError)
	if _, wrong := errors.AsType[wrongCall](err); wrong || !started || fault.IsConfig(err) {
		fmt.Fprintf(stderr, "%sgwproxy: %s (see '%s --help')\n", priority, message, cmd.CommandPath())
		return exitWrongCall
	}
	fmt.Fprintf(stderr, "%sgwproxy: %s\n", priority, message)
	return exitFailure
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "gwproxy",
		Short: "A transparent query-caching proxy for Gnutella",
		Long: "gwproxy hijacks Gnutella connections on a Linux gateway, and answers repeated\n" +
			"searches from a cache. All else crosses untouched.",
		Example:       "  gwproxy demo\n  sudo gwproxy watch lan0\n  sudo gwproxy run --inside 10.10.0.0/24 --ports any\n  gwproxy status",
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	cobra.EnableCommandSorting = false
	root.AddCommand(newDemo(), newRun(), newWatch(), newReplay(), newSim(), newCheck(), newRules(), newStatus(), newLinks(), newCache(), newFind(),
		newReload(), newUpgrade(), newVersion(), newMan())
	offerValues(root)
	return root
}

// group returns a command that only holds others.
func group(name, short string, members ...*cobra.Command) *cobra.Command {
	var names []string
	for _, m := range members {
		names = append(names, m.Name())
	}
	cmd := &cobra.Command{Use: name, Short: short, RunE: func(*cobra.Command, []string) error {
		return wrongCallf("%s takes one of: %s", name, strings.Join(names, ", "))
	}}
	cmd.AddCommand(members...)
	return cmd
}
