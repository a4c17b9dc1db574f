//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestSavedRulesLoadAtBootAndHijackNothing(t *testing.T) {
	eachFirewallMethod(t, func(t *testing.T, n kit.Network, method string) {
		for _, backend := range []string{"nft", "legacy"} {
			g, booted := hijack(t, n, "--intercept", method, "--iptables", backend), kit.NewNetwork(t)
			for _, program := range []string{"iptables-" + backend, "ip6tables-" + backend} {
				saved := n.Gateway.Sh(program + "-save")
				expectContains(t, saved, "GWPROXY-HIJACK")
				booted.Gateway.Sh(program + "-restore " + writeFile(t, filepath.Join(t.TempDir(), "rules"), saved))
			}
			g.stop()
			neighbor := listenOutside(t, booted, kit.OutsideIP)
			expectRouted(t, booted.Inside, neighbor)
			expectRouted(t, booted.Inside, listenOutside(t, booted, kit.OutsideIP6))
			hijack(t, booted, "--intercept", method)
			expectCaching(t, booted.Inside, neighbor)
		}
	})
}

func TestRulesSavedByNftLoadAtBoot(t *testing.T) {
	eachFirewallMethod(t, func(t *testing.T, n kit.Network, method string) {
		n.Gateway.Sh("nft 'add table ip own; add chain ip own out { type nat hook postrouting priority 100; }; add rule ip own out oifname wan masquerade'")
		g, booted := hijack(t, n, "--intercept", method), kit.NewHost(t)
		_, outside := expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
		expectSeenAs(t, outside, kit.GatewayWAN)
		booted.Sh("nft -f " + writeFile(t, filepath.Join(t.TempDir(), "nftables.conf"), n.Gateway.Sh("nft list ruleset")))
		expectContains(t, booted.Sh("nft list ruleset"), "masquerade")
		g.stop()
		expectContains(t, hijack(t, n, "--intercept", method, "--iptables", "nft").log(), "will not load")
	})
}

func TestWhatAnEarlierVersionLeftIsRemoved(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	before := n.Gateway.Rules()
	n.Gateway.Sh(`ipset create gwproxy-lease hash:net timeout 3; iptables -t mangle -N GWPROXY-HIJACK; iptables -t mangle -I PREROUTING -j GWPROXY-HIJACK
		iptables -t mangle -A GWPROXY-HIJACK -m set ! --match-set gwproxy-lease dst -j RETURN
		ip route add local default dev lo table 6346; ip rule add priority 634 fwmark 0x20000000/0x20000000 lookup 6346`)
	hijack(t, n).stop()
	expectRules(t, n.Gateway, before)
}

