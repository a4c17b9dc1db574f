package intercept

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// A stage is one of netfilter's hooks, by its number.
type stage uint32

const (
	prerouting stage = iota
	input
	forward
	output
	postrouting
)

var builtinChains = [...]string{"PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"}

// A hostChain is a base chain of the operator's, with what it and the chains that it
// jumps to can do to a TCP packet.
type hostChain struct {
	name       string
	stage      stage
	ipv4, ipv6 bool
	backend    Backend // empty for native nftables
	table      string
	effects
}

// effects name the first chain in which packets can be dropped, and changed.
type effects struct{ dropsIn, changesIn string }

func (e *effects) add(more effects) {
	e.dropsIn, e.changesIn = cmp.Or(e.dropsIn, more.dropsIn), cmp.Or(e.changesIn, more.changesIn)
}

// targetEffects are those of an iptables target that is not a chain.
func targetEffects(target, chain string) effects {
	switch target {
	case "", "ACCEPT", "RETURN", "LOG", "NFLOG", "TRACE":
		return effects{}
	case "DROP", "REJECT", "NFQUEUE", "QUEUE":
		return effects{dropsIn: chain}
	}
	return effects{changesIn: chain}
}

// hostChains reads nftables, which holds iptables-nft's rules too, and iptables-legacy.
func hostChains(ours Backend) []hostChain {
	chains := nftChains()
	for _, f := range allFirewalls() {
		if f.backend == Legacy {
			f.presumed = f.presumed || ours == Legacy
			chains = append(chains, f.hostChains()...)
		}
	}
	return chains
}

func (f *firewall) hostChains() (chains []hostChain) {
	for _, table := range []string{"raw", "mangle", "filter"} {
		if !f.inUse(table) {
			continue
		}
		names, _ := f.ipt.ListChains(table)
		for at, builtin := range builtinChains {
			if slices.Contains(names, builtin) {
				chains = append(chains, hostChain{
					name: iptablesChainName(f.backend, f.ipv6, table, builtin), stage: stage(at), ipv4: !f.ipv6, ipv6: f.ipv6,
					backend: f.backend, table: table, effects: f.walk(table, builtin, names, map[string]bool{}),
				})
			}
		}
	}
	return chains
}

func iptablesChainName(backend Backend, ipv6 bool, table, chain string) string {
	if table != "filter" {
		chain = table + " " + chain
	}
	return fmt.Sprintf("%s's %s chain", backend.program(ipv6), chain)
}

func (f *firewall) walk(table, chain string, chains []string, seen map[string]bool) (e effects) {
	if seen[chain] || slices.Contains(ourChains, chain) {
		return e
	}
	seen[chain] = true
	rules, _ := f.ipt.List(table, chain)
	for _, rule := range rules {
		words := strings.Fields(rule)
		var target string
		for i, word := range words[:len(words)-1] {
			if word == "-j" || word == "-g" { // the last, since a comment comes before it
				target = words[i+1]
			}
		}
		switch protocol := slices.Index(words, "-p"); {
		case words[0] == "-P":
			e.add(targetEffects(words[2], chain))
		case protocol > 0 && protocol < len(words)-1 && words[protocol-1] != "!" && words[protocol+1] != "tcp":
		case slices.Contains(chains, target):
			e.add(f.walk(table, target, chains, seen))
		default:
			e.add(targetEffects(target, chain))
		}
	}
	return e
}

func (c hostChain) covers(p plan) bool { return p.ipv6 && c.ipv6 || !p.ipv6 && c.ipv4 }

func (c hostChain) does(what, in string) string {
	if strings.Contains(c.name, in+" ") || strings.HasSuffix(c.name, " "+in) {
		return c.name + " " + what + " packets"
	}
	return fmt.Sprintf("%s %s packets (in %q)", c.name, what, in)
}

// forwardFindings names the rules that hijacked connections no longer meet.
func forwardFindings(p plan, chains []hostChain) (found []Finding) {
	for _, c := range chains {
		if c.stage != forward || !c.covers(p) || c.effects == (effects{}) {
			continue
		}
		does := c.does("changes", c.changesIn)
		if c.dropsIn != "" {
			does = c.does("drops", c.dropsIn)
		}
		found = append(found, Finding{Warning, does + ", but hijacked connections do not pass through FORWARD",
			fmt.Sprintf("use --intercept inline, or repeat in OUTPUT, for mark %#x/%#[1]x, what must cover ports %s", dialMark, p.Ports)})
	}
	return found
}

// blockFindings names the chains, at these stages, that can drop the proxy's packets.
func blockFindings(p plan, chains []hostChain, stages ...stage) (found []Finding) {
	admit := fmt.Sprintf("accept mark %#x/%#[1]x there", divertBit)
	if p.Method == Redirect {
		admit = "accept 'ct status dnat' there"
	}
	for _, c := range chains {
		if !slices.Contains(stages, c.stage) || !c.covers(p) || c.dropsIn == "" {
			continue
		}
		switch does := c.does("drops", c.dropsIn); {
		case c.stage > forward:
			found = append(found, Finding{Warning, does + ", and the proxy's connections pass through it", "accept ports " + p.Ports.String() + " there, as source and as destination"})
		case c.backend == p.Backend && c.stage == input && c.table == admitHook.table: // we admit our own
		case !c.isNative() && c.stage == input && c.table == admitHook.table:
			found = append(found, Finding{Warning, does + ", and our rules in the other back end cannot admit hijacked ones", "use --iptables " + string(c.backend)})
		default:
			found = append(found, Finding{Warning, does + ", and hijacked connections pass through it", admit + ", or use --intercept inline"})
		}
	}
	return found
}
