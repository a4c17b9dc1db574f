package cli

import (
	"net"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/gwproxy/gwproxy/internal/engine/policies"
)

// choices are the values that the shell offers, by flag.
var choices = map[string][]string{
	"mode": {"forward", "reverse", "both"}, "profile": {"safe", "paper"},
	"intercept": {"auto", "inline", "tproxy", "redirect", "none"}, "hijack": {"out", "in", "both"}, "iptables": {"auto", "nft", "legacy"},
	"ports": {"6346", "any"}, "admin": {defaultAdmin, "off"}, "recall": {"0.99", "off"}, "out-of-band": {"pass", "cache"},
	"replacement": {"mixed", "lru", "lfu"}, "group": {"all"},
	"log-level": {"debug", "info", "warn", "error"}, "log-format": {"text", "json"},
}

// offerValues has the shell complete each flag's values, and files only where one is meant.
func offerValues(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if kind, _ := pflag.UnquoteUsage(f); kind == "file" {
			return
		}
		// It fails only for a flag that is absent, or has had its turn.
		_ = cmd.RegisterFlagCompletionFunc(f.Name, func(_ *cobra.Command, _ []string, typed string) (offers []string, _ cobra.ShellCompDirective) {
			listSoFar := typed[:strings.LastIndex(typed, ",")+1]
			for _, value := range valuesOf(f) {
				offers = append(offers, listSoFar+value)
			}
			return offers, cobra.ShellCompDirectiveNoFileComp
		})
	})
	if cmd.ValidArgsFunction == nil && cmd.Name() != "replay" && !cmd.HasSubCommands() {
		cmd.ValidArgsFunction = cobra.NoFileCompletions
	}
	for _, sub := range cmd.Commands() {
		offerValues(sub)
	}
}

func valuesOf(f *pflag.Flag) []string {
	switch {
	case f.Value.Type() == "bool":
		return []string{"true", "false"}
	case f.Name == "policy":
		return policies.Names()
	case f.Name == "interface":
		return interfaceNames()
	case f.Name == "inside":
		return attachedNetworks()
	}
	return choices[f.Name]
}

func interfaceNames() (names []string) {
	all, _ := net.Interfaces() // then nothing is offered
	for _, face := range all {
		if face.Flags&net.FlagLoopback == 0 {
			names = append(names, face.Name)
		}
	}
	return names
}

func attachedNetworks() (networks []string) {
	addrs, _ := net.InterfaceAddrs() // likewise
	for _, addr := range addrs {
		if network, err := parseNetwork(addr.String()); err == nil && network.Addr().IsGlobalUnicast() {
			networks = append(networks, network.String())
		}
	}
	return networks
}
