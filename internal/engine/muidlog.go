package engine

import (
	"sync"
	"time"

	"github.com/gwproxy/gwproxy/cmt"
	"github.com/gwproxy/gwproxy/gnutella"
)

const stripes = 16

// A muidLog holds facts on recent searches. A search's neighbors are in different shards, so it
// has locks of its own, which are taken last.
type muidLog [stripes]struct {
	sync.Mutex
	facts *cmt.Table[uint64]
}

func newMUIDLog(size int, age time.Duration) *muidLog {
	const leastEach = 64
	log := new(muidLog)
	for i := range log {
		log[i].facts = cmt.New[uint64](max(size/stripes, leastEach), age, nil)
	}
	return log
}

func (log *muidLog) locked(muid gnutella.MUID, use func(*cmt.Table[uint64])) {
	sum := 0
	for _, b := range muid {
		sum += int(b)
	}
	stripe := &log[sum%stripes]
	stripe.Lock()
	defer stripe.Unlock()
	use(stripe.facts)
}
