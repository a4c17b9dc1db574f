// Package shares tells who holds the most of something, as holdings change.
package shares

// Share is one holder's place in a [Ranking]. It must not be copied once it is in one.
type Share[H any] struct {
	Holder H
	at     int // in the heap, plus one
}

// Ranking is a heap of shares. The zero value is empty.
type Ranking[H any] struct{ heap []ranked[H] }

type ranked[H any] struct {
	size  int64
	share *Share[H]
}

// Largest returns the holder of the largest share. ok is false if there is none.
func (r *Ranking[H]) Largest() (holder H, size int64, ok bool) {
	if len(r.heap) == 0 {
		return holder, 0, false
	}
	return r.heap[0].share.Holder, r.heap[0].size, true
}

// Set adds a share, or changes its size.
func (r *Ranking[H]) Set(s *Share[H], size int64) {
	if s.at == 0 {
		r.heap = append(r.heap, ranked[H]{})
		s.at = len(r.heap)
	}
	r.place(s.at-1, ranked[H]{size, s})
}

// Remove takes a share out, if it is there.
func (r *Ranking[H]) Remove(s *Share[H]) {
	if s.at == 0 {
		return
	}
	end := len(r.heap) - 1
	gap, last := s.at-1, r.heap[end]
	r.heap[end], r.heap, s.at = ranked[H]{}, r.heap[:end], 0
	if gap < end {
		r.place(gap, last)
	}
}

// place moves a gap up or down to where x belongs.
func (r *Ranking[H]) place(gap int, x ranked[H]) {
	fill := func(from int) {
		r.heap[gap] = r.heap[from]
		r.heap[gap].share.at, gap = gap+1, from
	}
	for gap > 0 && r.heap[(gap-1)/2].size < x.size {
		fill((gap - 1) / 2)
	}
	for child := 2*gap + 1; child < len(r.heap); child = 2*gap + 1 {
		if child+1 < len(r.heap) && r.heap[child+1].size > r.heap[child].size {
			child++
		}
		if r.heap[child].size <= x.size {
			break
		}
		fill(child)
	}
	r.heap[gap], x.share.at = x, gap+1
}
