// Package chart draws line charts as inline SVG, for pages that must open offline.
package chart

import (
	"cmp"
	"fmt"
	"html"
	"html/template"
	"slices"
	"strings"
)

// Chart is some series on shared axes.
type Chart struct {
	Title, Note string
	Empty       string // what stands in place of no data
	X, Y        Axis
	Series      []Series
}

// Axis describes one axis.
type Axis struct {
	Title string
	// Log, if above 1, makes the axis logarithmic, with a tick at each power of Log.
	Log float64
	// Min and Max are on a linear axis whatever the data.
	Min, Max float64
	Unit     Unit
	Ticks    []float64            // replaces the chosen ticks
	Format   func(float64) string // replaces the unit's
}

// Series is one line.
type Series struct {
	Name   string
	Points []Point
	// Lines of one Color or Stroke share it, and it stands for them in the key. With no Color,
	// a line has its own.
	Color, Stroke string
}

// Point is one measurement.
type Point struct{ X, Y float64 }

// The drawing's size, and the plot's place in it.
const (
	width                    = 400
	left, right, top, bottom = 62, 376, 10, 176
	colors                   = 8  // the classes s0 to s7 of the style sheet
	strokes                  = 3  // and d0 to d2
	markedPoints             = 16 // longer lines get no dots
)

// key returns the colors and strokes in use, by name.
func (c Chart) key() (colorNames, strokeNames []string) {
	for _, s := range c.Series {
		if color := cmp.Or(s.Color, s.Name); !slices.Contains(colorNames, color) {
			colorNames = append(colorNames, color)
		}
		if !slices.Contains(strokeNames, s.Stroke) {
			strokeNames = append(strokeNames, s.Stroke)
		}
	}
	return colorNames, strokeNames
}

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
		put(`<p class="note empty">%s</p></figure>`, cmp.Or(c.Empty, "Nothing to show yet."))
		return template.HTML(out.String())
	}
	x, y := c.X.fit(xs, left, right), c.Y.fit(ys, bottom, top)
	height := bottom + 24
	if c.X.Title != "" {
		height += 18
	}
	put(`<svg viewBox="0 0 %d %d" role="img" aria-label="%s">`, width, height, c.Title)
	for _, v := range y.Ticks {
		put(`<path class="grid" d="M%d %.1fH%d"/><text x="%d" y="%.1[2]f" dy="4" text-anchor="end">%[5]s</text>`, left, y.place(v), right, left-6, y.Format(v))
	}
	for _, v := range x.Ticks {
		put(`<path class="grid" d="M%.1f %dv4"/><text x="%.1[1]f" y="%[3]d" text-anchor="middle">%s</text>`, x.place(v), bottom, bottom+18, x.Format(v))
	}
	put(`<text x="%d" y="%d" text-anchor="middle">%s</text>`, (left+right)/2, height-5, c.X.Title)
	put(`<text transform="rotate(-90)" x="%d" y="11" text-anchor="middle">%s</text>`, -(top+bottom)/2, c.Y.Title)
	colorNames, strokeNames := c.key()
	for _, s := range c.Series {
		color := slices.Index(colorNames, cmp.Or(s.Color, s.Name))
		put(`<g class="s%d d%d"><title>%s</title><polyline points="`, color%colors, (slices.Index(strokeNames, s.Stroke)+color/colors)%strokes, s.Name)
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
	for i, name := range colorNames {
		if name != "" {
			put(`<span class="key s%d d%d">%s</span> `, i%colors, i/colors%strokes, name)
		}
	}
	for i, name := range strokeNames {
		if name != "" {
			put(`<span class="key d%d">%s</span> `, i%strokes, name)
		}
	}
	put(`<span class="note">%s</span></figcaption></figure>`, c.Note)
	return template.HTML(out.String())
}
