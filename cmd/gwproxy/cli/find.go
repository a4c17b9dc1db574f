package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/fleet/catalog"
	"github.com/gwproxy/gwproxy/internal/live/admin"
)

func newFind() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "find [PREFIX]",
		Short:   "List the files that a gateway, or its whole fleet, has cached",
		Example: "  gwproxy find --size 3MB..5MB\n  gwproxy find river --size 1MiB..",
	}
	var q catalog.Query
	sizes := [2]uint64{0, catalog.AnySize}
	define(cmd.Flags(), &sizes, "size", "min..max", "", parseSizeRange, "only files of these sizes, both included; either may be left out")
	cmd.Flags().StringVar(&q.Prefix, "prefix", "", "only files whose `name` starts so, in any case")
	define(cmd.Flags(), &q.Limit, "limit", "count", strconv.Itoa(catalog.DefaultLimit), parseCount, "most files to list, up to 10000")
	cmd.Args = func(_ *cobra.Command, words []string) error {
		if len(words) > 0 && q.Prefix != "" {
			return errors.New("give the start of the name once: as words, or with --prefix")
		}
		q.Prefix += strings.Join(words, " ")
		return nil
	}
	return ask(cmd, func(c admin.Client) (catalog.Listing, error) {
		q.MinSize, q.MaxSize, q.Limit = sizes[0], sizes[1], min(q.Limit, catalog.MaxLimit)
		return c.Find(cmd.Context(), q)
	}, func(w io.Writer, l catalog.Listing) error {
		warn(cmd, l.Warning)
		table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "BYTES\tNAME\tPROVIDERS")
		for _, f := range l.Files {
			fmt.Fprintf(table, "%s\t%q\t%s\n", stats.Count(f.Size), f.Name, strings.Trim(fmt.Sprint(f.Providers), "[]"))
		}
		if l.More {
			fmt.Fprintln(table, "There are more: raise --limit, or narrow the search.")
		}
		return table.Flush()
	})
}

func parseSizeRange(text string) (sizes [2]uint64, err error) {
	low, high, isRange := strings.Cut(text, "..")
	if !isRange {
		high = low
	}
	sizes = [2]uint64{0, catalog.AnySize}
	for i, bound := range []string{low, high} {
		if bound = strings.TrimSpace(bound); bound != "" {
			var wrong error
			sizes[i], wrong = parseBytes(bound)
			err = cmp.Or(err, wrong)
		}
	}
	if err != nil || sizes[0] > sizes[1] {
		return sizes, errors.New("use a rising range such as 3MB..5MB, 1GB.. or ..700MiB")
	}
	return sizes, nil
}