func TestAfterAFailedDialConnectsFailAsTheyWould(t *testing.T) {
	eachFirewallMethod(t, func(t *testing.T, n kit.Network, method string) {
		g := hijackWithPeriods(t, n, "repair=500ms", "--intercept", method, "--dial-timeout", "300ms", "--ports", "6346-6348")
		for _, ip := range []string{kit.OutsideIP, kit.OutsideIP6} {
			closed := net.JoinHostPort(ip, "6347")
			n.Inside.Do(func() { kit.ExpectRefusal(t, closed) })
			if _, err := n.Inside.Connect(&net.Dialer{Timeout: kit.Patience}, closed); !errors.Is(err, syscall.ECONNREFUSED) {
				t.Errorf("the second connect to %s gave %v", closed, err)
			}
		}
		filtered := n.Outside.Listen(t, kit.OutsideIP+":6348")
		n.Outside.Sh("iptables -A INPUT -p tcp --dport 6348 -j DROP")
		n.Inside.Do(func() { kit.ExpectRefusal(t, filtered.Addr().String()) })
		g.awaitRuleCheck() // That must leave the detours be.
		expectTimeout(t, n.Inside, filtered)
		expectCaching(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
		expectContains(t, g.metrics(), `failures_total{cause="dial"} 3`, "gwproxy_rule_repairs_total 0", "gwproxy_healthy 1")
	})
}

func TestSYNsThatGoMissingEndTheLease(t *testing.T) {
	t.Parallel()
	input := [2]string{nftChain("input", nftInput), "nft delete table inet own"}
	for _, c := range []struct {
		method, ip  string
		harmAndCure [2]string
		cause       string
	}{
		{"tproxy", kit.OutsideIP, input, "nftables chain inet own input drops"},
		{"redirect", kit.OutsideIP, input, "ct status dnat"},
		{"tproxy", kit.OutsideIP, [2]string{"echo 1 > /proc/sys/net/ipv4/conf/all/src_valid_mark", "echo 0 > /proc/sys/net/ipv4/conf/all/src_valid_mark"}, "src_valid_mark"},
		{"tproxy", kit.OutsideIP, [2]string{"ip rule add not fwmark 51820 lookup main", "ip rule del priority 633"}, "routing rule 633"},
		{"tproxy", kit.OutsideIP6, [2]string{nftChain("prerouting", "meta l4proto ipv6-icmp accept; meta nfproto ipv6 fib saddr . mark . iif oif missing drop"), input[1]}, "inet own prerouting drops"},
		{"redirect", kit.OutsideIP, [2]string{"iptables -A OUTPUT -o lan -p tcp -j DROP", "iptables -F OUTPUT"}, "OUTPUT chain drops"},
	} {
		t.Run(c.method+"/"+c.cause, func(t *testing.T) {
			t.Parallel()
			n := kit.NewNetwork(t)
			g, neighbor := hijackWithPeriods(t, n, "repair=1500ms", "--intercept", c.method), listenOutside(t, n, c.ip)
			n.Gateway.Sh(c.harmAndCure[0])
			awaitRouting(t, n.Inside, neighbor)
			kit.Eventually(t, "the log names the cause", func() bool { return strings.Contains(g.log(), "likely cause") })
			why, status := g.get("/healthz")
			if expectContains(t, why, "SYNs do not reach the listener", c.cause); status != http.StatusServiceUnavailable {
				t.Errorf("/healthz: %d", status)
			}
			n.Gateway.Sh(c.harmAndCure[1])
			g.awaitHealth()
			expectCaching(t, n.Inside, neighbor)
		})
	}
}

func TestOtherProgramsMarksDivertNothing(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	hijack(t, n, "--intercept", "tproxy")
	web, neighbor := n.Outside.Listen(t, kit.OutsideIP+":443"), listenOutside(t, n, kit.OutsideIP)
	n.Gateway.Sh("iptables -P INPUT DROP")
	for _, mark := range []string{"0x2abc0f00", "0x20000000", "0xffffffff"} {
		n.Gateway.Sh("iptables -t raw -F; iptables -t raw -A PREROUTING -j MARK --set-mark " + mark)
		expectRouted(t, n.Inside, web)
		expectCaching(t, n.Inside, neighbor)
		expectTimeout(t, n.Inside, n.Gateway.Listen(t, kit.GatewayLAN+":0"))
	}
}

func TestInsideAddressOnTheWANIsNotHijacked(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		// The impostor gets its answers, and has a victim on the gateway's far side.
		victim := kit.NewHost(t)
		n.Gateway.Join("dmz", victim, "198.18.2", "fd00:18:2")
		n.Gateway.Sh("for f in /proc/sys/net/ipv4/conf/*/rp_filter; do echo 0 > $f; done; ip route add default via " + kit.OutsideIP + ` table 9
			ip rule add priority 900 ipproto tcp dport 40000 lookup 9; ip rule add priority 901 ipproto tcp sport 40000 lookup main`)
		n.Outside.Sh("ip addr add 10.10.0.77/32 dev lo")
		g, to := hijack(t, n, "--intercept", method), victim.Listen(t, "198.18.2.2:6346")
		client := connect(t, n.Outside, &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP("10.10.0.77"), Port: 40000}}, to)
		expectUnserved(kit.Link(t, client, kit.Accept(t, to), true))
		if g.stats().Connections.Total() != 0 {
			t.Error("it was hijacked")
		}
		expectCaching(t, n.Inside, to)
	})
}

