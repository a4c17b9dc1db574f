package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/admin"
	"github.com/gwproxy/gwproxy/internal/chart"
	"github.com/gwproxy/gwproxy/internal/stats"
)

// ask makes cmd a question to a running gateway, whose answer is printed by show
// or as JSON.
func ask[T any](cmd *cobra.Command, question func(admin.Client) (T, error), show func(io.Writer, T) error) *cobra.Command {
	var client admin.Client
	var token tokenFlags
	define(cmd.Flags(), &client.Address, "admin", "host:port", defaultAdmin, parseAdmin, "the gateway's admin address")
	token.register(cmd.Flags())
	configFlag(cmd.Flags())
	asJSON := jsonFlag(cmd)
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := applyConfig(cmd.Flags()); err != nil {
			return err
		}
		host, port, err := net.SplitHostPort(client.Address)
		if err != nil {
			return wrongCallf("the admin address is off, so there is nobody to ask")
		}
		if host == "" || net.ParseIP(host).IsUnspecified() {
			client.Address = net.JoinHostPort("localhost", port)
		}
		if client.Token, err = token.read(); err != nil {
			return err
		}
		answer, err := question(client)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return stats.WriteJSON(cmd.OutOrStdout(), answer)
		}
		return show(cmd.OutOrStdout(), answer)
	}
	return cmd
}

func newStatus() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show how a running gateway is doing"}
	return ask(cmd, func(c admin.Client) (admin.Status, error) { return c.Status(cmd.Context()) }, printStatus)
}

func printStatus(w io.Writer, s admin.Status) error {
	if len(s.Runs) == 0 {
		return errors.New("what answers there is no gwproxy")
	}
	var out strings.Builder
	fmt.Fprintf(&out, "gwproxy %s. %s\n", s.Version, s.Summary())
	for _, run := range s.Runs {
		fmt.Fprintf(&out, "The %s cache holds %s hits for %s queries, in %s.\n", stats.RunName(s.Runs, run.Label),
			stats.Count(run.Stored.Hits), stats.Count(run.Stored.Entries), chart.Bytes(float64(run.Stored.Bytes)))
	}
	out.WriteString("\n" + s.Text(s.Verdict(), s.Obstacles()))
	_, err := io.WriteString(w, out.String())
	return err
}
