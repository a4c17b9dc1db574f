package gnutella

import (
	"bytes"
	"maps"
	"net/netip"
	"strconv"
	"strings"
)

const (
	typeG2       = "application/x-gnutella2"
	typeGnutella = "application/x-gnutella-packets"
)

// Role is the part that a servent plays in the overlay.
type Role uint8

// Servents from before ultrapeers state no role.
const (
	RoleUnstated Role = iota
	RoleLeaf
	RoleUltrapeer
)

// Servent is what one end of a link says about itself in the handshake.
type Servent struct {
	Role Role
	// Legacy is set for a servent old enough to read a query's first two bytes
	// as a speed: version 0.4, or neither X-Ultrapeer nor X-Query-Routing.
	Legacy bool
	// Deflate is set if the servent compresses what it sends.
	Deflate bool
	// SizeFlags is set if the servent may put flags in a frame's length field.
	SizeFlags bool
	// ListenPort is where the servent takes connections, or 0 if it does not say.
	ListenPort uint16
	// Degree is how many links the servent keeps, or 0 if it does not say.
	Degree int
}

// A block is a first line and its headers, named in lower case.
type block struct {
	first   string
	headers map[string]string
}

func parseBlock(text string) block {
	first, rest, _ := strings.Cut(text, "\n")
	values, name := map[string][]byte{}, ""
	for line := range strings.Lines(rest) {
		if line[0] == ' ' || line[0] == '\t' {
			values[name] = bytes.TrimSpace(append(append(values[name], ' '), strings.TrimSpace(line)...))
			continue
		}
		key, value, ok := strings.Cut(line, ":")
		if !ok {
			name = ""
			continue
		}
		name = strings.ToLower(strings.TrimSpace(key))
		joined, repeated := values[name]
		if repeated {
			joined = append(joined, ',')
		}
		values[name] = append(joined, strings.TrimSpace(value)...)
	}
	b := block{first: strings.TrimSpace(first), headers: make(map[string]string, len(values))}
	for name, value := range values {
		b.headers[name] = string(value)
	}
	return b
}

func (b block) has(name string) bool {
	_, ok := b.headers[name]
	return ok
}

// lists reports whether a header's comma-separated values include token.
func (b block) lists(name, token string) bool {
	for value := range strings.SplitSeq(b.headers[name], ",") {
		value, _, _ = strings.Cut(value, ";")
		if strings.EqualFold(strings.TrimSpace(value), token) {
			return true
		}
	}
	return false
}

// status returns the code of a 0.6 status line, or 0.
func (b block) status() int {
	fields := strings.Fields(b.first)
	if len(fields) < 2 || !strings.HasPrefix(b.first, status06) {
		return 0
	}
	code, _ := strconv.Atoi(fields[1])
	return code
}

func (b block) accepts() bool { return b.status() == 200 }

// refuses is true for every other code, even 204 (a shielded leaf).
func (b block) refuses() bool { return b.status() != 0 && !b.accepts() }

// readable reports whether the body that b announces is one that we can decode.
func (b block) readable() bool {
	is := func(name string, known ...string) bool {
		for _, value := range known {
			if strings.EqualFold(b.headers[name], value) {
				return true
			}
		}
		return false
	}
	return is("content-type", "", typeGnutella) && is("content-encoding", "", "identity", "deflate")
}

// merge joins one end's blocks. The later one wins: a client may step down
// to leaf in its confirmation.
func merge(blocks []block) block {
	all := block{headers: map[string]string{}}
	for _, b := range blocks {
		maps.Copy(all.headers, b.headers)
	}
	return all
}

func describe(blocks []block) Servent {
	if len(blocks) == 0 || blocks[0].first == greeting04 || blocks[0].first == accepted04 {
		return Servent{Legacy: true}
	}
	all := merge(blocks)
	s := Servent{
		Legacy:     !all.has("x-ultrapeer") && !all.has("x-query-routing"),
		Deflate:    blocks[len(blocks)-1].lists("content-encoding", "deflate"),
		SizeFlags:  all.lists("x-features", "sflag/0.1"),
		ListenPort: all.listenAddress().Port(),
	}
	if degree, err := strconv.ParseUint(all.headers["x-degree"], 10, 16); err == nil {
		s.Degree = int(degree)
	}
	switch {
	case all.lists("x-ultrapeer", "true"):
		s.Role = RoleUltrapeer
	case all.lists("x-ultrapeer", "false"):
		s.Role = RoleLeaf
	}
	return s
}

func (b block) listenAddress() netip.AddrPort {
	for _, name := range []string{"listen-ip", "x-listen-ip", "node", "x-node", "x-my-address", "node-ipv6"} {
		first, _, _ := strings.Cut(b.headers[name], ",")
		colon := strings.LastIndexByte(first, ':')
		if colon < 0 {
			continue
		}
		if port, err := strconv.ParseUint(strings.TrimSpace(first[colon+1:]), 10, 16); err == nil && port != 0 {
			addr, _ := netip.ParseAddr(strings.Trim(first[:colon], "[] "))
			return netip.AddrPortFrom(addr, uint16(port))
		}
	}
	return netip.AddrPort{}
}
