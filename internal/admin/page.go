package admin

import (
	_ "embed"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/internal/chart"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/report"
	"github.com/gwproxy/gwproxy/internal/stats"
)

//go:embed status.html
var content string

var page = chart.Page(content)

const linksShown = 100

// Summary says in a sentence or two how the gateway stands.
func (s Status) Summary() string {
	if c := s.Capture; c != nil {
		text := fmt.Sprintf("Watching %s, with %s. Up %v; %s, and %s dropped by the kernel.", strings.Join(s.Interfaces, " and "),
			stats.Counted(uint64(s.Active), "link"), time.Duration(s.Seconds)*time.Second, stats.Counted(c.Packets, "packet"), stats.Count(c.Dropped))
		if flags := report.RunFlags(*c); flags != "" {
			text += " A gateway would need " + flags + "."
		}
		return text
	}
	state := "Caching"
	switch {
	case !s.Healthy:
		state = "Not taking connections (" + s.Problem + ")"
	case s.Shadow:
		state = "Shadowing"
	}
	text := fmt.Sprintf("%s, with %s of at most %s connections. Up %v; intercept: %s",
		state, stats.Count(s.Active), stats.Count(s.Limit), time.Duration(s.Seconds)*time.Second, s.Intercept)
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
	if !s.ReloadOK {
		text += ". The last reload failed, so older settings are in force"
	}
	return text + "."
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
	return append(all, s.Report.Obstacles()...)
}

func writePage(w http.ResponseWriter, g Gateway) {
	status, links := g.Status(), g.Links()
	history := append(g.History(), Sample{At: time.Now(), Runs: status.Runs})
	x := chart.Axis{Title: "seconds since " + history[0].At.Format("15:04:05 MST")}
	ratio := chart.Chart{Title: "Hit ratio over time", X: x, Y: chart.Axis{Title: "hit ratio", Max: 1, Format: chart.Percent}}
	savings := chart.Chart{Title: "WAN bytes saved over time", X: x, Y: chart.Axis{Format: chart.Bytes}, Note: "On the wire, since the start."}
	for i, run := range status.Runs {
		name := stats.RunName(status.Runs, run.Label)
		ratios, saved := chart.Series{Name: name}, chart.Series{Name: name}
		for j, sample := range history {
			at, now, before := sample.At.Sub(history[0].At).Seconds(), sample.Runs[i], history[max(j-1, 0)].Runs[i]
			if share := stats.Share(now.Cache.Hit-before.Cache.Hit, now.Cache.Cacheable()-before.Cache.Cacheable()); share != nil {
				ratios.Points = append(ratios.Points, chart.Point{X: at, Y: *share})
			}
			saved.Points = append(saved.Points, chart.Point{X: at, Y: float64(now.Wire.Saved())})
		}
		ratio.Series, savings.Series = append(ratio.Series, ratios), append(savings.Series, saved)
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_ = page.Execute(w, map[string]any{ // the client has gone
		"Status": status, "Comparison": stats.Compare(status.Runs), "Obstacles": stats.Present(status.Obstacles()),
		"Charts": []chart.Chart{savings, ratio}, "Links": links[:min(len(links), linksShown)], "AllLinks": len(links),
	})
}
