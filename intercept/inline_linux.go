package intercept

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/gwproxy/gwproxy/intercept/internal/inline"
	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// A tap is the diverter of [Inline].
type tap struct {
	*inline.Tap
	term    time.Duration // of the lease
	log     *slog.Logger
	offload atomic.Pointer[error]
}

func installInline(c Config, own slot.Slot, s *sides) (*tap, error) {
	if err := inlineObstacle(s); err != nil {
		return nil, err
	}
	opened, err := inline.Open(inline.Config{
		Slot: own, Inside: c.Inside, FromInside: c.Hijack != In, FromOutside: c.Hijack == In || c.Hijack == BothWays,
		Offered: func(o *inline.Offer) { c.Offered(Offer{Flow{o.Client, o.Server, true}, o.Verbatim, o.Take}) },
	})
	if err != nil {
		return nil, err
	}
	t := &tap{Tap: opened, term: LeaseTime, log: c.Log}
	if !c.Lease {
		const forever = 100 * 365 * 24 * time.Hour
		t.term = forever
	}
	if err = cmp.Or(t.setPorts(c.Ports), t.setExempt(c.Exempt)); err == nil && !c.Successor {
		err = t.begin(s)
	}
	if err != nil {
		return nil, errors.Join(err, t.close())
	}
	return t, nil
}

// begin adds the filters. Had they seen the SYN of a link that another process has taken,
// they would take it a second time.
func (t *tap) begin(s *sides) error {
	_, err := t.follow(s)
	if err = cmp.Or(err, t.RemoveLeftovers()); err != nil {
		return err
	}
	if t.Inherited {
		t.log.Warn("replaced the filters that an earlier run left")
	}
	return t.renew()
}

// inlineObstacle is what can be told against [Inline] without trying it.
func inlineObstacle(s *sides) error {
	for _, l := range s.inside {
		if err := inline.Suits(l, s.all); err != nil {
			return err
		}
	}
	return flowOffload()
}

func (t *tap) renew() error {
	if offload := t.offload.Load(); offload != nil {
		return *offload
	}
	return t.Lease(t.term)
}

func (t *tap) release() error                        { return t.Lease(0) }
func (t *tap) follow(s *sides) (bool, error)         { return t.Watch(s.inside, s.all) }
func (t *tap) setPorts(ports Ports) error            { return t.SetPorts(ports.has) }
func (t *tap) setExempt(exempt []netip.Prefix) error { return t.SetExempt(exempt) }
func (t *tap) stopHijacking() error                  { return t.Offer(false) }
func (t *tap) resumeHijacking() error                { return t.Offer(true) }
func (t *tap) close() error                          { return t.Close() }

func (t *tap) repair(s *sides) (bool, error) {
	if offload := flowOffload(); offload == nil {
		t.offload.Store(nil)
	} else {
		t.offload.Store(&offload)
		_ = t.release() // or else it lapses
		t.CutAll()
	}
	return t.follow(s)
}

// Sightings returns nil under any method but [Inline].
func (in *Interceptor) Sightings() *Sightings {
	t, ok := in.diverter.(*tap)
	if !ok {
		return nil
	}
	const named = 10
	ports := []PortCount{}
	for port, n := range t.OtherPorts() {
		ports = append(ports, PortCount{port, n})
	}
	slices.SortFunc(ports, func(a, b PortCount) int {
		return cmp.Or(cmp.Compare(b.Handshakes, a.Handshakes), cmp.Compare(a.Port, b.Port))
	})
	return &Sightings{Handshakes: t.Outcomes(), OtherPorts: ports[:min(len(ports), named)]}
}

func describeInline(c Config) []string {
	lines := []string{
		"inline adds no firewall rule and no route. It adds:",
		"veth " + inline.CableName(0) + ", to a network namespace of its own",
	}
	s, err := findSides(c)
	if err != nil || len(s.inside) == 0 {
		return comment(append(lines, "tc filters on the inside interfaces, of which this host has none")...)
	}
	for _, l := range s.inside {
		lines = append(lines, inline.Describe(l, s.all)...)
	}
	return comment(lines...)
}

// checkInline returns why [Inline] cannot be used, or nil.
func checkInline(c Config, s *sides) *Finding {
	err := inlineObstacle(s)
	if err == nil {
		err = inline.Probe(c.Inside)
	}
	if err == nil {
		return nil
	}
	found := Finding{Severity: Warning, Problem: err.Error()}
	if fault, ok := errors.AsType[*inline.Fault](err); ok {
		found.Problem, found.Remedy = fault.Cause, fault.Remedy
	}
	if found.Problem = "inline cannot be used: " + found.Problem; c.onlyInline() {
		found.Severity = Fatal
	}
	return &found
}

// filteredBridgeFindings warns where the firewall sees a frame before our filter can.
func filteredBridgeFindings(s *sides) (found []Finding) {
	for _, l := range s.all {
		bridge, ok := l.(*netlink.Bridge)
		if !ok || bridge.VlanFiltering == nil || !*bridge.VlanFiltering || !slices.ContainsFunc(s.inside, func(inside netlink.Link) bool {
			return inside == l || inside.Attrs().ParentIndex == bridge.Index
		}) {
			continue
		}
		for _, ipv6 := range []bool{false, true} {
			if setting := "bridge/bridge-nf-call-" + HostBackend.program(ipv6); sysctl(setting) == 1 {
				found = append(found, setTo(Warning, setting, 0, fmt.Sprintf("conntrack sees both legs of a link on the VLAN-filtering bridge %s, and may drop it", bridge.Name)))
			}
		}
	}
	return found
}
