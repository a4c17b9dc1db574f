package score

import (
	"hash/maphash"
	"time"
	"unsafe"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/base/hashindex"
	"github.com/gwproxy/gwproxy/internal/base/prefetch"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// Hits for a search that has been forgotten pass unscored.
const (
	searchAge   = 10 * time.Minute
	searchBytes = 32 << 20 // in all; the oldest give way
)

// searches is a queue, oldest first. A full one forgets a search for each that begins, and
// reuses its memory.
type searches struct {
	index          hashindex.Index
	slots          []*search
	oldest, newest *search
	spare          *search           // chained like the queue
	rooms          [17][][]queryCopy // spare ones, by their capacity
	weight         int
	seed           maphash.Seed
}

func (q *searches) hash(muid gnutella.MUID) uint32 { return uint32(maphash.Comparable(q.seed, muid)) }

func (q *searches) expect(muid gnutella.MUID) { q.index.Prefetch(q.hash(muid)) }

func (q *searches) find(muid gnutella.MUID) *search {
	if slot, ok := q.index.Find(q.hash(muid), func(slot int) bool { return q.slots[slot].muid == muid }); ok {
		return q.slots[slot]
	}
	return nil
}

func (q *searches) begin(muid gnutella.MUID, now time.Time) *search {
	const atOnce = 256 // so that the first search after a quiet time does not take long
	for n := 0; n < atOnce && q.oldest != nil && now.UnixNano()-q.oldest.began > int64(searchAge); n++ {
		q.dropOldest()
	}
	if s := q.find(muid); s != nil {
		return s
	}
	s := q.spare
	if s == nil {
		s = &search{slot: len(q.slots)}
		q.slots = append(q.slots, s)
	}
	q.spare, s.newer, s.muid, s.began = s.newer, nil, muid, now.UnixNano()
	if q.oldest == nil {
		q.oldest = s
	} else {
		q.newest.newer = s
	}
	q.newest = s
	q.index.Insert(q.hash(muid), s.slot)
	return s
}

func (q *searches) reweigh(s *search) {
	const indexBytes = 24
	weight := indexBytes + int(unsafe.Sizeof(*s)) + cap(s.copies)*int(unsafe.Sizeof(queryCopy{})) +
		cap(s.results)*int(unsafe.Sizeof(result{})) + cap(s.lost)*int(unsafe.Sizeof(lostHit{})) + s.deferredBytes + len(s.late)*int(unsafe.Sizeof(lateCopy{}))
	q.weight += weight - s.weight
	s.weight = weight
	for q.weight > searchBytes && q.oldest != s {
		q.dropOldest()
	}
}

func (q *searches) dropOldest() {
	s := q.oldest
	q.index.Remove(q.hash(s.muid), s.slot)
	if q.oldest, q.weight = s.newer, q.weight-s.weight; q.oldest != nil {
		q.expect(q.oldest.muid)
		prefetch.All(q.oldest.newer)
	}
	for _, late := range s.late {
		late.search = nil
	}
	q.keepRoom(s.copies)
	*s, q.spare = search{slot: s.slot, newer: q.spare}, s
}

// copyOn returns a search's copy on a link, which may be new.
func (q *searches) copyOn(s *search, l *Link, from engine.Side, now time.Time) *queryCopy {
	if c := s.find(l, from); c != nil {
		return c
	}
	if len(s.copies) == maxCopies {
		return &queryCopy{link: l, from: from}
	}
	if full := s.copies; len(full) == cap(full) {
		s.copies = append(q.takeRoom(max(2*len(full), 1)), full...)
		q.keepRoom(full)
	}
	s.copies = append(s.copies, queryCopy{link: l, from: from, at: now.UnixNano()})
	return &s.copies[len(s.copies)-1]
}

func (q *searches) takeRoom(size int) (room []queryCopy) {
	if size >= len(q.rooms) || len(q.rooms[size]) == 0 {
		return make([]queryCopy, 0, size)
	}
	last := len(q.rooms[size]) - 1
	room, q.rooms[size] = q.rooms[size][last], q.rooms[size][:last]
	return room
}

func (q *searches) keepRoom(room []queryCopy) {
	const each = 1024
	if size := cap(room); size > 0 && size < len(q.rooms) && len(q.rooms[size]) < each {
		clear(room)
		q.rooms[size] = append(q.rooms[size], room[:0])
	}
}
