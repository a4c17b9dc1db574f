package report

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/replay"
)

// A line is one message, decoded as far as its type is known.
type line struct {
	Time      time.Time      `json:"time"`
	Direction string         `json:"direction"`
	Src       netip.AddrPort `json:"src"`
	Dst       netip.AddrPort `json:"dst"`
	Type      string         `json:"type"`
	MUID      string         `json:"muid"`
	TTL       uint8          `json:"ttl"`
	Hops      uint8          `json:"hops"`
	Length    int            `json:"length"`
	Detail    string         `json:"detail,omitempty"`
	Text      *string        `json:"text,omitempty"`
	Files     []string       `json:"files,omitempty"`
}

// Frame writes a message on one line, with text from the network quoted.
func Frame(w io.Writer, m replay.Message, asJSON bool) error {
	l := describe(m)
	if asJSON {
		return json.NewEncoder(stats.InertJSON{Writer: w}).Encode(l)
	}
	out := fmt.Appendf(nil, "%s %-8s %v > %v %s %s ttl=%d hops=%d len=%d",
		l.Time.Format("2006-01-02T15:04:05.000000Z"), l.Direction, l.Src, l.Dst, l.Type, l.MUID, l.TTL, l.Hops, l.Length)
	if l.Detail != "" {
		out = append(append(out, ' '), l.Detail...)
	}
	if l.Text != nil {
		out = fmt.Appendf(out, " %q", *l.Text)
	}
	for _, file := range l.Files {
		out = fmt.Appendf(out, " %q", file)
	}
	_, err := w.Write(append(out, '\n'))
	return err
}

func describe(m replay.Message) line {
	f, p := m.Frame, m.Frame.Payload()
	l := line{
		Time: m.At.UTC(), Direction: [...]string{"outbound", "inbound"}[m.From], Src: m.Src, Dst: m.Dst,
		Type: stats.TypeName(f.Type()), MUID: f.MUID().String(), TTL: f.TTL(), Hops: f.Hops(), Length: len(p),
	}
	le := binary.LittleEndian
	var err error
	switch typ := f.Type(); {
	case !f.Whole():
		l.Detail = "unparsed: too long, or flags in its length"
	case typ == gnutella.TypeQuery:
		var q gnutella.Query
		if q, err = gnutella.ParseQuery(p); err == nil {
			l.Detail, l.Text = fmt.Sprintf("flags=%x", q.Flags), new(string(q.Text))
			if len(q.Extensions) > 0 {
				l.Detail += fmt.Sprintf(" extensions=%+q", q.Extensions)
			}
		}
	case typ == gnutella.TypeHit:
		var h gnutella.Hit
		if h, err = gnutella.ParseHit(p); err == nil {
			l.Detail = fmt.Sprintf("provider=%v speed=%d push=%v", h.Provider, h.Speed, h.NeedsPush())
			for r := range h.Results {
				l.Files = append(l.Files, string(r.Name))
			}
		}
	case typ == gnutella.TypePong && len(p) >= 14:
		l.Detail = fmt.Sprintf("host=%v files=%d", netip.AddrPortFrom(netip.AddrFrom4([4]byte(p[2:])), le.Uint16(p)), le.Uint32(p[6:]))
	case typ == gnutella.TypeBye && len(p) >= 3:
		l.Detail, l.Text = fmt.Sprint("code=", le.Uint16(p)), new(string(p[2:len(p)-1]))
	case typ == gnutella.TypeQRP:
		var step gnutella.QRPStep
		step, err = gnutella.ParseQRP(p)
		l.Detail = [...]string{"", "reset", "patch", "last patch"}[step]
	case l.Type == "vendor" && len(p) >= 8:
		l.Detail = fmt.Sprintf("kind=%+q/%dv%d", p[:4], le.Uint16(p[4:]), le.Uint16(p[6:]))
	case l.Type == "other":
		l.Detail = fmt.Sprintf("type=%#02x", uint8(typ))
	}
	if err != nil {
		l.Detail = "malformed"
	}
	return l
}
