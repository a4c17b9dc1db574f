package cli

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/spf13/cobra"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	"github.com/gwproxy/gwproxy/internal/live/daemon"
	"github.com/gwproxy/gwproxy/internal/live/handover"
)

func newReload() *cobra.Command {
	return change(&cobra.Command{
		Use:   "reload",
		Short: "Have a running gateway apply its configuration file, and keep every link",
		Long: "Have a running gateway apply its configuration file, and keep every link.\n\n" +
			"It is SIGHUP, but waits, and fails if the gateway does not take the file. A key\n" +
			"that only a start can apply brings about an upgrade.",
		Example: "  sudo gwproxy reload",
	}, daemon.Process.Reload, "Reloaded")
}

func newUpgrade() *cobra.Command {
	return change(&cobra.Command{
		Use:   "upgrade",
		Short: "Hand a running gateway over to a new process, and keep every link",
		Long: "Hand a running gateway over to a new process, and keep every link.\n\n" +
			"The new one runs the program and the configuration as they are on disk. It takes\n" +
			"new connections, the admin address and a copy of the cache. The old one carries its\n" +
			"links for up to --upgrade-drain. If the new one fails, the old one goes on.",
		Example: "  sudo install gwproxy /usr/local/bin && sudo gwproxy upgrade\n  sudo gwproxy upgrade --pid 1234",
	}, daemon.Process.Upgrade, "Upgraded")
}

// change makes cmd a request to a gateway's process on this host.
func change(cmd *cobra.Command, request func(daemon.Process, context.Context) (int, error), done string) *cobra.Command {
	var old int
	define(cmd.Flags(), &old, "pid", "id", "", parseCount, "the gateway's process (default the one at the admin address)")
	flags, asJSON := newClientFlags(cmd.Flags()), jsonFlag(cmd)
	cmd.Args = noArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		ctx, cancel := context.WithTimeout(cmd.Context(), 2*handover.StartTime)
		defer cancel()
		if old == 0 {
			if old, err = processAt(ctx, flags); err != nil {
				return err
			}
		}
		pid, err := request(daemon.Process(old), ctx)
		switch out := cmd.OutOrStdout(); {
		case err != nil:
		case *asJSON:
			err = stats.WriteJSON(out, map[string]int{"pid": pid, "old_pid": old})
		case pid == old:
			_, err = fmt.Fprintf(out, "%s.\n", done)
		default:
			_, err = fmt.Fprintf(out, "%s: process %d has taken over, and %d carries its links until they end.\n", done, pid, old)
		}
		return err
	}
	return cmd
}

func processAt(ctx context.Context, flags *clientFlags) (pid int, _ error) {
	client, err := flags.resolve()
	if err != nil {
		return 0, fmt.Errorf("%w; or give --pid", err)
	}
	// Another host's id could be that of a gateway here.
	if host, _, _ := net.SplitHostPort(client.Address); !isOwnHost(host) {
		return 0, wrongCallf("%s is not this host: run the command on the gateway", host)
	}
	s, err := client.Status(ctx)
	switch {
	case err != nil:
		return 0, err
	case s.Intercept == admin.Watching:
		return 0, errors.New("what answers there only watches an interface: restart it instead")
	case s.PID == 0:
		return 0, fmt.Errorf("gwproxy %s cannot hand over or confirm a reload: restart it, or send it SIGHUP", stats.Printable(s.Version))
	}
	return s.PID, nil
}

func isOwnHost(host string) bool {
	l, err := net.ListenPacket("udp", net.JoinHostPort(host, "0"))
	return err == nil && l.Close() == nil
}
