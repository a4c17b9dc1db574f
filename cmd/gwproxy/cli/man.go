package cli

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// newMan writes the manual page from the commands themselves, so that the two
// cannot disagree.
func newMan() *cobra.Command {
	return &cobra.Command{Use: "man", Hidden: true, Args: noArgs, Run: func(cmd *cobra.Command, _ []string) {
		w, root := cmd.OutOrStdout(), cmd.Root()
		fmt.Fprintf(w, ".TH GWPROXY 8 \"\" \"gwproxy %s\"\n.ad l\n.nh\n.SH NAME\ngwproxy \\- %s\n", version(), roff(root.Short))
		fmt.Fprintf(w, ".SH SYNOPSIS\n.B gwproxy\n.IR command \" [\" flags ]\n.SH DESCRIPTION\n%s\n.SH COMMANDS\n", roff(root.Long))
		describeCommand(w, root, map[string]bool{})
		fmt.Fprintf(w, "%s.SH EXAMPLES\n", manualEnd)
		for _, e := range examples {
			fmt.Fprintf(w, ".PP\n%s\n%s", e[0], verbatim(e[1]))
		}
		fmt.Fprint(w, ".SH SEE ALSO\n.BR tc (8),\n.BR iptables (8),\n.BR systemctl (1)\n")
	}}
}

const manualEnd = `.SH SIGNALS
.TP
.B SIGHUP
Reload the configuration file.
.TP
.B SIGUSR2
Hand over to a new process.
.TP
.BR SIGTERM ", " SIGINT
Drain connections, remove every rule and exit.
.SH EXIT STATUS
0, 1 for a failure, 2 for a wrong call or a crash.
.SH ENVIRONMENT
.TP
.B GWPROXY_ADMIN_TOKEN
The admin token, unless a flag gives it.
.TP
.B GWPROXY_STORE_PASSWORD
The store's password, unless its URL has one.
.SH FILES
.TP
.I /etc/gwproxy/gwproxy.toml
The service's configuration.
.TP
.I /usr/share/doc/gwproxy
The manual.
`

var examples = [][2]string{
	{"See what a cache would save, and touch nothing:", "  sudo gwproxy watch lan0"},
	{"Check the service's configuration, and start it:", "  sudo gwproxy check --config /etc/gwproxy/gwproxy.toml\n  sudo systemctl enable --now gwproxy"},
	{"Apply a change to it, and keep every link:", "  sudo systemctl reload gwproxy"},
	{"See how it is doing, and who uses it:", "  gwproxy status\n  gwproxy links\n  journalctl -u gwproxy -p warning"},
}

func verbatim(lines string) string { return ".PP\n.EX\n" + roff(lines) + "\n.EE\n" }

func describeCommand(w io.Writer, cmd *cobra.Command, described map[string]bool) {
	if cmd.Runnable() && !cmd.HasSubCommands() {
		fmt.Fprintf(w, ".SS %s\n%s\n", roff(cmd.UseLine()), roff(cmp.Or(cmd.Long, cmd.Short+".")))
		var repeated []string
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			kind, usage := pflag.UnquoteUsage(f)
			if f.DefValue != "" && f.NoOptDefVal == "" {
				usage += " (default " + f.DefValue + ")"
			}
			switch {
			case f.Hidden:
			case described[f.Name+usage]:
				repeated = append(repeated, "--"+f.Name)
			default:
				described[f.Name+usage] = true
				fmt.Fprintf(w, ".TP\n\\fB%s\\fP \\fI%s\\fP\n%s\n", roff("--"+f.Name), kind, roff(usage))
			}
		})
		if len(repeated) > 0 {
			fmt.Fprintf(w, ".PP\nAs above: %s.\n", roff(strings.Join(repeated, ", ")))
		}
		if cmd.Example != "" {
			fmt.Fprint(w, verbatim(cmd.Example))
		}
	}
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() && sub.Name() != "completion" {
			describeCommand(w, sub, described)
		}
	}
}

func roff(text string) string {
	return strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "\n\n", "\n.PP\n", "\n.", "\n\\&.").Replace(text)
}
