package intercept

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	detourTime = 10 * time.Minute
	// detoursKept bounds the rules that each SYN is tried against. The oldest gives way.
	detoursKept = 256
	// detoursWaiting bounds the failed dials whose clients wait for a rule to be added.
	detoursWaiting = 32
)

// A detour is a rule that lets one client's connections to one server by.
type detour struct {
	client netip.Addr
	server netip.AddrPort
	until  time.Time
}

func (d detour) rule() []string {
	return strings.Fields(fmt.Sprintf("-s %v -d %v -p tcp --dport %d -j RETURN", d.client, d.server.Addr(), d.server.Port()))
}

// isDetour tells one in a listing. No other rule of the hijack chain names a single port.
func isDetour(listed string) bool {
	return strings.HasPrefix(listed, "-A "+hijackChain) && strings.Contains(listed, " --dport ")
}

// detour returns once the rule is there, since the client may try again at once.
func (in *Interceptor) detour(f Flow) {
	rules, ok := in.diverter.(*ruleSet)
	defer in.detouring.Add(-1)
	if in.detouring.Add(1) > detoursWaiting || !ok {
		return
	}
	if err := in.change(func(diverter) error {
		return rules.addDetour(detour{f.Client.Addr(), f.Server, time.Now().Add(detourTime)})
	}); err != nil {
		in.config.Log.Debug("cannot let a failed destination by", "error", err)
	}
}

func (r *ruleSet) addDetour(d detour) error {
	f := r.firewalls[d.client.Is6()]
	if f == nil || r.stopped || slices.ContainsFunc(r.detours, func(old detour) bool { return old.client == d.client && old.server == d.server }) {
		return nil
	}
	if len(r.detours) == detoursKept {
		r.endOldestDetour()
	}
	h := r.plans[0].hijackHook()
	err := f.ipt.Insert(h.table, h.chain, firstSYNRule, d.rule()...)
	if err == nil {
		r.detours = append(r.detours, d)
	}
	return err
}

func (r *ruleSet) endDetours(now time.Time) {
	for len(r.detours) > 0 && now.After(r.detours[0].until) {
		r.endOldestDetour()
	}
}

func (r *ruleSet) endOldestDetour() {
	d, h := r.detours[0], r.plans[0].hijackHook()
	f := r.firewalls[d.client.Is6()]
	if r.detours = r.detours[1:]; f.ipt.Delete(h.table, h.chain, d.rule()...) != nil {
		clear(f.written) // so that the next repair writes the chain afresh
	}
}

func (r *ruleSet) forgetDetours(ipv6 bool) {
	r.detours = slices.DeleteFunc(r.detours, func(d detour) bool { return d.client.Is6() == ipv6 })
}
