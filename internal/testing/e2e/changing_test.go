//go:build linux

package e2e

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"

	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// This test keeps links and unrelated traffic flowing while it changes the router at random.

var (
	changesSeed  = flag.Uint64("changes.seed", 1, "which changes TestRouterThatKeepsChanging makes")
	changesCount = flag.Int("changes.count", 30, "how many it makes")
)

// stallTime is how long a connection may neither deliver nor be reset. It allows for a few
// retransmissions in a row, whose intervals double.
var stallTime = kit.Patience * 2 / 5

func TestRouterThatKeepsChanging(t *testing.T) {
	eachAttachment(t, func(t *testing.T, a attachment) {
		r := newChangingRouter(a, rand.New(rand.NewPCG(*changesSeed, 0)))
		before := r.Gateway.Rules()
		r.gateway = startLineage(t, r.Gateway, intercepting("inline")+"ports = '6346-6348'", append(a.env, periods("repair=300ms"))...)
		load := startLoad(t, r.Network)
		defer load.stop()

		// Each round makes every kind of change once, in an order of its own.
		changes := r.changes()
		var order []int
		for step := 0; step < *changesCount && !t.Failed(); step++ {
			if len(order) == 0 {
				order = r.random.Perm(len(changes))
			}
			c := changes[order[0]]
			order = order[1:]
			t.Logf("seed %d, step %d: %s", *changesSeed, step, c.name)
			resetsBefore := load.resets.Load()
			c.make()
			load.awaitProgress()
			if resets := load.resets.Load() - resetsBefore; resets > 0 && !c.resets {
				t.Errorf("%q has reset %d links", c.name, resets)
			}
			if c.resets {
				r.awaitHealth()
				load.reopenLinks()
			}
		}

		load.stop()
		t.Logf("%d links were reset, and the cache answered %d searches", load.resets.Load(), load.cacheHits())
		if load.cacheHits() <= 0 {
			t.Error("no link was cached")
		}
		r.gateway.stopAll()
		r.Gateway.Sh("tc qdisc del dev br0 ingress 2>/dev/null || true")
		expectRules(t, r.Gateway, before)
	})
}

// A changingRouter has an inside bridge with a roaming host, two uplinks, NAT and a firewall.
type changingRouter struct {
	attachment
	host    *roamingHost
	gateway *lineage
	random  *rand.Rand
}

func newChangingRouter(a attachment, random *rand.Rand) *changingRouter {
	r := &changingRouter{attachment: a, host: newRoamingHost(a.t, a.Network), random: random}
	addSecondUplink(a.Network)
	// Both uplinks use one public address, so that a change of uplink breaks no connection.
	a.Gateway.Sh("echo 1 > /proc/sys/net/ipv4/fib_multipath_hash_policy; iptables -t nat -A POSTROUTING -o wan+ -j SNAT --to " + kit.GatewayWAN + ";" + statefulForward)
	return r
}

func (r *changingRouter) pick(choices ...string) string { return choices[r.random.IntN(len(choices))] }

func (r *changingRouter) awaitHealth() {
	kit.Eventually(r.t, "the gateway is healthy", func() bool { return r.gateway.status().Healthy })
}

type routerChange struct {
	name   string
	resets bool // whether it may reset links
	make   func()
}

func (r *changingRouter) changes() []routerChange {
	// toggle runs each of two scripts in turn.
	toggle := func(on, off string) func() {
		return func() {
			r.Gateway.Sh(on)
			on, off = off, on
		}
	}
	changes := []routerChange{
		{name: "the default routes", make: func() {
			r.Gateway.Sh(r.pick(routeByBoth,
				"ip route replace default via 198.18.0.2; ip route replace ::/0 via fd00:18::2",
				"ip route replace default via 198.18.1.2; ip route replace ::/0 via fd00:18:1::2"))
		}},
		{name: "the MTU of the routes to the inside", make: toggle(
			"ip route add "+kit.InsideIP+" dev br0 mtu lock 1300; ip route add "+kit.InsideIP6+" dev br0 mtu lock 1300",
			"ip route del "+kit.InsideIP+"; ip route del "+kit.InsideIP6)},
		{name: "the MTU of an interface", make: func() {
			r.Gateway.Sh("ip link set " + r.pick("br0", "wan2") + " mtu " + r.pick("1280", "1400", "1500"))
		}},
		{name: "an address of the router", make: toggle("ip addr add 10.10.0.254/24 dev br0", "ip addr del 10.10.0.254/24 dev br0")},
		{name: "the host's bridge port", make: func() { r.host.roam(r.t) }},
		{name: "the host's MAC address", make: func() { r.host.changeMAC(fmt.Sprintf("02:00:00:00:02:%02x", r.random.IntN(256))) }},
		{name: "a spare bridge port", make: toggle("ip link add spare master br0 up type veth", "ip link del spare")},
		{name: "a root qdisc", make: toggle("tc qdisc add dev br0 root tbf rate 50mbit burst 64k latency 50ms", "tc qdisc del dev br0 root")},
		{name: "a firewall reload", make: func() { r.Gateway.Sh("iptables-save | iptables-restore; ip6tables-save | ip6tables-restore") }},
		{name: "an upgrade", make: r.upgrade},
		{name: "a program ahead of ours", resets: true, make: r.getAhead},
		{name: "the removal of our program", resets: true, make: r.removeProgram},
	}
	if r.tcx {
		changes = append(changes, routerChange{name: "an ingress qdisc", make: toggle("tc qdisc add dev br0 ingress", "tc qdisc del dev br0 ingress")})
	}
	return changes
}

// upgrade leaves the links with the old process. The next change that resets them ends it.
func (r *changingRouter) upgrade() { r.gateway.change("upgrade") }

func (r *changingRouter) pickHook() (name, hook string) {
	if r.random.IntN(2) == 0 {
		return "br0", "egress"
	}
	return r.host.port(), "ingress"
}

func (r *changingRouter) getAhead() {
	name, hook := r.pickHook()
	detach := r.Gateway.AttachFirst(r.t, "intruder", name, hook, r.tcx)
	r.gateway.awaitProblem("intruder")
	r.gateway.awaitEarlier(0) // Each has reset its links.
	detach()
}

func (r *changingRouter) removeProgram() {
	name, hook := r.pickHook()
	repairs := r.gateway.status().Repairs
	if r.tcx {
		r.Gateway.DetachTCX(name, hook)
	} else {
		r.Gateway.Sh(fmt.Sprintf("tc filter del dev %s %s", name, hook))
	}
	kit.Eventually(r.t, "the program is back", func() bool { return r.gateway.status().Repairs > repairs })
	r.gateway.awaitEarlier(0) // Each has reset its links.
}
