package capture

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// The bounds. When the table is full, the datagram idle the longest is given up.
const (
	maxDatagrams = 256
	maxDatagram  = 1 << 16 // bytes
	maxFragments = 128     // of one
	fragmentWait = 30 * time.Second
)

type datagramID struct {
	src, dst netip.Addr
	id       uint32
	protocol header
}

type datagram struct {
	began     time.Time
	fragments []fragment // by offset
	bytes     int
	length    int  // or 0, before the last fragment
	joined    bool // so any more are copies
}

type fragment struct {
	offset int
	data   []byte
}

// fragments joins those of IPv4 and IPv6. gopacket's does only the first, and without a bound.
type fragments struct {
	tally   *tally
	waiting *simplelru.LRU[datagramID, *datagram]
}

func newFragments(t *tally) fragments {
	waiting, _ := simplelru.NewLRU(maxDatagrams, func(_ datagramID, d *datagram) {
		if !d.joined {
			count(&t.unread, Fragment, uint64(len(d.fragments)))
		}
	})
	return fragments{t, waiting}
}

// add returns the datagram's payload, or nil while some is missing.
func (f *fragments) add(id datagramID, offset int, data []byte, more bool, at time.Time) []byte {
	d, ok := f.waiting.Get(id)
	if !ok || at.Sub(d.began).Abs() > fragmentWait {
		f.waiting.Remove(id)
		d = &datagram{began: at}
		f.waiting.Add(id, d)
	}
	i, found := slices.BinarySearchFunc(d.fragments, offset, func(f fragment, offset int) int { return cmp.Compare(f.offset, offset) })
	if found && len(d.fragments[i].data) >= len(data) {
		return nil
	}
	// Two sightings that were cut differently hold each byte twice.
	if offset+len(data) > maxDatagram || d.bytes+len(data) > 2*maxDatagram || len(d.fragments) == maxFragments {
		count(&f.tally.unread, Fragment, 1)
		return nil
	}
	d.fragments, d.bytes = slices.Insert(d.fragments, i, fragment{offset, bytes.Clone(data)}), d.bytes+len(data)
	if !more {
		d.length = offset + len(data)
	}
	if !d.complete() {
		return nil
	}
	whole := make([]byte, d.length)
	for _, piece := range d.fragments {
		copy(whole[min(piece.offset, d.length):], piece.data)
	}
	*d = datagram{began: d.began, joined: true}
	return whole
}

func (d *datagram) complete() bool {
	covered := 0
	for _, piece := range d.fragments {
		if piece.offset > covered {
			break
		}
		covered = max(covered, piece.offset+len(piece.data))
	}
	return d.length > 0 && covered >= d.length
}

// giveUp counts the fragments that are still waiting.
func (f *fragments) giveUp() { f.waiting.Purge() }
