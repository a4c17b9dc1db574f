package replay

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
)

// usualPort is the one that a gateway takes unless it is told otherwise.
const usualPort = 6346

// maxPorts bounds those that a summary lists.
const maxPorts = 64

// maxNamedFaults bounds the warnings that name a link. The rest are only counted.
const maxNamedFaults = 10

// Summary describes a capture.
type Summary struct {
	Packets uint64 `json:"packets"`
	// Seen counts the packets by protocol, and Unread those that could not be read, by cause.
	Seen   map[string]uint64        `json:"seen"`
	Unread map[capture.Cause]uint64 `json:"unread"`
	// Untimed packets have no time, and the kernel had no room for Dropped ones.
	Untimed     uint64 `json:"untimed"`
	Dropped     uint64 `json:"dropped"`
	Interrupted bool   `json:"interrupted"`

	Start          time.Time      `json:"start,omitzero"`
	Seconds        float64        `json:"seconds"`
	Inside         []netip.Prefix `json:"inside"`
	InsideInferred bool           `json:"inside_inferred"`
	// What the Gnutella links carried after their handshakes, as sent and inflated.
	WireBytes    uint64 `json:"wire_bytes"`
	DecodedBytes uint64 `json:"decoded_bytes"`
	// The ports on which links were accepted, and how many were opened from outside.
	Ports   []uint16 `json:"ports"`
	Inbound uint64   `json:"inbound_links"`

	// WithoutHandshake counts the links that are read from some later frame.
	WithoutHandshake uint64 `json:"without_handshake"`
	// SeenTwice counts the second sightings of connections, which are left out.
	SeenTwice uint64 `json:"seen_twice"`
	// Connections that could not be followed, or did not cross the gateway.
	Midstream         uint64 `json:"midstream"`
	DeflatedMidstream uint64 `json:"deflated_midstream"`
	OneWay            uint64 `json:"one_way"`
	SameSide          uint64 `json:"same_side"`
	// Conflicts counts the links that had different bytes under the same sequence numbers.
	Conflicts uint64 `json:"conflicts"`
	// Directions of links that could not be read whole. Stopped counts those that ended at a gap
	// or a snapped packet.
	Gaps    uint64 `json:"gaps"`
	Snapped uint64 `json:"snapped"`
	Stopped uint64 `json:"stopped"`
	Corrupt uint64 `json:"corrupt"`
	Crowded uint64 `json:"crowded"`

	Warnings []string `json:"warnings"`
}

func (s *Summary) notePort(port uint16, openedFrom engine.Side) {
	if at, found := slices.BinarySearch(s.Ports, port); !found && len(s.Ports) < maxPorts {
		s.Ports = slices.Insert(s.Ports, at, port)
	}
	if openedFrom == engine.Outside {
		s.Inbound++
	}
}

// NeedsPorts reports whether a gateway would miss links on its default port.
func (s Summary) NeedsPorts() bool {
	return slices.ContainsFunc(s.Ports, func(port uint16) bool { return port != usualPort })
}

func (r *Replay) warn(format string, args ...any) {
	if len(r.summary.Warnings) < maxNamedFaults {
		r.summary.Warnings = append(r.summary.Warnings, fmt.Sprintf(format, args...))
	}
}

// summarize returns a copy that shares nothing.
func (r *Replay) summarize() Summary {
	s, t := r.summary, r.source.Tally()
	s.Packets, s.Seen, s.Unread, s.Untimed, s.Dropped, s.Interrupted = t.Packets, t.Seen, t.Unread, t.Untimed, t.Dropped, t.Interrupted
	s.Seconds, s.Ports = r.now.Sub(s.Start).Seconds(), append([]uint16{}, s.Ports...)
	s.Inside, s.InsideInferred = append([]netip.Prefix{}, r.inside.networks...), r.inside.inferring
	s.Warnings = append(append([]string{}, t.Warnings...), s.Warnings...)
	if s.WithoutHandshake > 0 {
		s.Warnings = append(s.Warnings, "the handshake was not seen on "+stats.Counted(s.WithoutHandshake, "link")+", so reading began at the first whole frame")
	}
	if t.Cut > 0 {
		s.Warnings = append(s.Warnings, snapAdvice(t))
	}
	return s
}

func snapAdvice(t capture.Tally) string {
	return fmt.Sprintf("the snap length of %d bytes cut %s packets short: capture again with 'tcpdump -s 0'", t.SnapLength, stats.Count(t.Cut))
}
