package main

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
	return &cobra.Command{Use: "man", Hidden: true, Args: cobra.NoArgs, Run: func(cmd *cobra.Command, _ []string) {
		w, root := cmd.OutOrStdout(), cmd.Root()
		fmt.Fprintf(w, ".TH GWPROXY 8 \"\" \"gwproxy %s\"\n.ad l\n.SH NAME\ngwproxy \\- %s\n", version(), roff(root.Short))
		fmt.Fprintf(w, ".SH SYNOPSIS\n.B gwproxy\n.IR command \" [\" flags ]\n.SH DESCRIPTION\n%s\n.SH COMMANDS\n", roff(root.Long))
		describeCommand(w, root, map[string]bool{})
		fmt.Fprint(w, ".SH EXIT STATUS\n0, 1 for a failure, 2 for a wrong call.\n"+
			".SH FILES\n.TP\n.I /etc/gwproxy/gwproxy.toml\nThe service's configuration.\n.TP\n.I /usr/share/doc/gwproxy\nThe manual.\n")
	}}
}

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
	}
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() && sub.Name() != "completion" {
			describeCommand(w, sub, described)
		}
	}
}

func roff(text string) string {
	return strings.NewReplacer(`\`, `\e`, "-", `\-`, "\n\n", "\n.PP\n", "\n.", "\n\\&.", "\n'", "\n\\&'").Replace(text)
}
