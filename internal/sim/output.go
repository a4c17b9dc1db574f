package sim

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/view/chart"
)

func (f Figure) format(v *float64) string {
	if f.share || v == nil {
		return stats.Percent(v)
	}
	return strconv.FormatFloat(*v, 'f', 3, 64)
}

func (r Result) table(title func(Figure) string) [][]stats.Row {
	if r.grid != nil {
		return r.grid
	}
	var rows []stats.Row
	for _, f := range r.Figures {
		rows = append(rows, stats.Row{Title: title(f), Cells: []string{f.format(&f.Measured), f.format(f.Paper)}})
	}
	return [][]stats.Row{{{Cells: []string{"ours", "paper"}}}, rows}
}

// command returns the arguments that repeat the run.
func (r Result) command() string {
	text := fmt.Sprintf("gwproxy sim %s --seed %d", r.Experiment, r.Seed)
	for _, name := range slices.Sorted(maps.Keys(r.Parameters)) {
		text += fmt.Sprintf(" --%s %s", name, strconv.FormatFloat(r.Parameters[name], 'f', -1, 64))
	}
	return text
}

// WriteText prints our figures beside the paper's.
func (r Result) WriteText(w io.Writer) error {
	fmt.Fprintf(w, "%s.\n", r.Title)
	if r.Paper != "" {
		fmt.Fprintf(w, "Paper: %s.\n", r.Paper)
	}
	fmt.Fprintln(w)
	if err := stats.WriteTable(w, r.table(func(f Figure) string { return f.Name })); err != nil {
		return err
	}
	_, err := fmt.Fprintf(w, "\n%s\n\nTo repeat: %s\n", strings.Join(r.Notes, "\n"), r.command())
	return err
}

var page = chart.Page(`{{define "title"}}gwproxy sim {{.Result.Experiment}}{{end}}{{define "body"}}
<h1>{{.Result.Title}}</h1>
{{with .Result.Paper}}<p>Paper: {{.}}.</p>{{end}}
{{range .Result.Notes}}<p class="note">{{.}}</p>{{end}}
<div class="columns halves">{{range .Result.Charts}}{{.HTML}}{{end}}<section class="wide"><h3>Figures</h3>{{template "comparison" .Table}}</section></div>
<p class="note">To repeat: <code>{{.Command}}</code></p>
{{end}}`)

// WriteHTML writes them with their plots, as one page.
func (r Result) WriteHTML(w io.Writer) error {
	inWords := func(f Figure) string { return strings.ToUpper(f.Label[:1]) + f.Label[1:] }
	return page.Execute(w, map[string]any{"Result": r, "Command": r.command(), "Table": r.table(inWords)})
}

func shareAxis(title string) chart.Axis {
	return chart.Axis{Title: title, Max: 1, Unit: chart.Share}
}
