package intercept

import (
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"

	"github.com/coreos/go-iptables/iptables"
)

// lockWait is how many seconds a command waits for the xtables lock. The
// library's default is forever.
const lockWait = 5

// A firewall is the rules and routes of one IP version.
type firewall struct {
	ipv6 bool
	ipt  *iptables.IPTables
}

func openFirewall(ipv6 bool) (*firewall, error) {
	name, protocol := "iptables", iptables.ProtocolIPv4
	if ipv6 {
		name, protocol = "ip6tables", iptables.ProtocolIPv6
	}
	path, err := exec.LookPath(name)
	if err != nil {
		return nil, fmt.Errorf("%s is not in PATH: install it (Debian: apt install iptables), or use --intercept none with rules of your own", name)
	}
	ipt, err := iptables.New(iptables.Path(path), iptables.IPFamily(protocol), iptables.Timeout(lockWait))
	if err != nil {
		return nil, fmt.Errorf("%s does not work: %w", path, oneLine(err))
	}
	return &firewall{ipv6: ipv6, ipt: ipt}, nil
}

// install adds each jump only once its chain is whole, and the hijack last.
func (f *firewall) install(p plan) error {
	if p.method == TProxy {
		if err := addDivertRoute(f.ipv6); err != nil {
			return err
		}
	}
	for _, c := range p.chains() {
		if err := f.addChain(c); err != nil {
			return oneLine(err)
		}
	}
	return nil
}

func (f *firewall) addChain(c chain) error {
	if err := f.ipt.NewChain(c.table, c.chain); err != nil {
		return err
	}
	for _, rule := range c.rules {
		if err := f.ipt.Append(c.table, c.chain, rule...); err != nil {
			return err
		}
	}
	return f.ipt.Insert(c.table, c.builtin, 1, "-j", c.chain)
}

// remove takes out whatever of ours is there, and carries on past errors.
func (f *firewall) remove() error {
	var errs []error
	for _, h := range slices.Backward(allHooks) {
		errs = append(errs, f.removeChain(h))
	}
	return oneLine(errors.Join(append(errs, removeDivertRoute(f.ipv6))...))
}

func (f *firewall) removeChain(h hook) error {
	// Asking after a jump to a missing chain is an error, worded by back end.
	if !f.has(h) {
		return nil
	}
	for {
		hooked, err := f.ipt.Exists(h.table, h.builtin, "-j", h.chain)
		if err == nil && !hooked {
			return f.ipt.ClearAndDeleteChain(h.table, h.chain)
		}
		if err == nil {
			err = f.ipt.Delete(h.table, h.builtin, "-j", h.chain)
		}
		if err != nil {
			return err
		}
	}
}

// has takes a table that the kernel lacks for one without our chain.
func (f *firewall) has(h hook) bool {
	const noSuchTable = 3
	exists, err := f.ipt.ChainExists(h.table, h.chain)
	if e, ok := errors.AsType[*iptables.Error](err); ok && e.ExitStatus() == noSuchTable {
		return false
	}
	return exists || err != nil
}

// oneLine flattens iptables' messages, which span lines.
func oneLine(err error) error {
	if err == nil {
		return nil
	}
	return errors.New(strings.Join(strings.Fields(err.Error()), " "))
}
