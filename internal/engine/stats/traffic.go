package stats

import (
	"sync/atomic"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// Traffic counts what arrives. It is safe for concurrent use.
type Traffic struct {
	connections [gnutella.Other + 1]atomic.Uint64
	frames      [2][256]atomic.Uint64
}

// Connection counts a connection whose protocol has been decided.
func (t *Traffic) Connection(p gnutella.Protocol) { t.connections[p].Add(1) }

// Frame counts a frame.
func (t *Traffic) Frame(from engine.Side, typ gnutella.Type) { t.frames[from][typ].Add(1) }

// Report returns the counts so far, with the given runs.
func (t *Traffic) Report(runs ...Run) Report {
	c := &t.connections
	return Report{
		Connections: Connections{
			Gnutella: c[gnutella.Gnutella].Load(), TLS: c[gnutella.TLS].Load(), G2: c[gnutella.G2].Load(),
			HTTP: c[gnutella.HTTP].Load(), Refused: c[gnutella.Refused].Load(), Other: c[gnutella.Other].Load(),
		},
		Frames: Directions{Outbound: t.from(engine.Inside), Inbound: t.from(engine.Outside)},
		Runs:   runs,
	}
}

func (t *Traffic) from(side engine.Side) (f Frames) {
	for typ := range t.frames[side] {
		_, count := f.field(gnutella.Type(typ))
		*count += t.frames[side][typ].Load()
	}
	return f
}

func (f *Frames) field(typ gnutella.Type) (name string, count *uint64) {
	switch typ {
	case gnutella.TypePing:
		return "ping", &f.Ping
	case gnutella.TypePong:
		return "pong", &f.Pong
	case gnutella.TypeQuery:
		return "query", &f.Query
	case gnutella.TypeHit:
		return "queryhit", &f.QueryHit
	case gnutella.TypePush:
		return "push", &f.Push
	case gnutella.TypeBye:
		return "bye", &f.Bye
	case gnutella.TypeQRP:
		return "qrp", &f.QRP
	case gnutella.TypeVendor, gnutella.TypeStandardVendor:
		return "vendor", &f.Vendor
	}
	return "other", &f.Other
}

// TypeName returns the JSON key under which a frame type is counted.
func TypeName(typ gnutella.Type) string {
	name, _ := new(Frames).field(typ)
	return name
}

// ByName returns the counts under their JSON keys.
func (f Frames) ByName() map[string]uint64 {
	named := map[string]uint64{}
	for typ := range 256 {
		name, count := f.field(gnutella.Type(typ))
		named[name] = *count
	}
	return named
}

// ByName returns the counts under their JSON keys.
func (c Connections) ByName() map[string]uint64 {
	return map[string]uint64{
		"gnutella": c.Gnutella, "tls": c.TLS, "g2": c.G2, "http": c.HTTP, "refused": c.Refused, "other": c.Other,
	}
}

// ByName returns the counts under their JSON keys.
func (f Flow) ByName() map[string]uint64 {
	return map[string]uint64{
		"from_outside": f.FromOutside, "to_inside": f.ToInside, "from_inside": f.FromInside, "to_outside": f.ToOutside,
	}
}

// ByName returns the counts under their JSON keys.
func (c Cache) ByName() map[string]uint64 {
	return map[string]uint64{
		"hit": c.Hit, "miss": c.Miss, "duplicate": c.Duplicate, "bypass": c.Bypass, "withheld": c.Withheld,
	}
}
