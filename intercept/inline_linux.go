package intercept

import (
	"cmp"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/gwproxy/gwproxy/intercept/internal/inline"
	"github.com/gwproxy/gwproxy/intercept/internal/slot"
)

// A tap is the diverter of [Inline].
type tap struct {
	*inline.Tap
	term   time.Duration // of the lease
	log    *slog.Logger
	streak streak

	// Repair sets these two, and renew reports them. The first keeps links from being taken.
	unsafeFirewall atomic.Pointer[error]
	streakFault    atomic.Pointer[error]
}

func inlineConfig(c Config, own slot.Slot, hooksChanged func()) inline.Config {
	config := inline.Config{
		Slot: own, Inside: c.Inside, FromInside: c.Hijack != In, FromOutside: c.Hijack == In || c.Hijack == BothWays,
		ForceClsact: c.ForceClsact, HooksChanged: hooksChanged, NameOfProgram: c.NameOfProgram,
	}
	config.Offered = func(o *inline.Offer) {
		c.Offered(Offer{Flow: Flow{o.Client, o.Server, true}, Verbatim: o.Verbatim, Take: o.Take, crossed: &o.Crossed})
	}
	if c.Uncacheable != nil {
		config.Ended = func(e inline.Ended) {
			c.Uncacheable(Uncacheable{Flow{e.Client, e.Server, true}, e.Protocol, e.Handshake, e.Bytes})
		}
	}
	return config
}

// installInline calls hooksChanged, which must not block, when another program has been attached
// beside ours.
func installInline(c Config, own slot.Slot, s *sides, hooksChanged func()) (*tap, error) {
	if err := inlineObstacle(c, s); err != nil {
		return nil, err
	}
	opened, err := inline.Open(inlineConfig(c, own, hooksChanged))
	if err != nil {
		return nil, err
	}
	t := &tap{Tap: opened, term: LeaseTime, log: c.Log}
	if err := t.start(c, s); err != nil {
		return nil, errors.Join(err, t.close())
	}
	return t, nil
}

func (t *tap) start(c Config, s *sides) error {
	if !c.Lease {
		const forever = 100 * 365 * 24 * time.Hour
		t.term = forever
	}
	if err := t.setPorts(c.Ports); err != nil {
		return err
	}
	if err := t.setExempt(c.Exempt); err != nil {
		return err
	}
	if c.Successor {
		return nil // TakeOver attaches the programs later.
	}
	return t.begin(s)
}

// begin attaches the programs. Had they seen the SYN of a link that another process has taken,
// they would take it a second time.
func (t *tap) begin(s *sides) error {
	if _, err := t.repair(s); err != nil {
		return err
	}
	if err := t.RemoveLeftovers(); err != nil {
		return err
	}
	if t.Inherited {
		t.log.Warn("replaced the filters that an earlier run left")
	}
	if t.blocked() == nil {
		return t.Lease(t.term)
	}
	return nil // The gateway runs, and Renew says why it takes nothing.
}

// inlineObstacle is what can be told against [Inline] without trying it.
func inlineObstacle(c Config, s *sides) error {
	if err := s.Obstacle(c.ForceClsact); err != nil {
		return err
	}
	return flowOffload()
}

func load(p *atomic.Pointer[error]) error {
	if err := p.Load(); err != nil {
		return *err
	}
	return nil
}

// blocked says why a link could not be carried safely now, or returns nil.
func (t *tap) blocked() error { return cmp.Or(t.NotFirst(), load(&t.unsafeFirewall)) }

func (t *tap) renew() error {
	if err := t.blocked(); err != nil {
		_ = t.release() // Or else the lease lapses.
		return err
	}
	if err := t.Lease(t.term); err != nil {
		return err
	}
	return load(&t.streakFault)
}

func (t *tap) release() error                        { return t.Lease(0) }
func (t *tap) follow(s *sides) (bool, error)         { return t.Watch(s.Router) }
func (t *tap) setPorts(ports Ports) error            { return t.SetPorts(ports.has) }
func (t *tap) setExempt(exempt []netip.Prefix) error { return t.SetExempt(exempt) }
func (t *tap) stopHijacking() error                  { return t.Offer(false) }
func (t *tap) resumeHijacking() error                { return t.Offer(true) }
func (t *tap) close() error                          { return t.Close() }

func (t *tap) repair(s *sides) (bool, error) {
	unsafe := cmp.Or(flowOffload(), portRules(s))
	t.unsafeFirewall.Store(&unsafe)
	if unsafe != nil {
		_ = t.release() // Or else the lease lapses.
		t.CutAll()
	}
	streakFault := t.streak.update(t.Outcomes(), time.Now())
	t.streakFault.Store(&streakFault)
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

// SetHandshakeTimeout limits how long [Inline] waits for a Gnutella handshake to end, where
// [Config.Uncacheable] is set. The limit is 15 s until this is called, after Install.
func (in *Interceptor) SetHandshakeTimeout(limit time.Duration) {
	if t, ok := in.diverter.(*tap); ok {
		t.SetHandshakeTime(limit)
	}
}

// NameOfProgram returns the name of a BPF program. It needs CAP_SYS_ADMIN, and returns "" without.
func NameOfProgram(id uint32) string { return inline.NameOfProgram(id) }

func describeInline(c Config) []string {
	lines := []string{
		"inline adds no firewall rule and no route. It adds:",
		"veth " + inline.CableName(0) + ", to a network namespace of its own",
	}
	s, err := findSides(c)
	if err != nil || len(s.Inside) == 0 {
		return comment(append(lines, "BPF programs on the inside interfaces, of which this host has none")...)
	}
	return comment(append(lines, s.Describe(c.ForceClsact)...)...)
}

// checkInline returns why [Inline] cannot be installed, or nil.
func checkInline(c Config, s *sides) error {
	if err := inlineObstacle(c, s); err != nil {
		return err
	}
	return inline.Probe(c.Inside, c.ForceClsact)
}

// inlineFindings are for a host on which [Inline] can be installed.
func inlineFindings(c Config, s *sides) []Finding {
	if blocked := cmp.Or(s.NotFirst(c.ForceClsact, Running()), portRules(s)); blocked != nil {
		found := findingOf(Fatal, blocked)
		found.Problem = "inline would take no link: " + found.Problem
		return []Finding{found}
	}
	return []Finding{InlineWorks}
}
