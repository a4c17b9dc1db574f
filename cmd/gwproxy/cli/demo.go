package cli

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/engine/policies"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/demo"
)

func newDemo() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Run the proxy on loopback between built-in servents, and compare the modes",
		Args:  noArgs,
	}
	asJSON := jsonFlag(cmd)
	var policy string
	define(cmd.Flags(), &policy, "policy", "name", policies.Default, oneOf(policies.Names()...), "caching policy: "+strings.Join(policies.Names(), ", "))
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, cancel := context.WithTimeout(cmd.Context(), 5*time.Minute)
		defer cancel()
		report, err := demo.Run(ctx, policy, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil)))
		if err != nil {
			return err
		}
		out := cmd.OutOrStdout()
		if *asJSON {
			return stats.WriteJSON(out, report)
		}
		fmt.Fprintf(out, "One inside servent relays %s searches among %d outside neighbors, over\n"+
			"deflated links through the proxy. The proxy's clock runs fast: %v in all.\n\n",
			stats.Count(demo.Searches), demo.Neighbors, demo.Searches*demo.Pace)
		if err := stats.WriteTable(out, stats.Compare(report.Runs)); err != nil {
			return err
		}
		_, err = fmt.Fprintf(out, "\nWith no cache, %s queries went out and %s hits came in.\n",
			stats.Count(report.Frames.Outbound.Query), stats.Count(report.Frames.Inbound.QueryHit))
		return err
	}
	return cmd
}
