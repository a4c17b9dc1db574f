package cli

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
)

func newRules() *cobra.Command {
	return group("rules", "Show or remove the firewall rules and tc filters", newRulesShow(), newRulesRemove())
}

func newRulesShow() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show",
		Short: "Print the rules, as shell commands",
		Long: "With --inside or --config, print the commands that equal what run would\n" +
			"install; that needs no root. With neither, print what is installed now.\n" +
			"What inline does is told in comments, since no command can do it.",
		Example: "  gwproxy rules show --inside 10.10.0.0/24\n  sudo gwproxy rules show",
		Args:    noArgs,
	}
	flags, asJSON := newRunFlags(cmd.Flags()), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		commands, err := rulesToShow(flags)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return stats.WriteJSON(cmd.OutOrStdout(), map[string]any{"rules": append([]string{}, commands...)})
		case len(commands) == 0:
			commands = []string{"# no rules"}
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), strings.Join(commands, "\n"))
		return err
	}
	return cmd
}

func rulesToShow(flags *runFlags) ([]string, error) {
	if !flags.fs.Changed("inside") && !flags.fs.Changed("config") {
		return intercept.Installed()
	}
	config, err := flags.resolve(io.Discard)
	if err != nil || config.Upstream != "" {
		return nil, err
	}
	return intercept.Commands(config.Interception())
}

func newRulesRemove() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove",
		Short: "Remove every rule, route and filter of gwproxy's",
		Long:  "Remove every rule, route and filter of gwproxy's, from both back ends and both IP\nversions. With none there, it succeeds.",
		Args:  noArgs,
	}
	// It needs no settings, and must work when they are wrong. It takes them so
	// that one list of flags serves run, show and remove.
	newRunFlags(cmd.Flags())
	cmd.Flags().VisitAll(func(f *pflag.Flag) { f.Hidden = true })
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		from, err := intercept.RemoveWithNotice(func(wait time.Duration) {
			warn(cmd, fmt.Sprintf("a gateway died with links open: waiting %v, so that their ends are reset", wait))
		})
		if err != nil {
			return err
		}
		if intercept.Running() {
			warn(cmd, "a gateway is running: its filters stay, and it will put its rules back")
		}
		switch out := cmd.OutOrStdout(); {
		case *asJSON:
			err = stats.WriteJSON(out, map[string]any{"removed_from": append([]string{}, from...)})
		case len(from) == 0:
			_, err = fmt.Fprintln(out, "No rules to remove.")
		default:
			_, err = fmt.Fprintf(out, "Removed the rules left in %s.\n", strings.Join(from, ", "))
		}
		return err
	}
	return cmd
}
