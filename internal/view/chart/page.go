package chart

import (
	_ "embed"
	"html/template"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
)

//go:embed page.html
var frame string

// Page returns a template for a self-contained page. content must define "title"
// and "body", may define "head", and can use "runs" on a [stats.Report], "comparison" on groups
// of rows, and "obstacles".
func Page(content string) *template.Template {
	funcs := template.FuncMap{
		"percent": stats.Percent, "count": stats.Count[uint64], "printable": stats.Printable, "duration": stats.Duration,
		"compare": stats.Compare, "rank": stats.Rank,
	}
	return template.Must(template.Must(template.New("page").Funcs(funcs).Parse(frame)).Parse(content))
}
