package admin

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/intercept"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/view/report"
)

// State says in a word or three what the gateway does.
func (s Status) State() string {
	switch {
	case s.Capture != nil && !s.Healthy:
		return "Seeing nothing"
	case s.Capture != nil:
		return "Watching"
	case !s.Healthy:
		return "Not taking connections"
	case s.Shadow:
		return "Shadowing"
	}
	return "Caching"
}

// Summary says in a sentence or two how the gateway stands.
func (s Status) Summary() string {
	if c := s.Capture; c != nil {
		text := fmt.Sprintf("Watching %s, with %s. Up %s; %s, and %s dropped by the kernel.", strings.Join(s.Interfaces, " and "),
			stats.Counted(uint64(s.Active), "link"), stats.Duration(s.Seconds), stats.Counted(c.Packets, "packet"), stats.Count(c.Dropped))
		if flags := report.RunFlags(*c); flags != "" {
			text += " A gateway would need " + flags + "."
		}
		if !s.Healthy {
			text += " It sees nothing now, because " + s.Problem + "."
		}
		return text
	}
	state := s.State()
	if !s.Healthy {
		state += " (" + s.Problem + ")"
	}
	text := fmt.Sprintf("%s, with %s of at most %s connections. Up %s; intercept: %s",
		state, stats.Count(s.Active), stats.Count(s.Limit), stats.Duration(s.Seconds), s.Intercept)
	if len(s.Interfaces) > 0 {
		text += " on " + strings.Join(s.Interfaces, " and ")
	}
	if s.FailsOpen {
		text += ", fails open"
	}
	if s.Store != nil {
		text += map[bool]string{true: ". Sharing through ", false: ". On its own, for want of "}[s.Store.Up] + s.Store.Address
		if s.Store.Problem != "" {
			text += " (" + s.Store.Problem + ")"
		}
	}
	return text + "."
}

// Faults are what an operator must mend, though the gateway serves.
func (s Status) Faults() (faults []string) {
	if !s.ReloadOK {
		faults = append(faults, fmt.Sprintf("The last reload failed, so older settings are in force: %s.", cmp.Or(s.ReloadProblem, "see the log")))
	}
	if s.UpgradeProblem != "" && s.UpgradeProblem != s.ReloadProblem {
		faults = append(faults, fmt.Sprintf("The last upgrade failed: %s.", s.UpgradeProblem))
	}
	return faults
}

// Notes are the faults, and what else the summary leaves out.
func (s Status) Notes() []string {
	notes := s.Faults()
	if s.Takes != nil {
		notes = append(notes, "It takes "+s.Takes.String()+".")
	}
	for _, p := range s.Earlier {
		notes = append(notes, p.String())
	}
	return append(notes, s.Hints()...)
}

// Hints say where to look while no link comes.
func (s Status) Hints() []string {
	if s.Takes == nil || s.Takes.Upstream != "" || s.Inline != nil || s.Connections.Gnutella > 0 || len(s.Earlier) > 0 {
		return nil
	}
	return []string{fmt.Sprintf("Most servents use other ports, which %s cannot see: 'gwproxy watch %s' names them.", s.Intercept, append(s.Interfaces, "INTERFACE")[0])}
}

func (t Takes) String() string {
	list := func(networks []netip.Prefix) string {
		return strings.ReplaceAll(strings.Trim(fmt.Sprint(networks), "[]"), " ", ", ")
	}
	text := "every client, to " + t.Upstream
	if t.Upstream == "" {
		way := map[intercept.Hijack]string{intercept.Out: "from", intercept.In: "to", intercept.BothWays: "from and to"}[t.Hijack]
		port := "port " + t.Ports
		if t.Ports == "any" {
			port = "any port"
		}
		text = fmt.Sprintf("connections %s %s, on %s", way, list(t.Inside), port)
	}
	if len(t.Exempt) > 0 {
		text += ", but for " + list(t.Exempt)
	}
	return text
}

func (p Process) String() string {
	return fmt.Sprintf("The earlier process %d (%s) carries %s until %s at the latest; their traffic is not counted here.",
		p.PID, p.Version, stats.Counted(uint64(p.Active), "connection"), p.Until.Local().Format("Mon 15:04 MST"))
}

// Verdict says in words what the runs come to.
func (s Status) Verdict() string {
	if s.Capture != nil {
		return report.Verdict(replay.Result{Report: s.Report, Capture: *s.Capture})
	}
	return s.Report.Verdict()
}

var untakenReasons = []struct{ outcome, why string }{
	{"unsure", "with a TCP handshake that could not be taken over safely"},
	{"unroutable", "by a route that could not be followed, which the log names"},
	{"local", "between two inside hosts, through the router's public address"},
	{"declined", "over a connection limit"},
	{"paused", "while the gateway took no new connections"},
	{"table_full", "while a flood filled the kernel's tables"},
	{"late", "before a busy or frozen gateway could take them"},
	{"failed", "after an error, which the log names"},
}

// Obstacles adds to the report's those connections that crossed untaken.
func (s Status) Obstacles() (all []stats.Obstacle) {
	if s.Capture != nil {
		return report.Obstacles(replay.Result{Report: s.Report, Capture: *s.Capture})
	}
	if seen := s.Inline; seen != nil {
		var ports []string
		for _, p := range seen.OtherPorts {
			ports = append(ports, fmt.Sprintf("%d (%s)", p.Port, stats.Count(p.Handshakes)))
		}
		const what = "Gnutella connections"
		all = append(all, stats.Obstacle{Count: seen.Handshakes["other_port"], What: what, Why: "on other ports, most on " + strings.Join(ports, ", ") + "; add them to --ports, or use --ports any"})
		for _, r := range untakenReasons {
			all = append(all, stats.Obstacle{Count: seen.Handshakes[r.outcome], What: what, Why: "crossed untaken " + r.why})
		}
	}
	return slices.Concat(all, s.Report.Obstacles(), s.otherDirection())
}

// otherDirection is the queries that a caching gateway's mode leaves out.
func (s Status) otherDirection() []stats.Obstacle {
	switch run := s.Runs[0]; {
	case s.Shadow:
	case run.Mode == engine.Forward.String():
		return []stats.Obstacle{{Count: run.Queries.FromOutside, What: "inbound queries", Why: "only --mode reverse or both caches that direction"}}
	case run.Mode == engine.Reverse.String():
		return []stats.Obstacle{{Count: run.Queries.FromInside, What: "outbound queries", Why: "only --mode forward or both caches that direction"}}
	}
	return nil
}

// listCounts puts the largest first, and leaves out the zeros.
func listCounts(counts map[string]uint64) string {
	var parts []string
	for _, name := range slices.SortedFunc(maps.Keys(counts), func(a, b string) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) }) {
		if counts[name] > 0 {
			parts = append(parts, stats.Count(counts[name])+" "+name)
		}
	}
	return strings.Join(parts, ", ")
}
