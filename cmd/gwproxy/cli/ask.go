package cli

import (
	"io"
	"net"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/admin"
)

// clientFlags say where a running gateway is.
type clientFlags struct {
	fs      *pflag.FlagSet
	address string
	token   tokenFlags
}

func newClientFlags(fs *pflag.FlagSet) *clientFlags {
	c := &clientFlags{fs: fs}
	define(fs, &c.address, "admin", "host:port", defaultAdmin, parseAdmin, "the gateway's admin address")
	c.token.register(fs)
	configFlag(fs)
	return c
}

func (c *clientFlags) resolve() (client admin.Client, err error) {
	if err := applyConfig(c.fs); err != nil {
		return client, err
	}
	host, port, err := net.SplitHostPort(c.address)
	if err != nil {
		return client, wrongCallf("the admin address is off, so there is nobody to ask")
	}
	if client.Address = c.address; host == "" || net.ParseIP(host).IsUnspecified() {
		client.Address = net.JoinHostPort("localhost", port)
	}
	client.Token, err = c.token.read()
	return client, err
}

// ask makes cmd a question to a running gateway, whose answer is printed by show
// or as JSON.
func ask[T any](cmd *cobra.Command, question func(admin.Client) (T, error), show func(io.Writer, T) error) *cobra.Command {
	flags, asJSON := newClientFlags(cmd.Flags()), jsonFlag(cmd)
	if cmd.Args == nil {
		cmd.Args = noArgs
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := flags.resolve()
		if err != nil {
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
