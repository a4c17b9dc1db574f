package fleet

import (
	"cmp"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/fleet/pht"
)

// formatVersion is the first byte of every stored value, and a CRC-32C its last four.
// docs/fleet.md has the layout. A change to it needs a new version, and the old one
// must stay readable.
const formatVersion = 1

var (
	errCorrupt = errors.New("a stored value is corrupt")
	errNewer   = errors.New("a stored value is of a newer format")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

type writer []byte

func newWriter() writer { return writer{formatVersion} }

func (w *writer) number(n uint64) { *w = binary.AppendUvarint(*w, n) }
func (w *writer) word(n uint64)   { *w = binary.BigEndian.AppendUint64(*w, n) }
func (w *writer) bytes(p []byte)  { w.number(uint64(len(p))); *w = append(*w, p...) }

func (w writer) seal() []byte { return binary.BigEndian.AppendUint32(w, crc32.Checksum(w, castagnoli)) }

// A reader returns zeros after its first error.
type reader struct {
	rest []byte
	err  error
}

func open(value []byte) *reader {
	end := len(value) - 4
	switch {
	case end < 1 || binary.BigEndian.Uint32(value[end:]) != crc32.Checksum(value[:end], castagnoli):
		return &reader{err: errCorrupt}
	case value[0] != formatVersion:
		return &reader{err: errNewer}
	}
	return &reader{rest: value[1:end]}
}

func (r *reader) fail() { r.rest, r.err = nil, cmp.Or(r.err, errCorrupt) }

func (r *reader) take(n uint64) (p []byte) {
	if n > uint64(len(r.rest)) {
		r.fail()
		return nil
	}
	p, r.rest = r.rest[:n:n], r.rest[n:]
	return p
}

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.fail()
	}
	r.take(uint64(max(size, 0)))
	return n
}

func (r *reader) word() uint64 { return binary.BigEndian.Uint64(append(r.take(8), make([]byte, 8)...)) }

func (r *reader) bytes() []byte { return r.take(r.number()) }

// count is a number of things that each take at least a byte.
func (r *reader) count() int {
	n := r.number()
	if n > uint64(len(r.rest)) {
		r.fail()
		return 0
	}
	return int(n)
}

// encodeAnswers gives each answer's age, and how long the value lives in the store.
// With the time that it has left there, a reader needs no clock in common.
func encodeAnswers(answers []engine.Shared, now time.Time, lives time.Duration) []byte {
	w := newWriter()
	w.number(uint64(lives.Milliseconds()))
	w.number(uint64(len(answers)))
	for _, a := range answers {
		w.bytes(a.Key.Append(nil))
		w.number(uint64(max(now.Sub(a.Captured), 0).Milliseconds()) + 1) // rounded up
		w.number(uint64(a.WANBytes))
		w.number(uint64(len(a.Hits)))
		for _, hit := range a.Hits {
			w.number(uint64(hit.Hops))
			w.bytes(hit.Payload)
		}
	}
	return w.seal()
}

func decodeAnswers(value []byte, now time.Time, left time.Duration) ([]engine.Shared, error) {
	r := open(value)
	milliseconds := func() time.Duration { return time.Duration(min(r.number(), 1<<40)) * time.Millisecond }
	published := now.Add(-max(milliseconds()-left, 0))
	var answers []engine.Shared
	for range r.count() {
		key, ok := cachetable.ParseKey(r.bytes())
		if !ok {
			r.fail()
			break
		}
		a := engine.Shared{Key: key, Captured: published.Add(-milliseconds()), WANBytes: uint32(r.number())}
		for range r.count() {
			a.Hits = append(a.Hits, cachetable.Hit{Hops: uint8(r.number()), Payload: r.bytes()})
		}
		answers = append(answers, a)
	}
	if r.err != nil {
		return nil, r.err
	}
	return answers, nil
}

// A node's version comes right after the format's, where the conditional put reads it.
func encodeNode(n pht.Node) []byte {
	w := newWriter()
	w.word(n.Version)
	w.number(uint64(n.Kind))
	w.word(n.Merge)
	for _, l := range []pht.Label{n.Prev, n.Next} {
		w.word(l.Bits[0])
		w.word(l.Bits[1])
		w.number(uint64(l.Len))
	}
	w.number(uint64(len(n.Items)))
	for _, item := range n.Items {
		w.word(item.Key[0])
		w.word(item.Key[1])
		w.number(uint64(item.Expires))
		w.bytes([]byte(item.Value))
	}
	return w.seal()
}

// decodeNode makes of a bad value a node that is absent, but can be overwritten.
func decodeNode(value []byte) (pht.Node, error) {
	r := open(value)
	n := pht.Node{Version: r.word(), Kind: pht.Kind(min(r.number(), uint64(pht.Retired))), Merge: r.word()}
	for _, l := range []*pht.Label{&n.Prev, &n.Next} {
		*l = pht.Label{Bits: pht.Key{r.word(), r.word()}, Len: int(min(r.number(), pht.MaxDepth))}
	}
	for range r.count() {
		n.Items = append(n.Items, pht.Item{Key: pht.Key{r.word(), r.word()}, Expires: int64(r.number()), Value: string(r.bytes())})
	}
	if r.err == nil {
		return n, nil
	}
	if n = (pht.Node{}); len(value) >= 9 {
		n.Version = binary.BigEndian.Uint64(value[1:])
	}
	return n, r.err
}

func encodeNotice(n notice) []byte {
	w := newWriter()
	w.bytes(cachetable.Key{Neighbor: n.neighbor}.Append(nil))
	w.bytes(n.push)
	return w.seal()
}

func decodeNotice(value []byte) (n notice, _ error) {
	r := open(value)
	key, ok := cachetable.ParseKey(r.bytes())
	if push := gnutella.Frame(r.bytes()); len(push) > 0 {
		n.push = push
		ok = ok && len(push) >= gnutella.HeaderSize && len(push) <= maxPushBytes && push.Type() == gnutella.TypePush && push.Whole()
	}
	if n.neighbor = key.Neighbor; !ok {
		r.fail()
	}
	return n, r.err
}

func encodeBytes(p []byte) []byte { return append(newWriter(), p...).seal() }

func decodeBytes(value []byte) ([]byte, error) { r := open(value); return r.rest, r.err }
