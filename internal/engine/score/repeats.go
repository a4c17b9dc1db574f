package score

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

const maxUnrepeated = 1 << 16 // searches from one side; after that many, nobody looks

// repeats finds out whether any neighbor was asked one question by two searches, whatever a cache
// made of them.
type repeats struct {
	over  atomic.Bool
	mu    sync.Mutex
	first map[uint64]gnutella.MUID
	found bool
}

func (r *repeats) see(seed maphash.Seed, neighbor host, f gnutella.Frame) {
	if r.over.Load() {
		return
	}
	query, _ := gnutella.ParseQuery(f.Payload())
	question, err := query.AppendVariant(gnutella.AppendFolded(nil, query.Text))
	if err != nil {
		return
	}
	key := maphash.Comparable(seed, neighbor) ^ maphash.Bytes(seed, question)
	r.mu.Lock()
	defer r.mu.Unlock()
	muid, seen := r.first[key]
	switch {
	case r.over.Load():
	case seen && muid != f.MUID(), len(r.first) == maxUnrepeated:
		r.found, r.first = seen && muid != f.MUID(), nil
		r.over.Store(true)
	case r.first == nil:
		r.first = map[uint64]gnutella.MUID{key: f.MUID()}
	default:
		r.first[key] = f.MUID()
	}
}

// repeated reports on the directions that a run caches, or returns nil if that is not known.
func (s *Scorer) repeated(run runSet) *bool {
	verdict := new(false)
	for _, from := range []engine.Side{engine.Inside, engine.Outside} {
		r := &s.repeats[from]
		if s.caching[from]&run == 0 || !r.over.Load() {
			continue
		}
		if r.found { // final once over is set
			return new(true)
		}
		verdict = nil
	}
	return verdict
}
