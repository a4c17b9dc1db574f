package intercept

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// Nothing here changes nftables. A kernel without it has nothing to read.

var familyNames = map[nftables.TableFamily]string{
	nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6", nftables.TableFamilyINet: "inet",
}

// flowOffload is the error for a flowtable, or nil.
func flowOffload() error {
	var conn nftables.Conn
	tables, _ := conn.ListTables()
	for _, table := range tables {
		if found, _ := conn.ListFlowtables(table); len(found) > 0 {
			return &fault.Error{
				Cause:  fmt.Sprintf("flow offload (flowtable %q in nftables table %q) can carry packets past the filters", found[0].Name, table.Name),
				Remedy: "delete the flowtable, or use --intercept tproxy",
			}
		}
	}
	return nil
}

func (c hostChain) isNative() bool { return c.backend == "" }

// prefersLegacy keeps our rules out of a rule set that is saved with 'nft list ruleset':
// nft cannot read back what iptables-nft writes, and would load none of the file. They
// stay in iptables-nft only where its INPUT chain must admit them.
func prefersLegacy(c Config) bool {
	if c.Backend == NFT || c.Backend == Legacy {
		return false
	}
	chains := nftChains()
	return slices.ContainsFunc(chains, hostChain.isNative) && !slices.ContainsFunc(chains, func(c hostChain) bool {
		return !c.isNative() && c.stage == input && c.dropsIn != ""
	})
}

func legacyWorks(c Config) bool {
	c.Backend = Legacy
	firewalls, err := openFirewalls(c)
	for _, f := range firewalls {
		if err == nil {
			_, err = f.ipt.ListChains("mangle")
		}
	}
	return err == nil
}

func unloadableFindings(p plan, chains []hostChain) []Finding {
	if p.Backend != NFT || !slices.ContainsFunc(chains, hostChain.isNative) {
		return nil
	}
	return []Finding{{Warning, "our rules are in iptables-nft, so what 'nft list ruleset' saves meanwhile will not load", "save only your own tables, or use --iptables legacy"}}
}

// nftChainNames names ours in one of iptables-nft's tables.
func nftChainNames(ipv6 bool, table string) (names []string, err error) {
	family := nftables.TableFamilyIPv4
	if ipv6 {
		family = nftables.TableFamilyIPv6
	}
	all, err := new(nftables.Conn).ListChainsOfTableFamily(family)
	for _, c := range all {
		if c.Table.Name == table && slices.Contains(ourChains, c.Name) {
			names = append(names, c.Name)
		}
	}
	return names, err
}

// hasOurNftChain also says yes if it cannot tell.
func hasOurNftChain() bool {
	all, err := new(nftables.Conn).ListChains()
	return err != nil || slices.ContainsFunc(all, func(c *nftables.Chain) bool { return slices.Contains(ourChains, c.Name) })
}

func nftChains() (chains []hostChain) {
	conn := new(nftables.Conn)
	all, _ := conn.ListChains()
	for _, base := range all {
		table := base.Table
		family, isIP := familyNames[table.Family]
		if !isIP || base.Hooknum == nil || stage(*base.Hooknum) > postrouting {
			continue
		}
		c := hostChain{
			name: fmt.Sprintf("the nftables chain %s %s %s", family, table.Name, base.Name), stage: stage(*base.Hooknum),
			ipv4: family != "ip6", ipv6: family != "ip", table: table.Name,
		}
		if family != "inet" && base.Name == builtinChains[c.stage] && slices.Contains([]string{"raw", "mangle", "nat", "filter", "security"}, table.Name) {
			c.backend, c.name = NFT, iptablesChainName(NFT, c.ipv6, table.Name, base.Name)
		}
		if base.Policy != nil && *base.Policy == nftables.ChainPolicyDrop {
			c.dropsIn = base.Name
		}
		c.add(nftWalk{conn, table, map[string]bool{}}.chain(base.Name))
		chains = append(chains, c)
	}
	return chains
}

// An nftWalk follows jumps within one table.
type nftWalk struct {
	conn  *nftables.Conn
	table *nftables.Table
	seen  map[string]bool
}

func (w nftWalk) chain(name string) (e effects) {
	if w.seen[name] || slices.Contains(ourChains, name) {
		return e
	}
	w.seen[name] = true
	rules, err := w.conn.GetRules(w.table, &nftables.Chain{Name: name})
	if err != nil {
		return effects{dropsIn: name} // what cannot be read might
	}
	for _, rule := range rules {
		if isForOtherProtocol(rule.Exprs) {
			continue
		}
		for _, step := range rule.Exprs {
			e.add(w.expression(step, name))
		}
	}
	return e
}

func (w nftWalk) expression(step expr.Any, chain string) (e effects) {
	changes := false
	switch step := step.(type) {
	case *expr.Verdict:
		return w.verdict(*step, chain)
	case *expr.Target:
		return targetEffects(step.Name, chain)
	case *expr.Reject, *expr.Queue:
		return effects{dropsIn: chain}
	case *expr.Lookup:
		if step.IsDestRegSet && step.DestRegister == unix.NFT_REG_VERDICT {
			return w.verdictMap(step.SetName, chain)
		}
	case *expr.Meta:
		changes = step.SourceRegister
	case *expr.Ct:
		changes = step.SourceRegister
	case *expr.Exthdr:
		changes = step.DestRegister == 0
	case *expr.Payload:
		changes = step.OperationType == expr.PayloadWrite
	}
	if changes {
		e.changesIn = chain
	}
	return e
}

func (w nftWalk) verdict(v expr.Verdict, chain string) effects {
	switch v.Kind {
	case expr.VerdictDrop, expr.VerdictQueue:
		return effects{dropsIn: chain}
	case expr.VerdictJump, expr.VerdictGoto:
		return w.chain(v.Chain)
	}
	return effects{}
}

func (w nftWalk) verdictMap(name, chain string) (e effects) {
	elements, err := w.conn.GetSetElements(&nftables.Set{Table: w.table, Name: name})
	if err != nil {
		return effects{dropsIn: chain}
	}
	for _, element := range elements {
		v := expr.Verdict{Kind: expr.VerdictContinue}
		attributes, _ := nl.ParseRouteAttr(element.Val) // the library leaves a verdict as it came
		for _, a := range attributes {
			if a.Attr.Type == unix.NFTA_VERDICT_CODE && len(a.Value) == 4 {
				v.Kind = expr.VerdictKind(int32(binary.BigEndian.Uint32(a.Value)))
			} else if a.Attr.Type == unix.NFTA_VERDICT_CHAIN {
				v.Chain = string(bytes.TrimRight(a.Value, "\x00"))
			}
		}
		e.add(w.verdict(v, chain))
	}
	return e
}

// isForOtherProtocol reports whether a rule demands one that is not TCP.
func isForOtherProtocol(steps []expr.Any) bool {
	const ipv4ProtocolAt, ipv6ProtocolAt = 9, 6
	loadedProtocol := false
	for _, step := range steps {
		if test, ok := step.(*expr.Cmp); ok && loadedProtocol && test.Op == expr.CmpOpEq {
			return !bytes.Equal(test.Data, []byte{unix.IPPROTO_TCP})
		}
		meta, isMeta := step.(*expr.Meta)
		load, isLoad := step.(*expr.Payload)
		loadedProtocol = isMeta && meta.Key == expr.MetaKeyL4PROTO ||
			isLoad && load.Base == expr.PayloadBaseNetworkHeader && load.Len == 1 && (load.Offset == ipv4ProtocolAt || load.Offset == ipv6ProtocolAt)
	}
	return false
}
