package intercept

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// A ruleSet is the diverter of [TProxy] and [Redirect].
type ruleSet struct {
	config    Config
	firewalls map[bool]*firewall // by whether for IPv6
	plans     []plan             // what is to be in place
	lease     lease
	arrivals  arrivals
	detours   []detour // the oldest first
}

// newRuleSet adds the rules. If it fails, none stay.
func newRuleSet(c Config, listen netip.AddrPort, firewalls map[bool]*firewall, s *sides) (*ruleSet, error) {
	r := &ruleSet{config: c, firewalls: firewalls, plans: plans(c, listen)}
	for i := range r.plans {
		r.plans[i].entrances = s.entrances(c)
	}
	_, err := r.reconcile(true)
	if err == nil && c.Lease {
		if err = r.lease.open(r.plans); err != nil {
			err = fmt.Errorf("%w: %w", errNoLease, err)
		}
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot install the %s rules: %w", c.Method, err), r.close())
	}
	return r, nil
}

// reconcile puts back whatever of the plans is missing or changed, the hijack last.
func (r *ruleSet) reconcile(rewrite bool) (changed bool, err error) {
	for _, p := range r.plans {
		f := r.firewalls[p.ipv6]
		if hasRule, hasRoute := hasDivertRoute(p.ipv6); p.Method == TProxy && (!hasRule || !hasRoute) {
			if changed, err = true, addDivertRoute(p.ipv6); err != nil {
				return changed, err
			}
		}
		for _, c := range p.chains() {
			if c.chain == hijackChain && p.Ports.ranges == nil || !rewrite && f.intact(c.hook) {
				continue
			}
			if r.arrivals.forget(); c.chain == hijackChain {
				r.forgetDetours(p.ipv6)
			}
			if changed, err = true, f.write(c); err != nil {
				if c.chain == leaseChain && strings.Contains(err.Error(), "-m owner") {
					err = fmt.Errorf("%w: %w", errNoLease, err)
				}
				return changed, err
			}
		}
	}
	return changed, nil
}

func (r *ruleSet) renew() error {
	paused, problem := r.arrivals.verdict(time.Now())
	if paused {
		return errors.Join(problem, r.release())
	}
	return errors.Join(problem, r.lease.renew())
}

func (r *ruleSet) release() error { return r.lease.release() }

func (r *ruleSet) follow(s *sides) (bool, error) {
	entrances := s.entrances(r.config)
	if len(r.plans) == 0 || slices.Equal(entrances, r.plans[0].entrances) {
		return false, nil
	}
	return false, r.replan(func(p *plan) { p.entrances = entrances })
}

func (r *ruleSet) repair(s *sides) (repaired bool, err error) {
	if _, err := r.follow(s); err != nil {
		return false, err
	}
	r.endDetours(time.Now())
	if repaired, err = r.reconcile(false); err == nil && r.config.Lease {
		r.arrivals.check(r.plans, r.firewalls, time.Now())
	}
	return repaired, err
}

// replan changes the rules. If it fails, the old plans stay, and repair restores their rules.
func (r *ruleSet) replan(change func(*plan)) error {
	old := slices.Clone(r.plans)
	for i := range r.plans {
		change(&r.plans[i])
	}
	_, err := r.reconcile(true)
	if err != nil {
		r.plans = old
		for _, f := range r.firewalls {
			clear(f.written)
		}
	}
	return err
}

func (r *ruleSet) setPorts(ports Ports) error {
	return r.replan(func(p *plan) { p.Ports, p.carried = ports, p.carried.union(ports) })
}

func (r *ruleSet) setExempt(exempt []netip.Prefix) error {
	return r.replan(func(p *plan) { p.Exempt = ofVersion(exempt, p.ipv6) })
}

func (r *ruleSet) stopHijacking() (err error) {
	for i, p := range r.plans {
		r.plans[i].Ports = Ports{}
		r.forgetDetours(p.ipv6)
		_, failure := r.firewalls[p.ipv6].remove(tproxyHook, redirectHook)
		err = errors.Join(err, failure)
	}
	return err
}

func (r *ruleSet) close() error {
	r.lease.close()
	_, err := removeRules(slices.Collect(maps.Values(r.firewalls)))
	return err
}

// removeRules returns the programs whose tables held some.
func removeRules(firewalls []*firewall) (from []string, err error) {
	traces := map[bool]bool{false: hasTraces(false), true: hasTraces(true)}
	for _, f := range firewalls {
		f.presumed = f.presumed || traces[f.ipv6]
		found, failure := f.remove(allHooks...)
		// A back end that this kernel lacks cannot hold a rule.
		if found || f.program == HostBackend.program(false) || len(f.written) > 0 {
			err = errors.Join(err, failure)
		}
		if found {
			from, traces[f.ipv6] = append(from, f.backend.program(f.ipv6)), false
		}
	}
	for _, ipv6 := range []bool{false, true} {
		err = errors.Join(err, removeDivertRoute(ipv6), destroyLeaseSet(ipv6))
	}
	return from, oneLine(err)
}

// hasTraces reports whether some back end must hold rules of ours.
func hasTraces(ipv6 bool) bool {
	_, err := readLease(ipv6)
	_, hasRoute := hasDivertRoute(ipv6)
	return err == nil || hasRoute || hasLeaseSet(ipv6)
}

func installedRules() (commands []string) {
	for _, f := range allFirewalls() {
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
	return commands
}
