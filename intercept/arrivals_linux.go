package intercept

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"
)

// After SYNs have gone missing, hijacking is tried again at growing intervals. Each try
// can hold a client up for some seconds.
const firstPause, longestPause = 15 * time.Second, 10 * time.Minute

// arrivals notices when hijacked SYNs do not reach the listener, by comparing the
// counters of the rules that take them and of those that see it answer.
type arrivals struct {
	last map[bool]synCount // by whether for IPv6

	mu       sync.Mutex
	problem  error // until a SYN has been answered again, or the suspects change
	failing  plan
	suspects string
	pause    time.Duration
	until    time.Time
}

type synCount struct{ hijacked, answered int }

var packetCounter = regexp.MustCompile(` -c (\d+) `)

// packets sums the counters of a chain's rules that hold some text.
func (f *firewall) packets(h hook, having string) (sum int, ok bool) {
	rules, err := f.ipt.ListWithCounters(h.table, h.chain)
	for _, rule := range rules {
		if counter := packetCounter.FindStringSubmatch(rule); counter != nil && strings.Contains(rule, having) {
			n, _ := strconv.Atoi(counter[1])
			sum += n
		}
	}
	return sum, err == nil
}

// forget is for when the counters start again.
func (a *arrivals) forget() { a.last = nil }

func (a *arrivals) check(plans []plan, firewalls map[bool]*firewall, now time.Time) {
	counts := map[bool]synCount{}
	defer func() { a.last = counts }()
	for _, p := range plans {
		f := firewalls[p.ipv6]
		p.Backend = f.backend
		// The answers are read on both sides of the SYNs, so that none falls between.
		before, ok1 := f.packets(leaseHook.in(p.slot), "--sports")
		hijacked, ok2 := f.packets(p.hijackHook(), "--dports")
		last := a.last[p.ipv6]
		after, ok3 := before, true
		if hijacked > last.hijacked {
			after, ok3 = f.packets(leaseHook.in(p.slot), "--sports")
		}
		if !ok1 || !ok2 || !ok3 || after < last.answered {
			counts[p.ipv6] = synCount{max(hijacked, last.hijacked), 0}
			continue
		}
		counts[p.ipv6] = synCount{hijacked, before}
		a.judge(p, synCount{hijacked - last.hijacked, after - last.answered}, now)
	}
}

// judge takes the SYNs since the last check. A client that hangs repeats its SYN, and
// one that is lost alone proves nothing.
func (a *arrivals) judge(p plan, recent synCount, now time.Time) {
	missing := recent.hijacked - recent.answered
	failing := missing >= 2 && missing > recent.answered
	// Only this goroutine writes these, so it reads them without the lock.
	wasFailing := a.problem != nil && a.failing.ipv6 == p.ipv6
	if !failing && !wasFailing {
		return
	}
	suspects := synSuspects(p)

	a.mu.Lock()
	defer a.mu.Unlock()
	switch {
	case failing && now.After(a.until):
		a.problem = fmt.Errorf("hijacked %s SYNs do not reach the listener, so connections cross directly; likely cause: %s", p.pick("IPv4", "IPv6"), suspects)
		a.failing, a.suspects, a.pause = p, suspects, min(max(2*a.pause, firstPause), longestPause)
		a.until = now.Add(a.pause)
	case !failing && (suspects != a.suspects || recent.answered > 0 && now.After(a.until)):
		a.problem, a.pause, a.until = nil, 0, time.Time{}
	}
}

func (a *arrivals) verdict(now time.Time) (paused bool, problem error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	return now.Before(a.until), a.problem
}

// synSuspects names what on this host can lose a hijacked SYN, the likeliest first.
func synSuspects(p plan) string {
	var found []Finding
	if p.Method == TProxy {
		if !p.ipv6 {
			found = validMarkFindings()
		}
		found = append(found, rulesAheadFindings(p)...)
	}
	found = append(found, blockFindings(p, hostChains(p.Backend), prerouting, input, output, postrouting)...)
	if p.Method == TProxy {
		found = append(found, bridgeFindings(p)...)
	}
	if len(found) == 0 {
		return "a firewall or routing rule between PREROUTING and the listener (run 'gwproxy check', or use --intercept inline)"
	}
	const named = 3
	var causes []string
	for _, f := range found[:min(len(found), named)] {
		causes = append(causes, fmt.Sprintf("%s (%s)", f.Problem, f.Remedy))
	}
	return strings.Join(causes, "; or ")
}
