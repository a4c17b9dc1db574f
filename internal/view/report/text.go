// Package report writes a replay's result for people and for programs.
package report

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
)

// Text writes the comparison for a terminal.
func Text(w io.Writer, r replay.Result) error {
	_, err := fmt.Fprintf(w, "%s\n\n%s", strings.Join(overview(r), "\n"), r.Text(Verdict(r), Obstacles(r)))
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
	if c.SeenTwice > 0 {
		lines = append(lines, stats.Counted(c.SeenTwice, "connection")+" seen twice, as around a NAT or a proxy, and counted once.")
	}
	if flags := RunFlags(c); flags != "" {
		lines = append(lines, "To take all these links, give 'gwproxy run' "+flags+".")
	}
	return lines
}

// RunFlags returns those that a gateway needs to take a capture's links, or "".
func RunFlags(c replay.Summary) string {
	const worthListing = 8
	var flags []string
	if len(c.Ports) > worthListing {
		flags = append(flags, "--ports any")
	} else if c.NeedsPorts() {
		flags = append(flags, "--ports "+strings.ReplaceAll(strings.Trim(fmt.Sprint(c.Ports), "[]"), " ", ","))
	}
	if c.Inbound > 0 {
		flags = append(flags, "--hijack both")
	}
	return strings.Join(flags, " ")
}

// Obstacles lists what could not be cached or read, zero counts included.
func Obstacles(r replay.Result) []stats.Obstacle {
	c, all := r.Capture, r.Obstacles()
	add := func(count, of uint64, what, why string) {
		all = append(all, stats.Obstacle{Count: count, Of: of, What: what, Why: why})
	}
	connections := r.Connections.Total()
	add(c.DeflatedMidstream, connections, "connections", "deflated, which cannot be read from mid-stream; capture from before the servents connect")
	add(c.Midstream-c.DeflatedMidstream, connections, "connections", "the capture began mid-stream, and shows no plain Gnutella frames")
	add(c.OneWay, connections, "connections", "one direction is missing from the capture")
	add(c.SameSide, 0, "connections", "both ends are on the same side of the gateway")
	add(c.Conflicts, 0, "links", "two streams have the same sequence numbers, so the figures may be wrong")
	add(c.Gaps, 0, "directions", "lost frames at a gap, where the capture lacks a packet")
	add(c.Snapped, 0, "directions", "lost frames where the snap length cut a packet")
	add(c.Stopped, 0, "directions", "stopped there, as deflate cannot go on without the missing bytes")
	add(c.Corrupt, 0, "directions", "stopped at a corrupt deflate stream")
	add(c.Crowded, 0, "directions", "stopped because too many links were open at once")
	add(c.Dropped, c.Packets+c.Dropped, "packets", "dropped by the kernel before they could be read; raise --buffer")
	add(c.Unread[capture.UnknownLink], c.Packets, "packets", "of a link type that is not supported")
	add(c.Unread[capture.Snapped], c.Packets, "packets", "cut by the snap length before the end of their headers")
	add(c.Unread[capture.Fragment], c.Packets, "packets", "IP fragments whose others are missing, as when the filter names a port")
	add(c.Unread[capture.TooDeep], c.Packets, "packets", "nested in too many tunnels and tags")
	add(c.Unread[capture.Malformed], c.Packets, "packets", "malformed")
	return all
}

// Verdict says in words what the table comes to. Where the capture is at fault, that comes
// before any reason of the traffic's.
func Verdict(r replay.Result) string {
	const unknown = "No verdict: "
	c, none := r.Capture, r.Connections.Gnutella == 0
	switch {
	case none && c.OneWay > 0:
		return unknown + "one direction of the links is missing from the capture."
	case none && c.SameSide > 0 && !c.InsideInferred:
		return stats.NothingToSave + "no Gnutella link crosses the gateway. Is --inside right? " + seen(r)
	case none:
		return stats.NothingToSave + "the capture holds no Gnutella link that can be read. " + seen(r)
	case c.Untimed > c.Packets/2:
		return unknown + "the packets have no times, and a cache depends on them."
	case !r.Answered() && c.Gaps+c.Snapped+c.Corrupt+c.Crowded > 0:
		return unknown + "no query was answered in the part of the links that could be read."
	}
	return r.Verdict()
}

// seen says what a capture holds in place of links.
func seen(r replay.Result) string {
	if r.Capture.Packets == 0 {
		return "It has no packets."
	}
	text := "Its packets: " + mostCommon(r.Capture.Seen) + "."
	if c := r.Connections; c.Total() > 0 {
		text += " Its TCP connections: " + mostCommon(map[string]uint64{"TLS": c.TLS, "G2": c.G2, "HTTP": c.HTTP, "refused Gnutella": c.Refused, "other": c.Other}) + "."
	}
	return text
}

func mostCommon(counts map[string]uint64) string {
	const listed = 6
	var parts []string
	for _, name := range slices.SortedFunc(maps.Keys(counts), func(a, b string) int { return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b)) }) {
		if counts[name] > 0 && len(parts) < listed {
			parts = append(parts, stats.Count(counts[name])+" "+name)
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "none that can be read")
}
