package stats

import (
	"fmt"
	"io"
	"slices"
	"strings"
)

// Row is one line of the comparison: a title and a cell for each run.
type Row struct {
	Title string
	Cells []string
}

// Compare sets runs side by side, in groups of rows. The first holds the heads.
func Compare(runs []Run) [][]Row {
	row := func(title string, cell func(Run) string) Row {
		r := Row{Title: title}
		for _, run := range runs {
			r.Cells = append(r.Cells, cell(run))
		}
		return r
	}
	count := func(title string, n func(Run) uint64) Row {
		return row(title, func(r Run) string { return Count(n(r)) })
	}
	flow := func(noun string, of func(Run) Flow) []Row {
		return []Row{
			count(noun+" received from outside", func(r Run) uint64 { return of(r).FromOutside }),
			count(noun+" sent to inside", func(r Run) uint64 { return of(r).ToInside }),
			count(noun+" received from inside", func(r Run) uint64 { return of(r).FromInside }),
			count(noun+" sent to outside", func(r Run) uint64 { return of(r).ToOutside }),
		}
	}

	heads := []Row{row("", func(r Run) string { return r.Mode })}
	if severalPolicies(runs) {
		heads = append(heads, row("", func(r Run) string { return r.Policy }))
	}
	return [][]Row{
		heads,
		{
			row("WAN bytes saved", func(r Run) string { return Percent(r.Wire.Saving()) }),
			count("WAN bytes without the cache", func(r Run) uint64 { return r.Wire.UncachedBytes }),
			count("WAN bytes with it", func(r Run) uint64 { return r.Wire.Bytes }),
			row("WAN packets saved", func(r Run) string { return Percent(cut(r.Wire.Packets, r.Wire.UncachedPackets)) }),
		},
		flow("Queries", func(r Run) Flow { return r.Queries }),
		flow("Hits", func(r Run) Flow { return r.Hits }),
		{
			count("Cache hits", func(r Run) uint64 { return r.Cache.Hit }),
			row("Hit ratio", func(r Run) string { return Percent(r.Cache.HitRatio()) }),
			row("WAN bytes saved, uncompressed", func(r Run) string { return Count(r.WANBytesSaved) }),
			row("Recall", func(r Run) string { return Percent(r.Recall) }),
			row("Recall, as the cache estimates it", func(r Run) string { return Percent(r.EstimatedRecall) }),
			row("Success", func(r Run) string { return Percent(r.Success) }),
			row("Precision", func(r Run) string { return Percent(r.Precision) }),
		},
	}
}

// Rank gives each run a row of its main figures, the one that saves the most first.
func Rank(runs []Run) [][]Row {
	var rows []Row
	for _, r := range slices.SortedStableFunc(slices.Values(runs), func(a, b Run) int { return bySaving(b, a) }) {
		rows = append(rows, Row{RunName(runs, r.Label), []string{
			Percent(r.Wire.Saving()), Percent(r.Cache.HitRatio()), Percent(r.Recall), Percent(r.EstimatedRecall), Percent(r.Success), Percent(r.Precision),
		}})
	}
	return [][]Row{{{Cells: []string{"Bytes saved", "Hit ratio", "Recall", "Its estimate", "Success", "Precision"}}}, rows}
}

// WriteTable prints groups of rows with their cells right-aligned.
func WriteTable(w io.Writer, groups [][]Row) error {
	titleWidth, cellWidth := 0, 0
	for _, row := range slices.Concat(groups...) {
		titleWidth = max(titleWidth, len(row.Title))
		for _, cell := range row.Cells {
			cellWidth = max(cellWidth, len(cell))
		}
	}
	var out strings.Builder
	for i, group := range groups {
		if i > 1 {
			out.WriteByte('\n')
		}
		for _, row := range group {
			fmt.Fprintf(&out, "%-*s", titleWidth, row.Title)
			for _, cell := range row.Cells {
				fmt.Fprintf(&out, "   %*s", cellWidth, cell)
			}
			out.WriteByte('\n')
		}
	}
	_, err := io.WriteString(w, out.String())
	return err
}

// Count writes n with its thousands set apart.
func Count[N int | int64 | uint64](n N) string {
	s := fmt.Sprint(n)
	for i := len(s) - 3; i > 0 && s[i-1] != '-'; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	return s
}

// Percent writes a share, or a dash for one that is unknown.
func Percent(share *float64) string {
	if share == nil {
		return "-"
	}
	return strings.Replace(fmt.Sprintf("%.1f%%", 100**share), "-0.0", "0.0", 1)
}

// wrap breaks a paragraph into lines for a terminal.
func wrap(text string) string {
	const width = 88
	var out strings.Builder
	line := 0
	for word := range strings.FieldsSeq(text) {
		switch {
		case line > 0 && line+1+len(word) > width:
			out.WriteByte('\n')
			line = 0
		case line > 0:
			out.WriteByte(' ')
			line++
		}
		out.WriteString(word)
		line += len(word)
	}
	return out.String() + "\n"
}

// Text is the report for a terminal, under its verdict.
func (r Report) Text(verdict string, obstacles []Obstacle) string {
	var out strings.Builder
	out.WriteString(verdict + "\n")
	if r.Connections.Gnutella > 0 || r.Runs[0].Wire.Live {
		out.WriteByte('\n')
		_ = WriteTable(&out, Compare(r.Runs))
		out.WriteString("\n" + wrap(r.Method()))
	}
	if obstacles = Present(obstacles); len(obstacles) > 0 {
		out.WriteString("\n" + listObstacles(obstacles))
	}
	return out.String()
}

// Duration writes some seconds in their two largest units.
func Duration(seconds int64) string {
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	switch {
	case seconds >= day:
		return fmt.Sprintf("%dd%dh", seconds/day, seconds%day/hour)
	case seconds >= hour:
		return fmt.Sprintf("%dh%dm", seconds/hour, seconds%hour/minute)
	case seconds >= minute:
		return fmt.Sprintf("%dm%ds", seconds/minute, seconds%minute)
	}
	return fmt.Sprintf("%ds", seconds)
}
