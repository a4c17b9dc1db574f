package gnutella

import (
	"bytes"
	"encoding/binary"
	"net/netip"
)

const (
	hitHeadSize    = 11
	resultHeadSize = 8
	serventIDSize  = 16
	vendorSize     = 4

	hitFlagPush = 0x01
)

// Hit is the payload of a [TypeHit] frame: one provider's results.
type Hit struct {
	Provider  netip.AddrPort // as the provider claims; never to be trusted
	Speed     uint32         // kb/s
	ServentID [serventIDSize]byte

	results []byte
	trailer []byte
}

// Result is one file in a hit.
type Result struct {
	Index      uint32
	Size       uint32
	Name       []byte
	Extensions []byte // URNs, text and GGEP
}

// ParseHit checks a hit's payload and splits it.
func ParseHit(payload []byte) (Hit, error) {
	speed, ok := HitSpeed(payload)
	if !ok {
		return Hit{}, ErrMalformed
	}
	idAt := len(payload) - serventIDSize
	body := payload[hitHeadSize:idAt]
	trailer := body
	for range payload[0] {
		if _, trailer, ok = cutResult(trailer); !ok {
			return Hit{}, ErrMalformed
		}
	}
	return Hit{
		Provider:  netip.AddrPortFrom(netip.AddrFrom4([4]byte(payload[3:])), binary.LittleEndian.Uint16(payload[1:])),
		Speed:     speed,
		ServentID: [serventIDSize]byte(payload[idAt:]),
		results:   body[:len(body)-len(trailer)],
		trailer:   trailer,
	}, nil
}

// HitSpeed reads only the speed of a hit, in constant time. ok is false if the payload is
// too short to be one.
func HitSpeed(payload []byte) (speed uint32, ok bool) {
	if len(payload) < hitHeadSize+serventIDSize {
		return 0, false
	}
	return binary.LittleEndian.Uint32(payload[7:]), true
}

// AppendHit appends the payload of a hit from h's provider that lists results,
// of which there may be at most 255. A provider without an IPv4 address is
// written as 0.0.0.0.
func AppendHit(dst []byte, h Hit, results []Result) []byte {
	var ip [4]byte
	if addr := h.Provider.Addr().Unmap(); addr.Is4() {
		ip = addr.As4()
	}
	dst = binary.LittleEndian.AppendUint16(append(dst, byte(len(results))), h.Provider.Port())
	dst = binary.LittleEndian.AppendUint32(append(dst, ip[:]...), h.Speed)
	for _, r := range results {
		dst = binary.LittleEndian.AppendUint32(dst, r.Index)
		dst = binary.LittleEndian.AppendUint32(dst, r.Size)
		dst = append(append(dst, r.Name...), 0)
		dst = append(append(dst, r.Extensions...), 0)
	}
	return append(append(dst, h.trailer...), h.ServentID[:]...)
}

// Results yields the hit's files in order.
func (h Hit) Results(yield func(Result) bool) {
	for rest := h.results; len(rest) > 0; {
		var r Result
		if r, rest, _ = cutResult(rest); !yield(r) {
			return
		}
	}
}

func cutResult(p []byte) (r Result, rest []byte, ok bool) {
	if len(p) < resultHeadSize {
		return Result{}, nil, false
	}
	r.Index, r.Size = binary.LittleEndian.Uint32(p), binary.LittleEndian.Uint32(p[4:])
	r.Name, rest, _ = bytes.Cut(p[resultHeadSize:], []byte{0})
	r.Extensions, rest, ok = bytes.Cut(rest, []byte{0})
	return r, rest, ok
}

// NeedsPush reports whether the provider is firewalled, and so can be reached
// only by a Push that retraces the hit's route.
func (h Hit) NeedsPush() bool {
	// Unlike the other flags, Push has its value first and its validity second.
	open, _ := h.splitTrailer()
	return len(open) > 0 && open[0]&hitFlagPush != 0 && (len(open) == 1 || open[1]&hitFlagPush != 0)
}

// Replayable reports whether the hit is valid under another query's MUID. One
// that holds a query's security token, or that answers a multicast, is not.
func (h Hit) Replayable() bool {
	// Vendors put bytes of their own before the GGEP block, so try each magic.
	_, private := h.splitTrailer()
	for search := (ggepSearch{}); ; {
		at := bytes.IndexByte(private, ggepMagic)
		if at < 0 {
			return true
		}
		block, rest, ok := search.parse(private[at:])
		if !ok {
			rest = private[at+1:]
		}
		for ext := range block.All {
			if id := string(ext.ID); id == "SO" || id == "MCAST" {
				return false
			}
		}
		private = rest
	}
}

func (h Hit) splitTrailer() (open, private []byte) {
	if len(h.trailer) <= vendorSize {
		return nil, nil
	}
	rest := h.trailer[vendorSize+1:]
	n := min(int(h.trailer[vendorSize]), len(rest))
	return rest[:n], rest[n:]
}

// Length returns the file's size, which from 4 GiB on is in the GGEP extension LF.
func (r Result) Length() uint64 {
	var search ggepSearch
	for p := r.Extensions; len(p) > 0; {
		block, rest, ok := search.parse(p)
		if !ok {
			_, rest, _ = bytes.Cut(p, []byte{extensionSeparator})
		}
		for ext := range block.All {
			if string(ext.ID) != "LF" || ext.flags&ggepZlib != 0 { // eight bytes never gain from zlib
				continue
			}
			if value, err := ext.Value(); err == nil && len(value) <= 8 {
				var length [8]byte
				copy(length[:], value)
				return binary.LittleEndian.Uint64(length[:])
			}
		}
		p = rest
	}
	return uint64(r.Size)
}
