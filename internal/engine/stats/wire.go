package stats

import "github.com/gwproxy/gwproxy/internal/engine/wire"

// Wire is the links' TCP payload on the WAN, both ways, with a cache and without.
type Wire struct {
	Bytes           uint64 `json:"bytes"`
	UncachedBytes   uint64 `json:"uncached_bytes"`
	Packets         uint64 `json:"packets"`
	UncachedPackets uint64 `json:"uncached_packets"`
	// Live says that the cache is at work: its figures are counted, and the uncached ones are
	// worked out. Otherwise it is the other way round.
	Live bool `json:"live"`
	// UnsampledBytes are those of the counted ones whose links were judged by others.
	UnsampledBytes uint64 `json:"unsampled_bytes"`
}

// NewWire sets two counts side by side.
func NewWire(cached, uncached wire.Count, unsampled uint64) Wire {
	return Wire{Bytes: cached.Bytes, Packets: cached.Packets, UncachedBytes: uncached.Bytes, UncachedPackets: uncached.Packets, UnsampledBytes: unsampled}
}

// Saved returns the bytes that the cache keeps off the WAN, which may be negative.
func (w Wire) Saved() int64 { return int64(w.UncachedBytes) - int64(w.Bytes) }

// Saving returns them as a share of all, or nil if there are none.
func (w Wire) Saving() *float64 { return cut(w.Bytes, w.UncachedBytes) }

func cut(after, before uint64) *float64 {
	if left := Share(after, before); left != nil {
		return new(1 - *left)
	}
	return nil
}
