package intercept

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/gwproxy/gwproxy/intercept/internal/inline"
	"github.com/gwproxy/gwproxy/intercept/internal/slot"
	"github.com/gwproxy/gwproxy/internal/base/fault"
)

// Install starts to intercept, in place of whatever an earlier run left. If it fails,
// nothing stays.
func (in *Interceptor) Install() (err error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.config.Method == None {
		return nil
	}
	if !in.config.Successor {
		if err := in.takeLead(); err != nil {
			return err
		}
	}
	if in.slot, in.place, err = slot.Take(); err != nil {
		return err
	}
	// Subscribed first, so that no change falls between the look and the watch.
	if in.watcher, err = newWatcher(); err != nil {
		return err
	}
	s, err := in.currentSides()
	if err != nil {
		return err
	}
	in.reportLeftovers(removeRules(firewallsWithOurRules(), in.abandoned()))
	if err := in.choose(s); err != nil {
		return err
	}
	if in.sides.Store(s); !in.config.Successor {
		go in.watcher.run(in.followInterfaces)
	}
	return nil
}

// abandoned are the slots in which all that is installed is an earlier run's.
func (in *Interceptor) abandoned() slot.Set { return slot.Place.Held().Others().With(in.slot) }

func (in *Interceptor) reportLeftovers(places []string, err error) {
	for _, place := range places {
		in.config.Log.Warn("removed the rules that an earlier run left", "from", place)
	}
	if err != nil {
		in.config.Log.Warn("cannot remove an earlier run's rules", "error", oneLine(err))
	}
}

// choose installs the first method that works, of those that the configuration allows.
func (in *Interceptor) choose(s *sides) error {
	if !in.config.triesInline() {
		return in.chooseRules(s)
	}
	tap, noInline := installInline(in.config, in.slot, s, func() { go in.followInterfaces() })
	if noInline == nil {
		in.diverter, in.config.Method = tap, Inline
		return nil
	}
	if !in.config.mayFallBack(noInline) {
		return fmt.Errorf("cannot intercept inline: %w", oneLine(noInline))
	}
	err := in.listen()
	if err == nil {
		err = in.chooseRules(s)
	}
	if err != nil {
		return fmt.Errorf("%w (inline cannot be used either: %w)", err, oneLine(noInline))
	}
	in.config.Log.Warn("cannot intercept inline, so using firewall rules, past which FORWARD rules and port forwards do not apply",
		"intercept", string(in.config.Method), "error", oneLine(noInline))
	return nil
}

// mayFallBack reports whether a method that bypasses the firewall may stand in for [Inline]. That
// is only for a host that lacks something, and not for a mistake or a passing shortage.
func (c Config) mayFallBack(noInline error) bool {
	shortage := errors.Is(noInline, unix.EMFILE) || errors.Is(noInline, unix.ENFILE) || errors.Is(noInline, unix.ENOMEM)
	return !c.onlyInline() && !fault.IsConfig(noInline) && !shortage
}

// removeInlineLeftovers takes out the programs of a run that has died. If they still keep the ends
// of its links apart, they stay until reap finds that those have had time to be reset.
func (in *Interceptor) removeInlineLeftovers() {
	abandoned := in.abandoned()
	if !inline.HasOrphans(abandoned) {
		in.reportLeftovers(removeInline(abandoned, func(time.Duration) {}))
		return
	}
	in.noteOthers(abandoned)
	in.lastSeen[in.slot] = time.Now()
}

func (in *Interceptor) chooseRules(s *sides) (err error) {
	in.removeInlineLeftovers()
	wanted := in.config
	methods, leases := []Method{wanted.Method}, slices.Compact([]bool{wanted.Lease, false})
	if wanted.Method == Auto {
		methods = []Method{TProxy, Redirect}
	}
	var noTProxy error
	for _, method := range methods {
		if refusal := refusalToBypass(wanted, method); refusal != nil {
			return refusal
		}
		var noLease error
		for _, lease := range leases {
			in.config.Method, in.config.Lease = method, lease
			if err = in.installRules(s); err == nil {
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

func (in *Interceptor) installRules(s *sides) error {
	method := in.config.Method
	switch ip := in.addr.Addr(); {
	case method == TProxy && in.transparent != nil:
		return fmt.Errorf("cannot use tproxy: making the listener transparent: %w", in.transparent)
	case method == Redirect && ip.IsLoopback():
		return fault.Config(fmt.Sprint("cannot redirect to ", ip), "listen on all addresses, or on an inside one")
	case !ip.IsUnspecified() && in.firewalls[!ip.Is6()] != nil:
		return fault.Config(fmt.Sprintf("a listener on %v cannot take the other IP version in --inside", ip), "listen on all addresses")
	}
	if broken := validMarkFindings(); method == TProxy && in.firewalls[false] != nil && len(broken) > 0 {
		return fault.New("cannot use tproxy: "+broken[0].Problem, broken[0].Remedy)
	}
	rules, err := newRuleSet(in.config, in.slot, in.addr, in.firewalls, s)
	if err == nil {
		in.diverter = rules
	}
	return err
}

// settleListener undoes transparency under REDIRECT. When two connections share a
// source port, NAT moves the second, and the kernel would go on handing its
// packets to the first if that socket were transparent.
func (in *Interceptor) settleListener() {
	if in.listener != nil {
		_ = in.makeTransparent(in.config.Method != Redirect) // if it can be at all
	}
}

func (in *Interceptor) warnOfFallbacks(noTProxy, noLease error) {
	log := in.config.Log
	if noTProxy != nil {
		log.Warn("TPROXY does not work here, so using REDIRECT: neighbors see every client at the gateway's address, and may refuse the second", "error", oneLine(noTProxy))
	}
	if noLease != nil {
		log.Warn("there is no lease, so this gateway cannot fail open: if it is killed, its ports are cut off until 'gwproxy rules remove' runs, as the service does on stop", "remedy", leaseRemedy, "error", oneLine(noLease))
	}
}

// Remove takes out every rule, route and filter of ours, from both back ends and both
// IP versions, and returns the places that held some. It leaves the filters of a
// gateway that is running [Inline], without which its links would be corrupted.
func Remove() (from []string, err error) { return RemoveWithNotice(func(time.Duration) {}) }

// RemoveWithNotice is [Remove] for a program with a user. If an [Inline] gateway has died with
// links, its filters stay for a few seconds to reset their ends, and waiting is told how long.
func RemoveWithNotice(waiting func(time.Duration)) (from []string, err error) {
	if err := needPrivilege(); err != nil {
		return nil, err
	}
	from, err = removeRules(firewallsWithOurRules(), slot.Every())
	if !Running() {
		hooked, failure := removeInline(slot.Place.Held().Others(), waiting)
		from, err = append(from, hooked...), errors.Join(err, failure)
	}
	return from, oneLine(err)
}

func removeInline(slots slot.Set, waiting func(time.Duration)) (places []string, err error) {
	places, err = inline.Remove(slots, waiting)
	for i, name := range places {
		places[i] = "tc on " + name
	}
	return places, err
}

// Installed returns what is installed now: our chains as iptables commands, and our
// tc filters as comments.
func Installed() (commands []string, err error) {
	if err := needPrivilege(); err != nil {
		return nil, err
	}
	filters, err := inline.Installed()
	return append(comment(filters...), installedRules()...), err
}

func comment(lines ...string) (comments []string) {
	for _, line := range lines {
		comments = append(comments, "# "+line)
	}
	return comments
}
