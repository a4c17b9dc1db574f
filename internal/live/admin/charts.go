package admin

import (
	"time"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

// A change is what a run did between two samples.
type change struct {
	before, now stats.Run
	seconds     float64
}

// recently is how far back a rate or a ratio looks. Less is mostly noise on a quiet gateway.
const recently = time.Minute

// changeAt ends with one sample of the history.
func changeAt(history []Sample, end, run int) change {
	start := max(end-1, 0)
	for start > 0 && history[end].At.Sub(history[start-1].At) <= recently+time.Second {
		start--
	}
	return change{history[start].Runs[run], history[end].Runs[run], history[end].At.Sub(history[start].At).Seconds()}
}

func (c change) rate(count func(stats.Run) uint64) *float64 {
	if c.seconds <= 0 {
		return nil
	}
	return new(max(float64(count(c.now))-float64(count(c.before)), 0) / c.seconds)
}

func (c change) queryRate() *float64 {
	return c.rate(func(r stats.Run) uint64 { return r.Queries.FromInside + r.Queries.FromOutside })
}

func (c change) hitRatio() *float64 {
	return stats.Share(c.now.Cache.Hit-c.before.Cache.Hit, c.now.Cache.Cacheable()-c.before.Cache.Cacheable())
}

func (c change) saving() *float64 {
	now, before := c.now.Wire, c.before.Wire
	if now.UncachedBytes <= before.UncachedBytes {
		return nil
	}
	return new(float64(now.Saved()-before.Saved()) / float64(now.UncachedBytes-before.UncachedBytes))
}

// charts all span the same time. Those that do not compare the runs show the best.
func charts(history []Sample, s Status) []chart.Chart {
	last, best := history[len(history)-1].At, s.Best()
	x := chart.Axis{Unit: chart.Clock, Min: float64(min(history[0].At.Unix(), last.Add(-recently).Unix())), Max: unixSeconds(last)}
	line := func(series chart.Series, run int, figure func(change) *float64) chart.Series {
		for end, sample := range history {
			if y := figure(changeAt(history, end, run)); y != nil {
				series.Points = append(series.Points, chart.Point{X: unixSeconds(sample.At), Y: *y})
			}
		}
		return series
	}
	eachRun := func(figure func(change) *float64) (all []chart.Series) {
		for i, run := range s.Runs {
			all = append(all, line(chart.RunSeries(s.Runs, run.Label), i, figure))
		}
		return all
	}
	rate := func(name string, count func(stats.Run) uint64) chart.Series {
		return line(chart.Series{Name: name}, best, func(c change) *float64 { return c.rate(count) })
	}
	return []chart.Chart{
		{Title: "WAN bytes saved over time", X: x, Y: chart.Axis{Unit: chart.Share, Max: 0.1}, Series: eachRun(change.saving)},
		{Title: "Hit ratio over time", X: x, Y: chart.Axis{Unit: chart.Share, Max: 1}, Series: eachRun(change.hitRatio)},
		{
			Title: "Estimated recall", X: x, Y: chart.Axis{Unit: chart.Share, Min: 0.95, Max: 1}, Empty: "No answer has been rechecked yet.",
			Series: eachRun(func(c change) *float64 { return c.now.Checks.RecentRecall }),
		},
		{Title: "WAN bytes a second", X: x, Y: chart.Axis{Unit: chart.Size}, Series: []chart.Series{
			rate("with the cache", func(r stats.Run) uint64 { return r.Wire.Bytes }),
			rate("without it", func(r stats.Run) uint64 { return r.Wire.UncachedBytes }),
		}},
		{Title: "Queries a second", X: x, Series: []chart.Series{
			line(chart.Series{Name: "received"}, best, change.queryRate),
			rate("answered from the cache", func(r stats.Run) uint64 { return r.Cache.Hit }),
		}},
		{
			Title: "Cache size", X: x, Y: chart.Axis{Unit: chart.Size},
			Series: eachRun(func(c change) *float64 { return new(float64(c.now.Stored.Bytes)) }),
		},
	}
}

func unixSeconds(t time.Time) float64 { return float64(t.UnixMilli()) / 1000 }
