package intercept

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Install adds the rules, in place of any that an earlier run left. If it fails,
// none stay.
func (in *Interceptor) Install() (err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	wanted, log := in.config, in.config.Log
	if wanted.Method == None {
		return nil
	}
	if in.claim, err = claimRules(); err != nil {
		return err
	}
	leftovers, err := Remove()
	for _, program := range leftovers {
		log.Warn("removed the rules that an earlier run left", "from", program)
	}
	if err != nil {
		log.Warn("cannot remove an earlier run's rules", "error", err)
	}

	methods, leases := []Method{wanted.Method}, slices.Compact([]bool{wanted.Lease, false})
	if wanted.Method == Auto {
		methods = []Method{TProxy, Redirect}
	}
	var noTProxy error
	for _, method := range methods {
		var noLease error
		for _, lease := range leases {
			in.config.Method, in.config.Lease = method, lease
			if err = in.install(); err == nil {
				in.warnOfFallbacks(noTProxy, noLease)
				in.settleListener()
				return nil
			}
			if noLease = err; !errors.Is(err, errNoLease) {
				break
			}
		}
		noTProxy = err
	}
	return oneLine(err)
}

// settleListener undoes transparency under REDIRECT. When two connections share a
// source port, NAT moves the second, and the kernel would go on handing its
// packets to the first if that socket were transparent.
func (in *Interceptor) settleListener() {
	if raw, err := in.listener.SyscallConn(); err == nil && in.config.Method == Redirect {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_TRANSPARENT, 0) })
	}
}

var errNoLease = errors.New("the lease cannot be set up")

func (in *Interceptor) warnOfFallbacks(noTProxy, noLease error) {
	log := in.config.Log
	if noTProxy != nil {
		log.Warn("TPROXY does not work here, so using REDIRECT: neighbors see every client at the gateway's address, and may refuse the second", "error", oneLine(noTProxy))
	}
	if noLease != nil {
		log.Warn("the kernel lacks ipset, so this gateway cannot fail open: if it is killed, its ports are cut off until 'gwproxy rules remove' runs, as the service does on stop", "error", oneLine(noLease))
	}
}

func (in *Interceptor) install() error {
	method := in.config.Method
	switch ip := in.addr.Addr(); {
	case method == TProxy && in.transparent != nil:
		return fmt.Errorf("cannot use tproxy: making the listener transparent: %w", in.transparent)
	case method == Redirect && ip.IsLoopback():
		return fmt.Errorf("cannot redirect to %v: listen on all addresses, or on an inside one", ip)
	case !ip.IsUnspecified() && in.firewalls[!ip.Is6()] != nil:
		return fmt.Errorf("a listener on %v cannot take the other IP version in --inside: listen on all addresses", ip)
	}
	if broken := validMarkFindings(); method == TProxy && in.firewalls[false] != nil && len(broken) > 0 {
		return fmt.Errorf("cannot use tproxy: %s: %s", broken[0].Problem, broken[0].Remedy)
	}
	in.plans = plans(in.config, in.addr)
	_, err := in.reconcile(true)
	if err == nil {
		if err = in.Renew(); err != nil {
			err = fmt.Errorf("%w: %w", errNoLease, err)
		}
	}
	if err != nil {
		in.plans = nil
		return errors.Join(fmt.Errorf("cannot install the %s rules: %w", method, err), in.undo())
	}
	return nil
}

