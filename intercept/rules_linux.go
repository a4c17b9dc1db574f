package intercept

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// A ruleSet is the diverter of [TProxy] and [Redirect].
type ruleSet struct {
	config    Config
	slot      slot.Slot
	route     io.Closer          // the claim to it, under TProxy
	stopped   bool               // the hijack chains are to be absent
	lingering bool               // but one may not be
	firewalls map[bool]*firewall // by whether for IPv6
	plans     []plan             // what is to be in place
	lease     lease
	arrivals  arrivals
	detours   []detour // the oldest first
}

// newRuleSet adds the rules. If it fails, none stay.
func newRuleSet(c Config, own slot.Slot, listen netip.AddrPort, firewalls map[bool]*firewall, s *sides) (*ruleSet, error) {
	r := &ruleSet{config: c, slot: own, firewalls: firewalls, plans: plans(c, listen)}
	for i := range r.plans {
		r.plans[i].slot, r.plans[i].entrances = own, s.entrances(c)
	}
	var err error
	if c.Method == TProxy {
		r.route, err = slot.Route.Hold(own)
	}
	if err == nil {
		_, err = r.reconcile(true)
	}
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
			if c.hook == p.hijackHook() && (r.stopped || p.Ports.ranges == nil) || !rewrite && f.intact(c.hook) {
				continue
			}
			if r.arrivals.forget(); c.hook == p.hijackHook() {
				r.forgetDetours(p.ipv6)
			}
			if changed, err = true, f.write(c); err != nil {
				if c.hook == leaseHook.in(r.slot) && strings.Contains(err.Error(), "-m owner") {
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

// begin has nothing to do. Two processes' rules get on together: the newer come first.
func (r *ruleSet) begin(*sides) error { return nil }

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
	if repaired, err = r.reconcile(false); err != nil {
		return repaired, err
	}
	if r.lingering {
		return repaired, r.stopHijacking()
	}
	if r.stopped {
		return repaired, nil
	}
	if r.config.Lease {
		r.arrivals.check(r.plans, r.firewalls, time.Now())
	}
	return repaired, r.removeStrays()
}

// removeStrays takes out the chains of slots that no process has, as a saved rule set brings
// them back. Our lease would make them hijack.
func (r *ruleSet) removeStrays() (err error) {
	for _, f := range r.firewalls {
		chains, _ := f.chains(admitHook.table) // every slot in use has one there
		var others slot.Set
		for s := range slot.Slot(slot.Count) {
			others[s] = s != r.slot && slices.Contains(chains, admitHook.in(s).chain)
		}
		err = errors.Join(err, whileVacant(others, func(vacant slot.Set) error {
			_, _, err := f.remove(hooksIn(vacant)...)
			return err
		}))
	}
	return err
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
	for _, p := range r.plans {
		r.forgetDetours(p.ipv6)
		_, _, failure := r.firewalls[p.ipv6].remove(p.hijackHook())
		err = errors.Join(err, failure)
	}
	r.stopped, r.lingering = true, err != nil
	return err
}

func (r *ruleSet) resumeHijacking() error {
	r.stopped, r.lingering = false, false
	_, err := r.reconcile(false)
	return err
}

func (r *ruleSet) close() error {
	if r.lease.close(); r.route != nil {
		r.route.Close()
	}
	_, err := removeRules(slices.Collect(maps.Values(r.firewalls)), r.slot.Set())
	return err
}

// removeRules takes out those of some slots, and returns the programs whose tables held some.
func removeRules(firewalls []*firewall, slots slot.Set) (from []string, err error) {
	traces := map[bool]bool{false: hasTraces(false), true: hasTraces(true)}
	for _, f := range firewalls {
		f.presumed = f.presumed || traces[f.ipv6]
		found, saw, failure := f.remove(hooksIn(slots)...)
		// A back end that this kernel lacks cannot hold a rule.
		if found || f.program == HostBackend.program(false) || len(f.written) > 0 {
			err = errors.Join(err, failure)
		}
		if traces[f.ipv6] = traces[f.ipv6] && !saw; found {
			from = append(from, f.backend.program(f.ipv6))
		}
	}
	routeInUse := slot.Route.Held() != slot.Set{}
	for _, ipv6 := range []bool{false, true} {
		if err = errors.Join(err, destroyLeaseSet(ipv6)); !routeInUse {
			err = errors.Join(err, removeDivertRoute(ipv6))
		}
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
	for _, f := range firewallsWithOurRules() {
		for _, table := range []string{"filter", "mangle", "nat"} {
			rules, _ := f.list(table)
			for _, h := range hooksIn(slot.Every()) {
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
