package chart

import (
	"slices"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
)

// RunSeries returns an empty line for one of some runs. Where there are several policies, each has
// a color and each mode a stroke, so that a dozen lines need only eight things in the key.
func RunSeries(runs []stats.Run, l stats.Label) Series {
	var policies, modes []string
	for _, r := range runs {
		if !slices.Contains(policies, r.Policy) {
			policies = append(policies, r.Policy)
		}
		if !slices.Contains(modes, r.Mode) {
			modes = append(modes, r.Mode)
		}
	}
	s := Series{Name: stats.RunName(runs, l)}
	if len(policies) > 1 && len(modes) > 1 {
		s.Color, s.Stroke = l.Policy, l.Mode
	}
	return s
}
