// Package report writes a replay's result for people and for programs.
package report

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/stats"
)

// Text writes the comparison for a terminal.
func Text(w io.Writer, r replay.Result) error {
	_, err := fmt.Fprintf(w, "%s\n\n%s", strings.Join(overview(r), "\n"), r.Text(verdict(r), obstacles(r)))
	return err
}

func overview(r replay.Result) []string {
	c := r.Capture
	lines := []string{fmt.Sprintf("%s over %v, with %s.", stats.Counted(c.Packets, "packet"),
		time.Duration(c.Seconds*float64(time.Second)).Round(time.Second), stats.Counted(r.Connections.Gnutella, "readable Gnutella link"))}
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

func obstacles(r replay.Result) []stats.Obstacle {
	c := r.Capture
	return append(r.Obstacles(),
		stats.Obstacle{Count: c.Midstream, Of: r.Connections.Total(), What: "connections", Why: "the capture began mid-stream, after the handshake"},
		stats.Obstacle{Count: c.Gaps, What: "directions", Why: "stopped at a gap, where the capture lacks a packet"},
		stats.Obstacle{Count: c.Snapped, What: "directions", Why: "stopped where the snap length cut a packet"},
		stats.Obstacle{Count: c.Corrupt, What: "directions", Why: "stopped at a corrupt deflate stream"},
		stats.Obstacle{Count: c.Crowded, What: "directions", Why: "stopped because too many links were open at once"},
		stats.Obstacle{Count: c.SameSide, What: "connections", Why: "both ends are on the same side of the gateway"},
	)
}

// verdict says in words what the table comes to.
func verdict(r replay.Result) string {
	switch {
	case r.Connections.Gnutella == 0 && r.Capture.SameSide > 0 && !r.Capture.InsideInferred:
		return stats.NothingToSave + "no Gnutella link crosses the gateway. Is --inside right?"
	case r.Connections.Gnutella == 0:
		return stats.NothingToSave + "the capture holds no Gnutella link that can be read."
	}
	return r.Verdict()
}
