package cli

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/live/admin"
)

func newCache() *cobra.Command {
	return group("cache", "List or purge a running gateway's cache", newCacheList(), newCachePurge())
}

func filterFlags(cmd *cobra.Command) *engine.Filter {
	var f engine.Filter
	cmd.Flags().StringVar(&f.Query, "query", "", "only entries for this whole search `text`")
	cmd.Flags().StringVar(&f.Neighbor, "neighbor", "", "only entries of the neighbor at this `address`, with or without a port")
	cmd.Flags().StringVar(&f.Provider, "provider", "", "only entries with a hit from this `address`, with or without a port")
	return &f
}

func newCacheList() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List entries", Example: "  gwproxy cache list --contains river\n  gwproxy cache list --neighbor 192.0.2.7 --json"}
	filter := filterFlags(cmd)
	cmd.Flags().StringVar(&filter.Part, "contains", "", "only entries whose search has this `text` in it")
	var limit int
	define(cmd.Flags(), &limit, "limit", "count", strconv.Itoa(admin.DefaultListed), parseCount, "most entries to list, up to 10000")
	return ask(cmd, func(c admin.Client) (admin.Listing, error) {
		if _, err := filter.Matcher(); err != nil {
			return admin.Listing{}, wrongCall{err}
		}
		listing, err := c.List(cmd.Context(), *filter, min(limit, admin.MaxListed))
		if err == nil && len(listing.Entries) == 0 {
			suggestWholeText(cmd, c, *filter)
		}
		return listing, err
	}, func(w io.Writer, l admin.Listing) error {
		table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "NEIGHBOR\tMODE\tTTL\tAGE\tSTATE\tHITS\tRESULTS\tQUERY")
		for _, e := range l.Entries {
			fmt.Fprintf(table, "%v\t%s\t%d\t%ds\t%s\t%d\t%d\t%q\n", e.Neighbor, e.Mode, e.TTL, e.Seconds, e.State, e.Hits, e.Results, e.Query)
		}
		if l.More {
			fmt.Fprintln(table, "There are more: raise --limit, or narrow the list.")
		}
		return table.Flush()
	})
}

func newCachePurge() *cobra.Command {
	cmd := &cobra.Command{Use: "purge", Short: "Remove the entries that match all that is given", Example: "  gwproxy cache purge --query 'river song'\n  gwproxy cache purge --provider 192.0.2.66"}
	filter := filterFlags(cmd)
	cmd.Flags().BoolVar(&filter.All, "all", false, "remove every entry")
	return ask(cmd, func(c admin.Client) (admin.Purged, error) {
		if *filter == (engine.Filter{}) {
			return admin.Purged{}, wrongCallf("say what to purge: --query, --neighbor, --provider or --all")
		}
		if _, err := filter.Matcher(); err != nil {
			return admin.Purged{}, wrongCall{err}
		}
		purged, err := c.Purge(cmd.Context(), *filter)
		if err == nil && purged.Entries == 0 {
			suggestWholeText(cmd, c, *filter)
		}
		return purged, err
	}, func(w io.Writer, p admin.Purged) error {
		warn(cmd, p.Warning)
		_, err := fmt.Fprintf(w, "Entries purged: %d\n", p.Entries)
		return err
	})
}

// suggestWholeText is for a --query that has matched nothing, but is part of a search.
func suggestWholeText(cmd *cobra.Command, c admin.Client, f engine.Filter) {
	if f.Query == "" {
		return
	}
	f.Query, f.Part = "", f.Query
	// An earlier release ignores Part.
	if near, _ := c.List(cmd.Context(), f, 1); len(near.Entries) > 0 && strings.Contains(near.Entries[0].Query, strings.ToLower(f.Part)) {
		warn(cmd, fmt.Sprintf("--query takes a whole search, such as %q: to list all like it, use 'cache list --contains %s'", near.Entries[0].Query, strconv.Quote(f.Part)))
	}
}
