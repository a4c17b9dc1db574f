package admin

import (
	"context"
	_ "embed"
	"net/http"
	"time"

	"github.com/gwproxy/gwproxy/internal/chart"
	"github.com/gwproxy/gwproxy/internal/stats"
)

//go:embed status.html
var content string

var page = chart.Page(content)

const linksShown = 100

func writePage(ctx context.Context, w http.ResponseWriter, g Gateway) {
	status, links := g.Status(), g.Links(ctx)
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
