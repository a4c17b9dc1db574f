package intercept

import (
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// On an inside bridge, [Inline] puts a servent's packets back at the bridge and not at a port,
// because the bridge would learn the servent's place from them. Firewall rules then cannot tell
// by which port those packets came.

// portRules returns the fault for an nftables rule that needs to know that, or nil.
func portRules(s *sides) error {
	if !slices.ContainsFunc(s.Inside, isPlainBridge) {
		return nil
	}
	filtersBridged := sysctl("bridge/bridge-nf-call-iptables") == 1 || sysctl("bridge/bridge-nf-call-ip6tables") == 1
	conn := new(nftables.Conn)
	chains, _ := conn.ListChains() // A kernel without nftables has no such rule.
	for _, chain := range chains {
		inBridge := chain.Table.Family == nftables.TableFamilyBridge
		if !inBridge && !filtersBridged {
			continue
		}
		rules, _ := conn.GetRules(chain.Table, chain)
		for _, rule := range rules {
			if slices.ContainsFunc(rule.Exprs, matchesPort) || inBridge && slices.ContainsFunc(rule.Exprs, setsMark) {
				return fault.New(
					fmt.Sprintf("a rule in chain %q of table %q goes by a bridge's port, which a taken link's packets do not have", chain.Name, chain.Table.Name),
					"match on the host's address or MAC address instead")
			}
		}
	}
	return nil
}

func isPlainBridge(l netlink.Link) bool {
	bridge, ok := l.(*netlink.Bridge)
	return ok && (bridge.VlanFiltering == nil || !*bridge.VlanFiltering)
}

func matchesPort(step expr.Any) bool {
	match, ok := step.(*expr.Match)
	return ok && match.Name == "physdev"
}

func setsMark(step expr.Any) bool {
	switch step := step.(type) {
	case *expr.Meta:
		return step.SourceRegister && step.Key == expr.MetaKeyMARK
	case *expr.Target:
		return step.Name == "mark" // as ebtables-nft writes it
	}
	return false
}

// filteredBridgeFindings warns where the firewall sees a frame before our program can.
func filteredBridgeFindings(s *sides) (found []Finding) {
	for _, l := range s.All {
		bridge, ok := l.(*netlink.Bridge)
		if !ok || isPlainBridge(l) {
			continue
		}
		carriesInside := slices.ContainsFunc(s.Inside, func(inside netlink.Link) bool {
			return inside == l || inside.Attrs().ParentIndex == bridge.Index
		})
		for _, ipv6 := range []bool{false, true} {
			setting := "bridge/bridge-nf-call-" + HostBackend.program(ipv6)
			if carriesInside && sysctl(setting) == 1 {
				found = append(found, setTo(Warning, setting, 0, fmt.Sprintf("conntrack sees both legs of a link on the VLAN-filtering bridge %s, and may drop it", bridge.Name)))
			}
		}
	}
	return found
}
