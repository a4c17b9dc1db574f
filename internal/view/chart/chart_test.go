package chart

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
)

func TestTicksAreRoundInTheirUnit(t *testing.T) {
	at := func(minute, second int) float64 {
		return float64(time.Date(2026, 3, 4, 14, minute, second, 0, time.Local).Unix())
	}
	for want, c := range map[string]struct {
		axis    Axis
		highest float64
	}{
		"0 B|200 KiB|400 KiB|600 KiB|800 KiB|1000 KiB": {Axis{Unit: Size}, 1e6},
		"0 B|500 KiB|1000 KiB|1500 KiB":                {Axis{Unit: Size}, 1.3e6},
		"0 B|1 MiB|2 MiB|3 MiB":                        {Axis{Unit: Size}, 3e6},
		"0 B|1 B":                                      {Axis{Unit: Size}, 0},
		"0 s|5 min|10 min|15 min|20 min|25 min":        {Axis{Unit: Elapsed}, 1500},
		"0%|20%|40%|60%|80%|100%":                      {Axis{Unit: Share, Max: 1}, 0.3},
		"95%|96%|97%|98%|99%|100%":                     {Axis{Unit: Share, Min: 0.95, Max: 1}, 0.99},
		"14:05|14:10|14:15|14:20":                      {Axis{Unit: Clock, Min: at(3, 17)}, at(23, 17)},
		"14:03:30|14:03:45|14:04:00|14:04:15":          {Axis{Unit: Clock, Min: at(3, 17)}, at(4, 17)},
	} {
		s := c.axis.fit([]float64{c.highest}, 0, 1)
		var labels []string
		for _, tick := range s.Ticks {
			labels = append(labels, s.Format(tick))
		}
		if got := strings.Join(labels, "|"); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestEveryRunHasALineOfItsOwnLook(t *testing.T) {
	var runs []stats.Run
	for i := range 18 {
		runs = append(runs, stats.Run{Label: stats.Label{Mode: fmt.Sprint("<m>", i%3), Policy: fmt.Sprint("p", i/3)}})
	}
	var c Chart
	for _, r := range runs {
		s := RunSeries(runs, r.Label)
		s.Points = []Point{{1, 1}}
		c.Series = append(c.Series, s)
	}
	looks, page := map[string]bool{}, string(c.HTML())
	for _, look := range regexp.MustCompile(`<g class="[^"]*"`).FindAllString(page, -1) {
		looks[look] = true
	}
	if len(looks) != len(runs) || strings.Count(page, `class="key`) != 6+3 || strings.Contains(page, "<m>") {
		t.Errorf("%d looks in %s", len(looks), page)
	}
}
