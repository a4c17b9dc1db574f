package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/daemon"
)

func newCheck() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "check",
		Short:   "Name what would keep the gateway from working here, and how to mend it",
		Long:    "Check the configuration and this host. It takes the flags of run, changes\nnothing, and fails if it finds an error.",
		Example: "  sudo gwproxy check --config /etc/gwproxy/gwproxy.toml\n  gwproxy check --config /etc/gwproxy/gwproxy.toml --print-config",
		Args:    noArgs,
	}
	flags, asJSON := newRunFlags(cmd.Flags()), jsonFlag(cmd)
	printConfig := cmd.Flags().Bool("print-config", false, "print every setting as it would be in force, and do not check the host")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *printConfig {
			return printEffective(cmd, flags, *asJSON)
		}
		hostOnly := cmd.Flags().NFlag() == 0 || cmd.Flags().NFlag() == 1 && *asJSON
		first := intercept.Finding{Severity: intercept.Fine, Problem: "the configuration is valid"}
		if hostOnly {
			_ = cmd.Flags().Set("inside", "0.0.0.0/0")
			first = intercept.Finding{Severity: intercept.Warning, Problem: "no configuration was given, so only the host is checked", Remedy: "add --inside or --config"}
		}
		config, err := flags.resolve(io.Discard)
		if err != nil {
			return err
		}
		found := []intercept.Finding{first}
		for _, warning := range flags.cache.warnings {
			found = append(found, daemon.FindingOf(intercept.Warning, warning))
		}
		found = append(found, daemon.Check(config)...)
		ready := !slices.ContainsFunc(found, func(f intercept.Finding) bool { return f.Severity == intercept.Fatal })
		if *asJSON {
			err = stats.WriteJSON(cmd.OutOrStdout(), map[string]any{"ready": ready, "findings": found})
		} else {
			printFindings(cmd.OutOrStdout(), found)
		}
		if !ready {
			return errors.New("this host is not ready: mend the errors above")
		}
		return err
	}
	return cmd
}

func printEffective(cmd *cobra.Command, flags *runFlags, asJSON bool) error {
	given := map[string]bool{}
	cmd.Flags().Visit(func(f *pflag.Flag) { given[f.Name] = true })
	config, err := flags.resolve(io.Discard)
	if err != nil {
		return err
	}
	settings := flags.effective(config, given)
	if asJSON {
		return stats.WriteJSON(cmd.OutOrStdout(), map[string]any{"settings": settings})
	}
	printSettings(cmd.OutOrStdout(), settings)
	return nil
}

func printFindings(w io.Writer, found []intercept.Finding) {
	for _, f := range found {
		fmt.Fprintf(w, "%-8s %s\n", f.Severity, f.Problem)
		if f.Remedy != "" {
			fmt.Fprintf(w, "         to mend: %s\n", f.Remedy)
		}
	}
}
