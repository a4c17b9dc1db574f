package sim

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/gwproxy/gwproxy/internal/chart"
	"github.com/gwproxy/gwproxy/internal/stats"
)

func (f Figure) format(v *float64) string {
	if f.share || v == nil {
		return stats.Percent(v)
	}
	return strconv.FormatFloat(*v, 'f', 3, 64)
}

func (r Result) table() [][]stats.Row {
	var rows []stats.Row
	for _, f := range r.Figures {
		rows = append(rows, stats.Row{Title: f.Name, Cells: []string{f.format(&f.Measured), f.format(f.Paper)}})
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
	if err := stats.WriteTable(w, r.table()); err != nil {
		return err
	}
	_, err := fmt.Fprintf(w, "\n%s\n\nTo repeat: %s\n", strings.Join(r.Notes, "\n"), r.command())
	return err
}

var page = chart.Page(`{{define "title"}}gwproxy sim {{.Name}}{{end}}{{define "body"}}
<h1>Experiment: {{.Name}}</h1>
<p class="note"><code>{{.Command}}</code></p>
{{range .Notes}}<p>{{.}}</p>{{end}}
<div class="columns">{{range .Charts}}{{.HTML}}{{end}}<section>{{template "comparison" .Table}}</section></div>
{{end}}`)

// WriteHTML writes them with their plots, as one page.
func (r Result) WriteHTML(w io.Writer) error {
	return page.Execute(w, map[string]any{"Name": r.Experiment, "Command": r.command(), "Notes": r.Notes, "Charts": r.Charts, "Table": r.table()})
}

func shareAxis(title string) chart.Axis {
	return chart.Axis{Title: title, Max: 1, Format: chart.Percent}
}
