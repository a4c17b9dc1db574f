package cli

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/admin"
)

type linksAndTotals struct {
	Links []stats.Link `json:"links"`
	stats.Totals
}

func newLinks() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "links",
		Short: "List a running gateway's links, and each servent's totals",
		Long: "List a running gateway's open links, then the totals of each inside servent and each\n" +
			"neighbor, which outlive their links. The busiest come first.",
		Example: "  gwproxy links\n  gwproxy links --json | jq '.servents[] | select(.tls_links > 0)'",
	}
	var limit int
	define(cmd.Flags(), &limit, "limit", "count", "100", parseCount, "most rows in each table; JSON has them all")
	return ask(cmd, func(c admin.Client) (all linksAndTotals, err error) {
		if all.Links, err = c.Links(cmd.Context()); err == nil {
			all.Totals, err = c.Totals(cmd.Context())
		}
		return all, err
	}, func(w io.Writer, all linksAndTotals) error {
		table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
		printRows(table, "Open links", "INSIDE\tOUTSIDE\tOPENED\tENCODING\tAGE\tBYTES\tQUERIES\tCACHE HITS\tAGENTS", all.Links, limit, linkRow)
		const totals = "ADDRESS\tOPEN\tLINKS\tTLS\tG2\tBYTES\tQUERIES\tCACHE HITS\tAGENT"
		printRows(table, "\nInside servents", totals, all.Servents, limit, totalRow)
		printRows(table, "\nNeighbors", totals, all.Neighbors, limit, totalRow)
		return table.Flush()
	})
}

func printRows[T any](w io.Writer, title, heads string, rows []T, limit int, format func(T) string) {
	if fmt.Fprintf(w, "%s: %s\n", title, stats.Count(len(rows))); len(rows) > 0 {
		fmt.Fprintln(w, heads)
	}
	for _, row := range rows[:min(len(rows), limit)] {
		fmt.Fprintln(w, format(row))
	}
	if len(rows) > limit {
		fmt.Fprintln(w, "There are more: raise --limit.")
	}
}

func linkRow(l stats.Link) string {
	row := fmt.Sprintf("%v\t%v\t%s\t%s\t%s\t%s\t%s to %s", l.Inside, l.Outside, l.Opener(), l.Encoding(), stats.Duration(l.Seconds), useCells(l.Use), agent(l.InsideAgent), agent(l.OutsideAgent))
	if l.PID != 0 {
		row += fmt.Sprintf(" (in earlier process %d)", l.PID)
	}
	return row
}

func totalRow(t stats.Total) string {
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s\t%s", t.Address, stats.Count(t.Open), stats.Count(t.Links), stats.Count(t.TLS), stats.Count(t.G2), useCells(t.Use), agent(t.Agent))
}

func useCells(u stats.Use) string {
	return stats.Count(u.Bytes) + "\t" + stats.Count(u.Queries) + "\t" + stats.Count(u.CacheHits)
}

func agent(name string) string { return strconv.Quote(cmp.Or(name, "unnamed")) }
