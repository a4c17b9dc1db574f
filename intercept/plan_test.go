package intercept

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func prefixes(list string) []netip.Prefix {
	var all []netip.Prefix
	for _, text := range strings.Fields(list) {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

// basicPlan returns the IPv4 plan of a gateway with one inside network on lan.
func basicPlan(method Method) plan {
	c := Config{Method: method, Inside: prefixes("10.10.0.0/24"), Ports: kit.Must(ParsePorts("6346"))}
	p := plans(c, netip.MustParseAddrPort("[::]:9347"))[0]
	p.entrances = []string{"lan"}
	return p
}

// listing prints each chain of a plan as "table BUILTIN -> CHAIN", followed by its rules.
func listing(p plan) string {
	var text strings.Builder
	for _, c := range p.chains() {
		fmt.Fprintf(&text, "%s %s -> %s\n", c.table, c.builtin, c.chain)
		for _, rule := range c.rules {
			fmt.Fprintf(&text, "  %s\n", strings.Join(rule, " "))
		}
	}
	return text.String()
}

func TestTProxyPlan(t *testing.T) {
	const want = `filter INPUT -> GWPROXY-CARRY
  -m mark --mark 0x20006346 -j ACCEPT
mangle PREROUTING -> GWPROXY-CARRY
  -p tcp ! --syn -m multiport --ports 6346 -m socket --transparent -j MARK --set-xmark 0x20006346
  -p icmp -m socket --transparent -j MARK --set-xmark 0x20006346
  -m mark --mark 0x20006346 -j ACCEPT
mangle PREROUTING -> GWPROXY-HIJACK
  ! -p tcp -j RETURN
  -p tcp ! --syn -j RETURN
  -i lo -j RETURN
  -m addrtype --dst-type LOCAL -j RETURN
  -s 10.10.0.0/24 -d 10.10.0.0/24 -j RETURN
  -i lan -s 10.10.0.0/24 -p tcp -m multiport --dports 6346 -j TPROXY --on-port 9347 --tproxy-mark 0x20006346
`
	if got := listing(basicPlan(TProxy)); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestRedirectPlanWithALease(t *testing.T) {
	want := fmt.Sprintf(`filter INPUT -> GWPROXY-CARRY
  -p tcp --dport 9347 -m conntrack --ctstate DNAT -j ACCEPT
mangle POSTROUTING -> GWPROXY-LEASE
  -o lo -p udp --dport 4 -m owner --uid-owner %[1]d -m recent --set --name gwproxy-lease --mask 0.0.0.0 -j DROP
  -o lo -p udp --dport 6 -m owner --uid-owner %[1]d -m recent --remove --name gwproxy-lease --mask 0.0.0.0 -j DROP
  ! -o lo -p tcp --tcp-flags SYN,ACK SYN,ACK -m multiport --sports 9347 -m owner --socket-exists -j RETURN
nat PREROUTING -> GWPROXY-HIJACK
  ! -p tcp -j RETURN
  -p tcp ! --syn -j RETURN
  -i lo -j RETURN
  -m addrtype --dst-type LOCAL -j RETURN
  -m recent ! --rcheck --seconds 3 --name gwproxy-lease --mask 0.0.0.0 -j RETURN
  -s 10.10.0.0/24 -d 10.10.0.0/24 -j RETURN
  -i lan -s 10.10.0.0/24 -p tcp -m multiport --dports 6346 -j REDIRECT --to-ports 9347
`, os.Geteuid())
	p := basicPlan(Redirect)
	p.Lease = true
	if got := listing(p); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestPlanFollowsEachSetting(t *testing.T) {
	for name, c := range map[string]struct {
		change     func(*plan)
		has, lacks string
	}{
		"inbound only": {
			change: func(p *plan) { p.Hijack = In },
			has:    "\n  -d 10.10.0.0/24 -p tcp -m multiport --dports 6346 -j TPROXY",
			lacks:  "-i lan",
		},
		"both ways": {
			change: func(p *plan) { p.Hijack = BothWays },
			has:    "--tproxy-mark 0x20006346\n  -d 10.10.0.0/24 -p tcp",
		},
		"exempt networks come before the target": {
			change: func(p *plan) { p.Exempt = prefixes("192.0.2.0/24 10.10.0.9/32") },
			has:    "-s 192.0.2.0/24,10.10.0.9/32 -j RETURN\n  -d 192.0.2.0/24,10.10.0.9/32 -j RETURN\n  -s 10.10.0.0/24",
		},
		"old ports are carried but not hijacked": {
			change: func(p *plan) { p.carried = kit.Must(ParsePorts("6346,7000")) },
			has:    "--ports 6346,7000 -m socket",
			lacks:  "--dports 6346,7000",
		},
		"no inside interface": {
			change: func(p *plan) { p.entrances = nil },
			lacks:  "TPROXY",
		},
		"a listener on one address": {
			change: func(p *plan) { p.listen = netip.MustParseAddrPort("10.10.0.1:9000") },
			has:    "--on-port 9000 --tproxy-mark 0x20006346 --on-ip 10.10.0.1",
		},
		"redirect to one address": {
			change: func(p *plan) {
				p.Method = Redirect
				p.listen = netip.MustParseAddrPort("10.10.0.1:9000")
			},
			has:   "-j DNAT --to-destination 10.10.0.1:9000",
			lacks: "REDIRECT",
		},
		"a later slot has chains of its own": {
			change: func(p *plan) { p.slot = 3 },
			has:    "-> GWPROXY-HIJACK-3\n",
			lacks:  "GWPROXY-CARRY\n",
		},
	} {
		p := basicPlan(TProxy)
		c.change(&p)
		got := listing(p)
		if !strings.Contains(got, c.has) {
			t.Errorf("%s: no %q in:\n%s", name, c.has, got)
		}
		if c.lacks != "" && strings.Contains(got, c.lacks) {
			t.Errorf("%s: %q is in:\n%s", name, c.lacks, got)
		}
	}
}

func TestEachIPVersionHasAPlanWithItsOwnNetworks(t *testing.T) {
	c := Config{Method: TProxy, Lease: true, Inside: prefixes("fd00::/64 10.0.0.0/8"), Exempt: prefixes("fd00::9/128")}
	all := plans(c, netip.AddrPort{})
	if len(all) != 2 {
		t.Fatalf("got %d plans", len(all))
	}
	v4, v6 := all[0], all[1]
	if v4.ipv6 || !slices.Equal(v4.Inside, prefixes("10.0.0.0/8")) || len(v4.Exempt) != 0 {
		t.Errorf("IPv4: %+v", v4)
	}
	for _, want := range []string{"-p ipv6-icmp", "--name gwproxy-lease6 --mask ::", "-s fd00::9/128 -j RETURN"} {
		if got := listing(v6); !strings.Contains(got, want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}

	c.Inside = prefixes("10.0.0.0/8")
	if got := plans(c, netip.AddrPort{}); len(got) != 1 {
		t.Errorf("got %d plans for IPv4 alone", len(got))
	}
}
