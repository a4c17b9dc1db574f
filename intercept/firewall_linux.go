package intercept

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"

	"github.com/coreos/go-iptables/iptables"

	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// lockWait is how many seconds a command waits for the xtables lock. The
// library's default is forever.
const lockWait = 5

// A firewall is the tables of one IP version in one back end.
type firewall struct {
	program string
	ipv6    bool
	backend Backend // NFT or Legacy
	ipt     *iptables.IPTables
	// written is each chain as iptables listed it just after we wrote it.
	written map[hook][]string
	// presumed says that its tables are looked at even if we cannot tell that they exist.
	presumed bool
}

func openFirewall(backend Backend, ipv6 bool) (*firewall, error) {
	f := &firewall{program: backend.program(ipv6), ipv6: ipv6, backend: Legacy, written: map[hook][]string{}, presumed: true}
	path, err := exec.LookPath(f.program)
	if err != nil {
		return nil, fault.New(f.program+" is not in PATH", "install it (Debian: apt install iptables), or use --intercept none with rules of your own")
	}
	version, err := exec.Command(path, "--version").Output()
	if err == nil {
		f.ipt, err = iptables.New(iptables.Path(path), iptables.Timeout(lockWait))
	}
	if err != nil {
		return nil, fmt.Errorf("%s does not work: %w", path, oneLine(err))
	}
	if strings.Contains(string(version), "nf_tables") {
		f.backend = NFT
	}
	return f, nil
}

// allFirewalls returns the host's own, then those of the other back end.
func allFirewalls() (all []*firewall) {
	for _, backend := range []Backend{HostBackend, NFT, Legacy} {
		for _, ipv6 := range []bool{false, true} {
			if slices.ContainsFunc(all, func(f *firewall) bool { return f.backend == backend && f.ipv6 == ipv6 }) {
				continue
			}
			if f, err := openFirewall(backend, ipv6); err == nil {
				f.presumed = backend == HostBackend
				all = append(all, f)
			}
		}
	}
	return all
}

// firewallsWithOurRules is allFirewalls, or nil if the kernel shows that none holds a chain of
// ours. That spares a start some twenty runs of iptables.
func firewallsWithOurRules() []*firewall {
	if hasOurNftChain() {
		return allFirewalls()
	}
	for _, ipv6 := range []bool{false, true} {
		tables, err := legacyTables(ipv6)
		if len(tables) > 0 || errors.Is(err, os.ErrPermission) {
			return allFirewalls()
		}
	}
	return nil
}

// legacyTables names the tables that exist in the legacy back end. Only root can read them.
func legacyTables(ipv6 bool) ([]string, error) {
	names, err := os.ReadFile("/proc/thread-self/net/" + strings.TrimSuffix(HostBackend.program(ipv6), "tables") + "_tables_names")
	return strings.Fields(string(names)), err
}

// write makes a chain hold exactly its rules. A jump is added only once its chain
// is whole. Old rules go only once the new ones are there, and from the last, so that
// no target outlives the rules that guard it.
func (f *firewall) write(c chain) error {
	old, err := f.ipt.List(c.table, c.chain)
	if err != nil {
		err = f.ipt.NewChain(c.table, c.chain)
	}
	for _, rule := range c.rules {
		if err == nil {
			err = f.ipt.Append(c.table, c.chain, rule...)
		}
	}
	for number := len(old) - 1; number > 0 && err == nil; number-- { // old[0] declares the chain
		err = f.ipt.DeleteById(c.table, c.chain, number)
	}
	if err == nil {
		err = f.ipt.InsertUnique(c.table, c.builtin, 1, "-j", c.chain)
	}
	if err == nil {
		f.written[c.hook], err = f.ipt.List(c.table, c.chain)
	}
	return oneLine(err)
}

func (f *firewall) intact(h hook) bool {
	rules, err := f.ipt.List(h.table, h.chain)
	if err != nil || !slices.Equal(slices.DeleteFunc(rules, isDetour), f.written[h]) {
		return false
	}
	hooked, _ := f.ipt.Exists(h.table, h.builtin, "-j", h.chain)
	return hooked
}

// inUse is false for a legacy table that looking at would bring into being.
func (f *firewall) inUse(table string) bool {
	if f.backend != Legacy {
		return true
	}
	tables, err := legacyTables(f.ipv6)
	return errors.Is(err, os.ErrPermission) && f.presumed || slices.Contains(tables, table)
}

// chains names ours in a table.
func (f *firewall) chains(table string) ([]string, error) {
	if !f.inUse(table) {
		return nil, nil
	}
	chains, err := f.ipt.ListChains(table)
	if e, ok := errors.AsType[*iptables.Error](err); ok {
		const noSuchTable = 3
		if e.ExitStatus() == noSuchTable {
			return nil, nil
		}
		// Native nftables rules spoil a table's listing, though not our chains'.
		if strings.Contains(e.Error(), "incompatible") {
			return nftChainNames(f.ipv6, table)
		}
	}
	return slices.DeleteFunc(chains, func(name string) bool { return !slices.Contains(ourChains, name) }), err
}

// list returns the rules of our chains in a table.
func (f *firewall) list(table string) (rules []string, err error) {
	chains, err := f.chains(table)
	for _, name := range chains {
		listed, listErr := f.ipt.List(table, name)
		rules, err = append(rules, listed...), errors.Join(err, listErr)
	}
	return rules, err
}

// remove takes out those of the chains that are there. It reports whether any was, and
// whether it saw any of ours. It tries again, since a passing fault must not leave a rule.
func (f *firewall) remove(hooks ...hook) (found, saw bool, err error) {
	for range 3 {
		err = nil
		listed := map[string][]string{}
		for _, h := range slices.Backward(hooks) {
			var failure error
			if _, known := listed[h.table]; !known {
				listed[h.table], failure = f.chains(h.table)
			}
			if saw = saw || len(listed[h.table]) > 0; slices.Contains(listed[h.table], h.chain) {
				found, failure = true, f.removeChain(h)
			}
			err = errors.Join(err, failure)
		}
		if err == nil {
			break
		}
	}
	return found, saw, oneLine(err)
}

func (f *firewall) removeChain(h hook) error {
	for {
		hooked, err := f.ipt.Exists(h.table, h.builtin, "-j", h.chain)
		if err == nil && !hooked {
			// Flushed first: even if it cannot be deleted, it then does nothing.
			return errors.Join(f.ipt.ClearChain(h.table, h.chain), f.ipt.DeleteChain(h.table, h.chain))
		}
		if err == nil {
			err = f.ipt.Delete(h.table, h.builtin, "-j", h.chain)
		}
		if err != nil {
			return err
		}
	}
}

// oneLine flattens iptables' messages, which span lines.
func oneLine(err error) error {
	if err == nil {
		return nil
	}
	return flattened{err}
}

type flattened struct{ error }

func (f flattened) Error() string { return strings.Join(strings.Fields(f.error.Error()), " ") }
func (f flattened) Unwrap() error { return f.error }
