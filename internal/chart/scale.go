package chart

import (
	"math"
	"slices"
)

// A scale is an axis fitted to its data and its place in the drawing.
type scale struct {
	Axis
	low, high float64
	from, to  float64
}

func (a Axis) fit(values []float64, from, to float64) scale {
	s := scale{Axis: a, low: min(slices.Min(values), 0), high: max(slices.Max(values), a.Max), from: from, to: to}
	if s.Format == nil {
		s.Format = Number
	}
	var ticks []float64
	if a.Log > 1 {
		s.low = max(slices.Min(values), 1)
		s.high = max(s.high, s.low*a.Log)
		for v := 1.0; v <= s.high; v *= a.Log {
			ticks = append(ticks, v)
		}
	} else {
		step := roundStep(max(s.high-s.low, 1e-9) / 5)
		if s.high == s.low {
			step = 1
		}
		s.low = math.Floor(s.low/step) * step
		steps := max(math.Ceil((s.high-s.low)/step-1e-9), 1)
		s.high = s.low + steps*step
		for i := range int(steps) + 1 {
			ticks = append(ticks, s.low+float64(i)*step)
		}
	}
	if a.Ticks != nil {
		ticks = slices.Clone(a.Ticks)
	}
	s.Ticks = slices.DeleteFunc(ticks, func(v float64) bool { return v < s.low || v > s.high })
	return s
}

// roundStep rounds up to 1, 2 or 5 times a power of ten.
func roundStep(v float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(v)))
	for _, factor := range []float64{1, 2, 5} {
		if factor*power >= v*(1-1e-9) {
			return factor * power
		}
	}
	return 10 * power
}

func (s scale) place(v float64) float64 {
	share := (v - s.low) / (s.high - s.low)
	if s.Log > 1 {
		share = math.Log(max(v, s.low)/s.low) / math.Log(s.high/s.low)
	}
	return s.from + share*(s.to-s.from)
}
