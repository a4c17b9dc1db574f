package report

import (
	_ "embed"
	"fmt"
	"io"
	"strconv"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

//go:embed report.html
var content string

var page = chart.Page(content)

var hitRatioAxis = chart.Axis{Title: "hit ratio", Max: 1, Unit: chart.Share}

// HTML writes one page that needs no other file. It names searches only if
// showQueries is set.
func HTML(w io.Writer, r replay.Result, in *replay.Insight, showQueries bool) error {
	const listed = 15
	var top []replay.Search
	for _, s := range in.Popular[:min(listed, len(in.Popular))] {
		if showQueries {
			top = append(top, replay.Search{Text: strconv.Quote(s.Text), Queries: s.Queries})
		}
	}
	sampled := ""
	if in.Sampled > 1 {
		sampled = fmt.Sprintf("Estimated from one search text in %d.", in.Sampled)
	}
	return page.Execute(w, map[string]any{
		"Overview": overview(r), "Verdict": Verdict(r), "Warnings": r.Capture.Warnings, "Profile": r.Runs[0].Profile,
		"Report": r.Report, "Obstacles": stats.Present(Obstacles(r)), "Top": top,
		"Charts": []chart.Chart{
			overTime(r, in),
			popularity(in),
			sweep(r, in.BySize, "Hit ratio against cache size", sampled, chart.Axis{Title: "--cache-size", Log: 16, Unit: chart.Size}),
			sweep(r, in.ByLifetime, "Hit ratio against lifetime", sampled, chart.Axis{
				Title: "--lifetime", Log: 2, Ticks: []float64{15, 60, 300, 900, 3600}, Unit: chart.Elapsed,
			}),
		},
	})
}

func overTime(r replay.Result, in *replay.Insight) chart.Chart {
	c := chart.Chart{Title: "Hit ratio over time", X: chart.Axis{Title: "time into the capture", Unit: chart.Elapsed}, Y: hitRatioAxis}
	for i, run := range r.Runs {
		s := chart.RunSeries(r.Runs, run.Label)
		// A ratio of a few queries is noise, so sparse moments are pooled.
		enough := min(max(run.Cache.Cacheable()/10, 1), 30)
		var last stats.Cache
		for _, m := range in.Timeline {
			if now := m.Cache[i]; now.Cacheable()-last.Cacheable() >= enough {
				ratio := stats.Share(now.Hit-last.Hit, now.Cacheable()-last.Cacheable())
				s.Points, last = append(s.Points, chart.Point{X: m.At.Sub(r.Capture.Start).Seconds(), Y: *ratio}), now
			}
		}
		c.Series = append(c.Series, s)
	}
	return c
}

func popularity(in *replay.Insight) chart.Chart {
	c := chart.Chart{
		Title: "Query popularity", Note: stats.Counted(uint64(len(in.Popular)), "distinct search text") + ".",
		X: chart.Axis{Title: "rank of the search text", Log: 10}, Y: chart.Axis{Title: "queries", Log: 10},
		Series: make([]chart.Series, 1),
	}
	if in.Forgot {
		c.Note = "Only the most frequent search texts were kept."
	}
	for rank := 1; rank <= len(in.Popular); rank += 1 + rank/20 {
		c.Series[0].Points = append(c.Series[0].Points, chart.Point{X: float64(rank), Y: float64(in.Popular[rank-1].Queries)})
	}
	return c
}

func sweep(r replay.Result, curves []replay.Curve, title, note string, x chart.Axis) chart.Chart {
	c := chart.Chart{Title: title, Note: note, X: x, Y: hitRatioAxis}
	for _, curve := range curves {
		s := chart.RunSeries(r.Runs, curve.Label)
		for _, p := range curve.Points {
			s.Points = append(s.Points, chart.Point{X: p.X, Y: p.HitRatio})
		}
		c.Series = append(c.Series, s)
	}
	return c
}
