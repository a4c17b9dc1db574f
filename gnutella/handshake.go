package gnutella

import (
	"bytes"
	"net/netip"
	"strings"
)

// MaxHandshake is the most that one end may send before its frames begin.
const MaxHandshake = 16 << 10

// Protocol is what a connection turns out to speak.
type Protocol uint8

// Only Gnutella is followed by frames that this package can read.
const (
	Undecided Protocol = iota
	Gnutella
	TLS // from the first byte, or by an upgrade in the handshake
	G2
	HTTP
	Refused // one end declined the Gnutella handshake
	Other
)

func (p Protocol) String() string {
	return [...]string{"undecided", "gnutella", "tls", "g2", "http", "refused", "other"}[min(p, Other)]
}

// End is one end of a connection.
type End uint8

// The client is the end that opened the connection.
const (
	Client End = iota
	Server
)

// Other returns the opposite end.
func (e End) Other() End { return e ^ 1 }

const (
	greeting04 = "GNUTELLA CONNECT/0.4"
	greeting06 = "GNUTELLA CONNECT/0.6"
	accepted04 = "GNUTELLA OK"
	status06   = "GNUTELLA/"
)

// An opening is how a block may start. Undecided means that it goes on.
type opening struct {
	prefix   string
	protocol Protocol
}

var (
	clientOpenings = []opening{
		{greeting06, Undecided}, {greeting04, Undecided},
		{"GET ", HTTP}, {"HEAD ", HTTP}, {"POST ", HTTP}, {"\x16", TLS},
	}
	replyOpenings = []opening{{status06, Undecided}, {accepted04, Undecided}}
)

// Handshake tells what a connection speaks by watching its first bytes in both
// directions. It decides at the first byte that rules Gnutella out, and never
// needs a handshake byte to be held back. The zero value is ready to use.
type Handshake struct {
	ends     [2]handshakeEnd
	protocol Protocol
}

type handshakeEnd struct {
	blocks  []block // complete ones
	partial []byte
	line    int // where the unfinished line starts in partial
	total   int
	done    bool
}

// Feed takes the next bytes that an end sent, and returns how many of them
// belong to its handshake. If the protocol is, or later turns out to be,
// Gnutella, the rest are the start of that end's frames.
func (h *Handshake) Feed(from End, p []byte) (n int) {
	e := &h.ends[from]
	for n < len(p) && !e.done && h.protocol == Undecided {
		line := p[n:]
		if i := bytes.IndexByte(line, '\n'); i >= 0 {
			line = line[:i+1]
		}
		line = line[:min(len(line), MaxHandshake+1-e.total)]
		n += len(line)
		h.protocol = h.feedLine(from, line)
	}
	return n
}

func (h *Handshake) feedLine(from End, line []byte) Protocol {
	e := &h.ends[from]
	e.partial = append(e.partial, line...)
	e.total += len(line)
	greeting := from == Client && len(e.blocks) == 0
	openings := replyOpenings
	if greeting {
		openings = clientOpenings
	}
	if protocol := matchOpening(e.partial, openings); protocol != Undecided {
		return protocol
	}
	if e.total > MaxHandshake {
		return Other
	}
	if line[len(line)-1] != '\n' {
		return Undecided
	}
	if last := e.partial[e.line:]; string(last) != "\n" && string(last) != "\r\n" {
		e.line = len(e.partial)
		return Undecided
	}
	b := parseBlock(string(e.partial))
	e.blocks, e.partial, e.line = append(e.blocks, b), nil, 0
	e.done = !greeting || b.first == greeting04
	return h.judge()
}

func matchOpening(seen []byte, openings []opening) Protocol {
	for _, o := range openings {
		n := min(len(seen), len(o.prefix))
		if string(seen[:n]) != o.prefix[:n] {
			continue
		}
		if n < len(o.prefix) {
			return Undecided
		}
		return o.protocol
	}
	return Other
}

// judge looks at the complete blocks, in the order that the protocol sends them.
func (h *Handshake) judge() Protocol {
	client, server := h.ends[Client].blocks, h.ends[Server].blocks
	switch {
	case len(client) == 0:
		return Undecided
	case client[0].has("crawler"), client[0].first != greeting04 && client[0].first != greeting06:
		return Other
	case len(server) == 0:
		return Undecided
	case server[0].refuses():
		return Refused
	case (client[0].first == greeting04) != (server[0].first == accepted04):
		return Other
	case client[0].first == greeting04:
		return Gnutella
	case !server[0].accepts():
		return Other
	case len(client) == 1:
		return Undecided
	}
	return judgeAgreement(server[0], client[1])
}

func judgeAgreement(reply, confirmation block) Protocol {
	switch {
	case confirmation.refuses():
		return Refused
	case !confirmation.accepts():
		return Other
	case confirmation.lists("connection", "upgrade"):
		if strings.Contains(strings.ToLower(reply.headers["upgrade"]), "tls") {
			return TLS
		}
		return Other
	case reply.lists("content-type", typeG2), confirmation.lists("content-type", typeG2):
		return G2
	case !reply.readable(), !confirmation.readable():
		return Other
	}
	return Gnutella
}

// Protocol returns the verdict so far.
func (h *Handshake) Protocol() Protocol { return h.protocol }

// Expected returns what an undecided handshake will be if the blocks to come simply agree. It is
// for a caller that must choose early, because one end's body has begun.
func (h *Handshake) Expected() Protocol {
	if h.protocol != Undecided {
		return h.protocol
	}
	replies := h.ends[Server].blocks
	if len(replies) == 0 {
		return Gnutella
	}
	agreeing := block{first: status06 + "0.6 200 OK", headers: map[string]string{"connection": replies[0].headers["connection"]}}
	return judgeAgreement(replies[0], agreeing)
}

// Done reports whether an end has sent all of its part of the handshake.
func (h *Handshake) Done(e End) bool { return h.ends[e].done }

// GiveUp settles an undecided handshake as [Other], for a connection that ends
// or runs out of time.
func (h *Handshake) GiveUp() {
	if h.protocol == Undecided {
		h.protocol = Other
	}
}

// Servent returns what an end has said about itself.
func (h *Handshake) Servent(e End) Servent { return describe(h.ends[e].blocks) }

// Announced returns where an end says that it listens. Nothing vouches for that, and the
// address is not valid if the end gave none.
func (h *Handshake) Announced(e End) netip.AddrPort { return merge(h.ends[e].blocks).listenAddress() }

// Agent returns the start of an end's User-Agent. It can hold any bytes.
func (h *Handshake) Agent(e End) string {
	const longest = 100
	agent := merge(h.ends[e].blocks).headers["user-agent"]
	return strings.Clone(agent[:min(len(agent), longest)])
}