func TestForwardRulesThatNoLongerApplyAreNamed(t *testing.T) {
	t.Parallel()
	jump := "%[1]s -N outer; %[1]s -N banned; %[1]s -A banned -p tcp -j REJECT; %[1]s -A outer -g banned; %[1]s -A FORWARD -j outer"
	for _, c := range []struct{ setup, want string }{
		{fmt.Sprintf(jump, "iptables-nft"), `iptables-nft's FORWARD chain drops packets (in "banned")`},
		{fmt.Sprintf(jump, "iptables-legacy"), `iptables-legacy's FORWARD chain drops packets (in "banned")`},
		{"ip6tables-legacy -P FORWARD DROP", "ip6tables-legacy's FORWARD chain drops packets, but"},
		{"iptables -t mangle -A FORWARD -p tcp --syn -j TCPMSS --set-mss 1200", "mangle FORWARD chain changes packets"},
		{nftChain("forward", "policy drop"), "nftables chain inet own forward drops packets"},
		{nftChain("forward", "tcp flags syn tcp option maxseg size set 1200"), "inet own forward changes packets"},
		{"nft 'add table inet own; add chain inet own zone; add rule inet own zone reject';" + nftChain("forward", "iifname vmap { lan : jump zone, wan : accept }"), `forward drops packets (in "zone")`},
		{nftChain("forward", "udp dport 53 drop; ct state established counter accept") + "\niptables-legacy -A FORWARD -p udp -j DROP; iptables -A FORWARD -p icmp -j DROP; iptables -A FORWARD -j LOG", ""},
	} {
		n := kit.NewNetwork(t)
		n.Gateway.Sh(c.setup)
		found, _, _ := call(t, n.Gateway, binary, "check", "--inside", kit.InsideNetworks, "--intercept", "tproxy")
		g := hijack(t, n, "--intercept", "redirect")
		for _, text := range []string{found, strings.ReplaceAll(g.log(), `\"`, `"`)} {
			if !strings.Contains(text, c.want) || strings.Count(text, "do not pass through FORWARD") != min(len(c.want), 1) {
				t.Errorf("after %q, want %q once in:\n%s", c.setup, c.want, text)
			}
		}
		g.kill()
	}
}

func TestAutoNeverFallsBackPastPolicyRouting(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	line := withoutBPF(t, binary, "run", "--inside", kit.InsideNetworks)
	for rule, by := range map[string]string{"rule %s iif lan": "interface", "-6 rule %s fwmark 7": "mark"} {
		n.Gateway.Sh("ip " + fmt.Sprintf(rule, "add") + " lookup 100")
		before := n.Gateway.Rules()
		expectOneLine(t, n.Gateway, 1, line, "chooses by "+by, "--intercept tproxy does on purpose", "CAP_SYS_ADMIN")
		expectRules(t, n.Gateway, before)
		g := start(t, n.Gateway, command(append(line, "--intercept", "tproxy")))
		expectContains(t, g.log(), "chooses by "+by)
		g.stop()
		n.Gateway.Sh("ip " + fmt.Sprintf(rule, "del"))
	}

	// TPROXY keeps the source address, and REDIRECT does not.
	n.Gateway.Sh("ip rule add from 10.10.0.0/24 lookup 100")
	g := start(t, n.Gateway, command(line))
	expectContains(t, g.log(), "cannot intercept inline", "intercept=tproxy")
	g.stop()
	n.Gateway.Sh("echo 1 > /proc/sys/net/ipv4/conf/all/src_valid_mark")
	expectOneLine(t, n.Gateway, 1, line, "chooses by source address", "--intercept redirect does on purpose")
}

func TestExemptNetworksAreNeverTaken(t *testing.T) {
	eachMethod(t, func(t *testing.T, n kit.Network, method string) {
		file := writeFile(t, filepath.Join(t.TempDir(), "gwproxy.toml"), "exempt = ['198.18.0.0/24']")
		g := hijack(t, n, "--intercept", method, "--config", file)
		neighbor4, neighbor6 := listenOutside(t, n, kit.OutsideIP), listenOutside(t, n, kit.OutsideIP6)
		expectRouted(t, n.Inside, neighbor4)
		inside, outside := expectCaching(t, n.Inside, neighbor6)

		for _, exempt := range []string{kit.InsideIP6, "::/0"} {
			writeFile(t, file, "exempt = '"+exempt+"'")
			g.reload("msg=reloaded")
			expectCaching(t, n.Inside, neighbor4)
			expectRouted(t, n.Inside, neighbor6)
		}
		expectServed(inside, outside)

		writeFile(t, file, "exempt = []\nports = 'any'")
		if method == "inline" {
			g.reload("msg=reloaded")
			expectCaching(t, n.Inside, n.Outside.Listen(t, "["+kit.OutsideIP6+"]:7"))
		} else {
			g.reload("reload failed")
			expectRouted(t, n.Inside, neighbor6)
		}
		if strings.Contains(g.log(), "need a restart") {
			t.Error("it asks for a restart")
		}
	})
}

func TestExemptUnderRulesOfYourOwnIsTunneled(t *testing.T) {
	t.Parallel()
	n := kit.NewNetwork(t)
	n.Gateway.Sh("iptables -t nat -A PREROUTING -i lan -p tcp --dport 6346 -j REDIRECT --to-ports 9347")
	g := hijack(t, n, "--intercept", "none", "--exempt", kit.OutsideIP)
	client, server := across(t, n.Inside, listenOutside(t, n, kit.OutsideIP))
	if expectUnserved(kit.Link(t, client, server, true)); g.stats().Connections.Other != 1 {
		t.Errorf("counted %+v", g.stats().Connections)
	}
}
