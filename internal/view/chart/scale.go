package chart

import (
	"math"
	"slices"
	"time"
)

// Unit says which values are round, and how they are written.
type Unit uint8

// The units.
const (
	Plain   Unit = iota
	Share        // from 0 to 1
	Size         // bytes
	Elapsed      // seconds
	Clock        // Unix seconds, shown in local time
)

// A scale is an axis fitted to its data and its place in the drawing.
type scale struct {
	Axis
	low, high float64
	from, to  float64
}

func (a Axis) fit(values []float64, from, to float64) scale {
	s := scale{Axis: a, low: min(slices.Min(values), a.Min), high: max(slices.Max(values), a.Max), from: from, to: to}
	var ticks []float64
	switch {
	case a.Log > 1:
		s.low = max(slices.Min(values), 1)
		s.high = max(s.high, s.low*a.Log)
		for v := 1.0; v <= s.high; v *= a.Log {
			ticks = append(ticks, v)
		}
	case a.Unit == Clock:
		ticks = s.fitClock()
	default:
		ticks = s.fitLinear()
	}
	if a.Ticks != nil {
		ticks = slices.Clone(a.Ticks)
	}
	s.Ticks = slices.DeleteFunc(ticks, func(v float64) bool { return v < s.low || v > s.high })
	if s.Format == nil {
		s.Format = [...]func(float64) string{Plain: Number, Share: Percent, Size: Bytes, Elapsed: Seconds}[a.Unit]
	}
	return s
}

// mostSteps keeps labels apart.
const mostSteps = 5

// fitLinear widens the range to whole steps.
func (s *scale) fitLinear() (ticks []float64) {
	step := s.Unit.roundUp((s.high - s.low) / mostSteps)
	const slack = 0.02 // of a step: a value that far below a tick does not earn another
	s.low = math.Floor(s.low/step+slack) * step
	steps := max(math.Ceil((s.high-s.low)/step-1e-9), 1)
	s.high = s.low + steps*step
	for i := range int(steps) + 1 {
		ticks = append(ticks, s.low+float64(i)*step)
	}
	return ticks
}

// fitClock keeps the range, so that its end is now.
func (s *scale) fitClock() (ticks []float64) {
	s.high = max(s.high, s.low+1)
	step, layout := Elapsed.roundUp((s.high-s.low)/mostSteps), "15:04"
	if step < 60 {
		layout = "15:04:05"
	}
	s.Format = func(v float64) string { return time.Unix(int64(v), 0).Format(layout) }
	_, zone := time.Unix(int64(s.low), 0).Zone()
	for v := math.Ceil((s.low+float64(zone))/step)*step - float64(zone); v <= s.high; v += step {
		ticks = append(ticks, v)
	}
	return ticks
}

func (u Unit) roundUp(v float64) float64 {
	const hour, day = 3600, 24 * 3600
	switch {
	case v <= 0:
		return 1
	case u == Size:
		unit := max(math.Pow(1024, math.Floor(math.Log2(v)/10)), 1)
		if step := Plain.roundUp(v / unit); step < 1000 {
			return max(step, 1) * unit
		}
		return 1024 * unit
	case u == Elapsed && v > day:
		return day * Plain.roundUp(v/day)
	case u == Elapsed:
		steps := []float64{1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, hour, 2 * hour, 3 * hour, 6 * hour, 12 * hour, day}
		i, _ := slices.BinarySearch(steps, v)
		return steps[i]
	}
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
