// Package chart draws line charts as inline SVG, for pages that must open offline.
package chart

import (
	"fmt"
	"html"
	"html/template"
	"math"
	"strconv"
	"strings"
)

// Chart is some series on shared axes.
type Chart struct {
	Title, Note string
	X, Y        Axis
	Series      []Series
}

// Axis describes one axis. A linear one starts at zero.
type Axis struct {
	Title string
	// Log, if above 1, makes the axis logarithmic, with a tick at each power of Log.
	Log float64
	// Max fixes the axis's end; zero fits it to the data.
	Max    float64
	Ticks  []float64            // replaces the chosen ticks
	Format func(float64) string // nil for a plain number
}

// Series is one line.
type Series struct {
	Name   string
	Points []Point
}

// Point is one measurement.
type Point struct{ X, Y float64 }

// Percent formats a share.
func Percent(v float64) string { return strconv.FormatFloat(100*v, 'g', 3, 64) + "%" }

// Number formats a number in few characters.
func Number(v float64) string {
	for _, unit := range []struct {
		size   float64
		suffix string
	}{{1e9, "G"}, {1e6, "M"}, {1e3, "k"}} {
		if math.Abs(v) >= unit.size {
			return strconv.FormatFloat(v/unit.size, 'g', 3, 64) + unit.suffix
		}
	}
	return strconv.FormatFloat(v, 'g', 4, 64)
}

// Bytes formats a size.
func Bytes(v float64) string {
	units := []string{"B", "KiB", "MiB", "GiB", "TiB"}
	for ; math.Abs(v) >= 1000 && len(units) > 1; units = units[1:] {
		v /= 1024
	}
	return strconv.FormatFloat(v, 'g', 3, 64) + " " + units[0]
}

// Seconds formats a length of time.
func Seconds(v float64) string {
	switch {
	case v >= 3600 && math.Mod(v, 1800) == 0:
		return Number(v/3600) + " h"
	case v >= 60 && math.Mod(v, 30) == 0:
		return Number(v/60) + " min"
	}
	return Number(v) + " s"
}

// The drawing's size, and the plot's place in it.
const (
	width, height            = 520, 270
	left, right, top, bottom = 58, 492, 10, 226
	colors                   = 8  // the classes s0 to s7 of the style sheet
	markedPoints             = 16 // longer lines get no dots
)

// HTML returns the chart as a figure. All text in it is escaped.
func (c Chart) HTML() template.HTML {
	var xs, ys []float64
	for _, s := range c.Series {
		for _, p := range s.Points {
			xs, ys = append(xs, p.X), append(ys, p.Y)
		}
	}
	var out strings.Builder
	put := func(format string, args ...any) {
		for i, arg := range args {
			if text, ok := arg.(string); ok {
				args[i] = html.EscapeString(text)
			}
		}
		fmt.Fprintf(&out, format, args...)
	}
	put(`<figure><h3>%s</h3>`, c.Title)
	if len(xs) == 0 {
		put(`<p class="note">Nothing to show.</p></figure>`)
		return template.HTML(out.String())
	}
	x, y := c.X.fit(xs, left, right), c.Y.fit(ys, bottom, top)
	put(`<svg viewBox="0 0 %d %d" role="img" aria-label="%s">`, width, height, c.Title)
	for _, v := range y.Ticks {
		put(`<path class="grid" d="M%d %.1fH%d"/><text x="%d" y="%.1[2]f" dy="4" text-anchor="end">%[5]s</text>`, left, y.place(v), right, left-6, y.Format(v))
	}
	for _, v := range x.Ticks {
		put(`<path class="grid" d="M%.1f %dv4"/><text x="%.1[1]f" y="%[3]d" text-anchor="middle">%s</text>`, x.place(v), bottom, bottom+18, x.Format(v))
	}
	put(`<text x="%d" y="%d" text-anchor="middle">%s</text>`, (left+right)/2, height-5, c.X.Title)
	put(`<text transform="rotate(-90)" x="%d" y="11" text-anchor="middle">%s</text>`, -(top+bottom)/2, c.Y.Title)
	for i, s := range c.Series {
		put(`<g class="s%d"><polyline points="`, i%colors)
		for _, p := range s.Points {
			put("%.1f,%.1f ", x.place(p.X), y.place(p.Y))
		}
		put(`"/>`)
		for _, p := range s.Points {
			if len(s.Points) <= markedPoints {
				put(`<circle r="3" cx="%.1f" cy="%.1f"><title>%s: %s at %s</title></circle>`, x.place(p.X), y.place(p.Y), s.Name, y.Format(p.Y), x.Format(p.X))
			}
		}
		put(`</g>`)
	}
	put(`</svg><figcaption>`)
	for i, s := range c.Series {
		if s.Name != "" {
			put(`<span class="key s%d">%s</span> `, i%colors, s.Name)
		}
	}
	put(`<span class="note">%s</span></figcaption></figure>`, c.Note)
	return template.HTML(out.String())
}
