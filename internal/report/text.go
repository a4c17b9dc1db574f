// Package report writes a replay's result for people and for programs.
package report

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/stats"
)

const compressionNote = "Bytes saved are whole frames at their uncompressed size. The estimate on the\n" +
	"wire scales that by the links' own compression ratio."

// Text writes the comparison for a terminal.
func Text(w io.Writer, r replay.Result) error {
	var out strings.Builder
	fmt.Fprintf(&out, "%s\n\n", strings.Join(overview(r), "\n"))
	if r.Connections.Gnutella > 0 {
		_ = stats.WriteTable(&out, comparison(r))
		fmt.Fprintf(&out, "\n%s\n\n", compressionNote)
	}
	if obstacles := obstacles(r); len(obstacles) > 0 {
		out.WriteString(stats.ListObstacles(obstacles) + "\n")
	}
	out.WriteString(verdict(r) + "\n")
	_, err := io.WriteString(w, out.String())
	return err
}

func overview(r replay.Result) []string {
	c := r.Capture
	lines := []string{fmt.Sprintf("%s over %v, with %s.", counted(c.Packets, "packet"),
		time.Duration(c.Seconds*float64(time.Second)).Round(time.Second), counted(r.Connections.Gnutella, "readable Gnutella link"))}
	networks := strings.ReplaceAll(strings.Trim(fmt.Sprint(c.Inside), "[]"), " ", ", ")
	switch {
	case !c.InsideInferred:
		lines = append(lines, "Inside: "+networks+".")
	case len(c.Inside) > 0:
		lines = append(lines, "Inside: "+networks+" (inferred; set it with --inside).")
	case r.Connections.Gnutella > 0:
		lines = append(lines, "Inside: whoever opened each link (inferred; both ends are on one host).")
	}
	return lines
}

func counted(n uint64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return stats.Count(n) + " " + noun + "s"
}

func comparison(r replay.Result) [][]stats.Row {
	groups := stats.Compare(r.Runs)
	wire := stats.Row{Title: "WAN bytes saved, on the wire (est.)"}
	for _, run := range r.Runs {
		wire.Cells = append(wire.Cells, stats.Count(r.Capture.OnTheWire(run.WANBytesSaved)))
	}
	last := &groups[len(groups)-1]
	at := slices.IndexFunc(*last, func(row stats.Row) bool { return strings.HasPrefix(row.Title, "WAN") })
	*last = slices.Insert(*last, at+1, wire)
	return groups
}

func obstacles(r replay.Result) []stats.Obstacle {
	c := r.Capture
	all := append(r.Obstacles(),
		stats.Obstacle{Count: c.Midstream, Of: r.Connections.Total(), What: "connections", Why: "the capture began mid-stream, after the handshake"},
		stats.Obstacle{Count: c.Gaps, What: "directions", Why: "stopped at a gap, where the capture lacks a packet"},
		stats.Obstacle{Count: c.Snapped, What: "directions", Why: "stopped where the snap length cut a packet"},
		stats.Obstacle{Count: c.Corrupt, What: "directions", Why: "stopped at a corrupt deflate stream"},
		stats.Obstacle{Count: c.Crowded, What: "directions", Why: "stopped because too many links were open at once"},
		stats.Obstacle{Count: c.SameSide, What: "connections", Why: "both ends are on the same side of the gateway"},
	)
	return stats.Present(all)
}

// verdict says in words what the table comes to.
func verdict(r replay.Result) string {
	const nothing = "Nothing to save: "
	switch {
	case r.Connections.Gnutella == 0 && r.Capture.SameSide > 0 && !r.Capture.InsideInferred:
		return nothing + "no Gnutella link crosses the gateway. Is --inside right?"
	case r.Connections.Gnutella == 0:
		return nothing + "the capture holds no Gnutella link that can be read."
	case !slices.ContainsFunc(r.Runs, func(run stats.Run) bool { return run.Cache.Cacheable() > 0 }):
		return nothing + "no query in the capture can be cached."
	}
	best := slices.MaxFunc(r.Runs, func(a, b stats.Run) int { return int(a.WANBytesSaved - b.WANBytesSaved) })
	switch {
	case !slices.ContainsFunc(r.Runs, func(run stats.Run) bool { return run.Cache.Miss < run.Cache.Cacheable() }):
		return nothing + "no query was repeated while its answer was in the cache."
	case best.WANBytesSaved <= 0:
		return nothing + "repeats would be answered, but no less would cross the WAN."
	}
	text := fmt.Sprintf("%s saves the most: %s of the links' bytes", stats.RunName(r.Runs, best.Label),
		stats.Percent(stats.Share(uint64(best.WANBytesSaved), r.Capture.DecodedBytes)))
	if best.Recall != nil {
		text += ", keeping " + stats.Percent(best.Recall) + " of results"
	}
	return strings.ToUpper(text[:1]) + text[1:] + "."
}
