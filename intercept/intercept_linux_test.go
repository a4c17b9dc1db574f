package intercept

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// install runs a method on a gateway, as a program that has only a listener would.
func install(t *testing.T, n kit.Network, method Method) (in *Interceptor) {
	n.Gateway.Do(func() {
		in = kit.Must(Listen(Config{Method: method, Inside: []netip.Prefix{netip.MustParsePrefix("10.10.0.0/24")}, Ports: kit.Must(ParsePorts("6346")), Listen: ":9347"}))
		kit.Check(t, in.Install())
	})
	t.Cleanup(func() { n.Gateway.Do(func() { kit.Check(t, in.Close()) }) })
	return in
}

func TestAutoFeedsTheListenerOfAProgramThatTakesNoOffers(t *testing.T) {
	n := kit.NewNetwork(t)
	in := install(t, n, Auto)
	n.Inside.Dial(t, kit.OutsideIP+":6346")
	client := kit.Accept(t, in.Listener())
	n.Gateway.Do(func() {
		if flow, err := in.Flow(client); err != nil || flow.Server.String() != kit.OutsideIP+":6346" || in.Method() != TProxy {
			t.Errorf("got %v, %v under %s", flow, err, in.Method())
		}
	})
}

func TestDetoursAreBoundedAndEnd(t *testing.T) {
	n := kit.NewNetwork(t)
	in := install(t, n, TProxy)
	before, now := n.Gateway.Rules(), time.Now()
	change := func(step func(*ruleSet) error) {
		n.Gateway.Do(func() { kit.Check(t, in.change(func(d diverter) error { return step(d.(*ruleSet)) })) })
	}
	for port := range uint16(detoursKept + 2) {
		change(func(r *ruleSet) error {
			return r.addDetour(detour{netip.MustParseAddr(kit.InsideIP), netip.AddrPortFrom(netip.MustParseAddr(kit.OutsideIP), 1000+port), now})
		})
	}
	if rules := n.Gateway.Rules(); strings.Count(rules, "-d "+kit.OutsideIP) != detoursKept || strings.Contains(rules, "--dport 1001 ") {
		t.Errorf("got:\n%s", rules)
	}
	change(func(r *ruleSet) error { r.endDetours(now.Add(time.Second)); return nil })
	if got := n.Gateway.Rules(); got != before {
		t.Errorf("got:\n%s", got)
	}
}

func TestMissingSYNsPauseHijackingForLongerEachTime(t *testing.T) {
	var a arrivals
	now, p := time.Now(), plan{Config: Config{Method: Redirect}}
	expect := func(after time.Duration, recent synCount, wantPaused, wantProblem bool) {
		t.Helper()
		now = now.Add(after)
		a.judge(p, recent, now)
		if paused, problem := a.verdict(now); paused != wantPaused || (problem != nil) != wantProblem {
			t.Fatalf("after %+v: paused %v, %v", recent, paused, problem)
		}
	}
	kit.NewHost(t).Do(func() {
		expect(0, synCount{1, 0}, false, false)
		expect(0, synCount{100, 90}, false, false)
		expect(0, synCount{2, 0}, true, true)
		expect(firstPause+1, synCount{}, false, true) // on trial
		expect(time.Second, synCount{3, 0}, true, true)
		expect(firstPause+1, synCount{}, true, true)
		expect(firstPause, synCount{1, 1}, false, false)
	})
}

func TestInsideInterfacesAreThoseWithTheNarrowestRoutes(t *testing.T) {
	h := kit.NewHost(t)
	h.Sh(`for l in lan guest wan vpn policy; do ip link add $l up type veth peer name $l.peer; ip link set $l.peer up; done
		ip route add 10.10.0.0/24 dev lan; ip route add 10.10.0.7/32 dev guest; ip route add 10.0.0.0/8 dev wan
		ip route add default dev wan; ip route add 0.0.0.0/1 dev vpn; ip route add 128.0.0.0/1 dev vpn
		ip route add 172.16.0.0/24 dev policy table 9; ip route add blackhole 192.168.0.0/16; ip route add fd00::/64 dev guest`)
	for inside, want := range map[string][]string{
		"10.10.0.0/24": {"lan", "guest"}, "10.10.0.0/25": {"lan", "guest"}, "10.10.0.2/32": {"lan"}, "10.20.0.0/24": nil, "10.0.0.0/8": {"lan", "guest", "wan"},
		"172.16.0.0/12": {"policy"}, "192.168.1.0/24": nil, "fd00::/48": {"guest"},
	} {
		h.Do(func() {
			if got := kit.Must(findSides(Config{Inside: []netip.Prefix{netip.MustParsePrefix(inside)}})).names(); !slices.Equal(got, want) {
				t.Errorf("%s: got %q", inside, got)
			}
		})
	}
}

func TestAnyPortNeedsInline(t *testing.T) {
	if _, err := Listen(Config{Method: Auto, Ports: kit.Must(ParsePorts("any"))}); !errors.Is(err, errAnyPort) {
		t.Errorf("got %v", err)
	}
}

func TestStreakOfUntakenConnectionsIsAFault(t *testing.T) {
	var s streak
	now := time.Now()
	outcomes := map[string]uint64{}
	expect := func(outcome string, more uint64, want string) {
		t.Helper()
		outcomes[outcome] += more
		err := s.update(outcomes, now)
		if want == "" && err != nil || want != "" && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Fatalf("after %v: got %v, want %q", outcomes, err, want)
		}
	}
	expect("other_port", 100, "")
	expect("unsure", 3, "")
	expect("taken", 1, "")
	expect("unsure", 3, "")
	expect("late", 2, "the last 5 Gnutella connections crossed untaken, most because their TCP handshakes")
	expect("uncacheable", 1, "")
	expect("failed", 9, "sockets could not be made")
	now = now.Add(streakTime + time.Second)
	expect("failed", 0, "")
}