// reconcile puts back whatever of the plans is missing or changed, the hijack last.
func (in *Interceptor) reconcile(rewrite bool) (changed bool, err error) {
	for _, p := range in.plans {
		f := in.firewalls[p.ipv6]
		if p.Lease && !hasLease(p.ipv6) {
			if changed, err = true, createLease(p.ipv6); err != nil {
				return changed, fmt.Errorf("%w: %w", errNoLease, err)
			}
		}
		if hasRule, hasRoute := hasDivertRoute(p.ipv6); p.Method == TProxy && (!hasRule || !hasRoute) {
			if changed, err = true, addDivertRoute(p.ipv6); err != nil {
				return changed, err
			}
		}
		for _, c := range p.chains() {
			if c.chain == hijackChain && p.Ports.ranges == nil || !rewrite && f.intact(c.hook) {
				continue
			}
			if changed, err = true, f.write(c); err != nil {
				if strings.Contains(err.Error(), "--match-set") {
					err = fmt.Errorf("%w: %w", errNoLease, err)
				}
				return changed, err
			}
		}
	}
	return changed, nil
}

// Repair puts back what another program has flushed or changed, and reports
// whether there was any such thing. Call it every few seconds.
func (in *Interceptor) Repair() (repaired bool, err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	repaired, err = in.reconcile(false)
	return repaired, oneLine(err)
}

// SetPorts changes which new connections are hijacked. Running ones go on. If it
// fails, the old ports stay, and Repair restores their rules.
func (in *Interceptor) SetPorts(ports Ports) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	old := slices.Clone(in.plans)
	for i := range in.plans {
		in.plans[i].Ports, in.plans[i].carried = ports, in.plans[i].carried.union(ports)
	}
	_, err := in.reconcile(true)
	if err != nil {
		in.plans = old
		for _, f := range in.firewalls {
			clear(f.written)
		}
	}
	return oneLine(err)
}

// StopHijacking lets new connections route as usual. Running ones go on.
func (in *Interceptor) StopHijacking() (err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for i, p := range in.plans {
		in.plans[i].Ports = Ports{}
		_, failure := in.firewalls[p.ipv6].remove(tproxyHook, redirectHook)
		err = errors.Join(err, failure)
	}
	return oneLine(err)
}

func (in *Interceptor) undo() error {
	_, err := removeFrom(slices.Collect(maps.Values(in.firewalls)))
	return err
}

// Remove takes out every rule, route and set of ours, from both back ends and both
// IP versions. It returns the programs whose tables held some.
func Remove() (from []string, err error) {
	all, err := inspectable()
	if err != nil {
		return nil, err
	}
	return removeFrom(all)
}

func inspectable() ([]*firewall, error) {
	if err := needPrivilege(); err != nil {
		return nil, err
	}
	if all := allFirewalls(); len(all) > 0 {
		return all, nil
	}
	_, err := openFirewall(HostBackend, false)
	return nil, cmp.Or(err, errors.New("iptables does not work"))
}

func removeFrom(firewalls []*firewall) (from []string, err error) {
	for _, f := range firewalls {
		found, failure := f.remove(allHooks...)
		// A back end that this kernel lacks cannot hold a rule.
		if found || f.program == HostBackend.program(false) || len(f.written) > 0 {
			err = errors.Join(err, failure)
		}
		if found {
			from = append(from, f.backend.program(f.ipv6))
		}
	}
	for _, ipv6 := range []bool{false, true} {
		err = errors.Join(err, removeDivertRoute(ipv6), destroyLease(ipv6))
	}
	return from, oneLine(err)
}

// Installed returns our chains as they are now, as iptables commands.
func Installed() (commands []string, err error) {
	all, err := inspectable()
	for _, f := range all {
		for _, table := range []string{"filter", "mangle", "nat"} {
			rules, _ := f.list(table)
			for _, h := range allHooks {
				if h.table != table || !slices.Contains(rules, "-N "+h.chain) {
					continue
				}
				if hooked, _ := f.ipt.Exists(table, h.builtin, "-j", h.chain); hooked {
					rules = append(rules, fmt.Sprintf("-I %s 1 -j %s", h.builtin, h.chain))
				}
			}
			for _, rule := range rules {
				commands = append(commands, fmt.Sprintf("%s -t %s %s", f.backend.program(f.ipv6), table, rule))
			}
		}
	}
	return commands, err
}
