package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

func newStatus() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show how a running gateway is doing", Example: "  gwproxy status\n  gwproxy status --json | jq .runs[0].wire"}
	return ask(cmd, func(c admin.Client) (admin.Status, error) { return c.Status(cmd.Context()) }, printStatus)
}

func printStatus(w io.Writer, s admin.Status) error {
	if len(s.Runs) == 0 {
		return errors.New("what answers there is no gwproxy")
	}
	var out strings.Builder
	fmt.Fprintf(&out, "gwproxy %s. %s\n", stats.Printable(s.Version), s.Summary())
	for _, note := range s.Notes() {
		fmt.Fprintln(&out, note)
	}
	for _, run := range s.Runs {
		fmt.Fprintf(&out, "The %s cache holds %s hits for %s queries, in %s.\n", stats.RunName(s.Runs, run.Label),
			stats.Count(run.Stored.Hits), stats.Count(run.Stored.Entries), chart.Bytes(float64(run.Stored.Bytes)))
	}
	out.WriteString("\n" + s.Text(s.Verdict(), s.Obstacles()))
	_, err := io.WriteString(w, out.String())
	return err
}
