package admin

import (
	"cmp"
	"context"
	_ "embed"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/view/chart"
	"github.com/gwproxy/gwproxy/internal/view/report"
)

//go:embed status.html
var content string

var page = chart.Page(content)

// The most rows that the page shows.
const linksShown, totalsShown = 100, 20

// A tile is one headline figure.
type tile struct {
	Title, Figure, Note string
	Fill                *float64
	Alarming            bool
}

// A top is the first rows of a table.
type top[T any] struct {
	Rows []T
	All  int
}

func topOf[T any](rows []T, most int) top[T] { return top[T]{rows[:min(len(rows), most)], len(rows)} }

func writePage(ctx context.Context, w http.ResponseWriter, g Gateway) {
	status, links, totals, now := g.Status(), g.Links(ctx), g.Totals(), time.Now()
	history := append(g.History(), Sample{At: now, Runs: status.Runs})
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_ = page.Execute(w, map[string]any{ // the client has gone
		"Status": status, "Now": now.Format("15:04:05 MST"), "Best": stats.RunName(status.Runs, status.Runs[status.Best()].Label),
		"Tiles": status.tiles(changeAt(history, len(history)-1, status.Best()), len(links)), "Charts": charts(history, status),
		"Interception": status.interception(), "Obstacles": stats.Present(status.Obstacles()),
		"Links": topOf(links, linksShown), "Servents": topOf(totals.Servents, totalsShown), "Neighbors": topOf(totals.Neighbors, totalsShown),
	})
}

func (s Status) tiles(recent change, links int) []tile {
	run, rate := recent.now, "-"
	if r := recent.queryRate(); r != nil {
		rate = chart.Number(*r)
	}
	saved := "would be"
	if run.Wire.Live {
		saved = "an estimated"
	}
	recall := tile{Title: "Estimated recall", Figure: stats.Percent(run.EstimatedRecall), Note: "of results are kept"}
	if target := run.Checks.TargetRecall; target != nil {
		recall.Note = "the target is " + chart.Percent(*target)
		recall.Alarming = run.EstimatedRecall != nil && *run.EstimatedRecall < *target
	}
	return []tile{
		{Title: "WAN bytes saved", Figure: stats.Percent(run.Wire.Saving()), Note: saved + " " + chart.Bytes(float64(run.Wire.Saved()))},
		{Title: "Hit ratio", Figure: stats.Percent(run.Cache.HitRatio()), Note: stats.Percent(recent.hitRatio()) + " in the last minute"},
		recall,
		{Title: "Queries a second", Figure: rate, Note: "in the last minute"},
		s.fill(run.Stored),
		{Title: "Links", Figure: stats.Count(links), Note: fmt.Sprintf("%s of at most %s", stats.Counted(uint64(s.Active), "connection"), stats.Count(s.Limit))},
	}
}

// fill goes by the limit that is nearer.
func (s Status) fill(stored stats.Stored) tile {
	share := func(n, limit int) float64 { return float64(n) / float64(max(limit, 1)) }
	fill := share(stored.Bytes, s.CacheLimits.Bytes)
	note := chart.Bytes(float64(stored.Bytes)) + " of " + chart.Bytes(float64(s.CacheLimits.Bytes))
	if byHits := share(stored.Hits, s.CacheLimits.Hits); byHits > fill {
		fill, note = byHits, stats.Count(stored.Hits)+" of "+stats.Counted(uint64(s.CacheLimits.Hits), "hit")
	}
	return tile{Title: "Cache fill", Figure: stats.Percent(&fill), Note: note, Fill: &fill}
}

// interception returns a title and a text for each row.
func (s Status) interception() (rows [][2]string) {
	add := func(title, text string) {
		if text != "" {
			rows = append(rows, [2]string{title, text})
		}
	}
	add("Method", s.Intercept)
	add("Interfaces", strings.Join(s.Interfaces, ", "))
	if s.Takes != nil {
		add("Takes", s.Takes.String())
		add("If it dies", map[bool]string{true: "new connections route normally", false: "new connections fail"}[s.FailsOpen])
	}
	if s.Capture != nil {
		add("A gateway needs", report.RunFlags(*s.Capture))
	}
	c := s.Connections
	add("Seen so far", cmp.Or(listCounts(map[string]uint64{
		"Gnutella": c.Gnutella, "TLS": c.TLS, "G2": c.G2, "HTTP": c.HTTP, "refused": c.Refused, "other": c.Other,
	}), "no connection"))
	add("Refused or cut", listCounts(s.Failures))
	for _, p := range s.Earlier {
		add("Before the upgrade", p.String())
	}
	return rows
}
