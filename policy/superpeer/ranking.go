package superpeer

import "slices"

// Ranking is a weak peer's LFU list of super-peers S. The zero value is empty.
type Ranking[S comparable] struct{ list []ranked[S] } // the highest first

type ranked[S any] struct {
	peer     S
	priority int32
}

// Credit counts an answer from a super-peer. A new one takes the lowest's place in
// a list of size.
func (r *Ranking[S]) Credit(peer S, size int) {
	at := slices.IndexFunc(r.list, func(x ranked[S]) bool { return x.peer == peer })
	if at < 0 {
		r.list = append(r.list[:min(len(r.list), size-1)], ranked[S]{peer: peer})
		at = len(r.list) - 1
	}
	r.list[at].priority = min(r.list[at].priority+1, 1<<24)
	for ; at > 0 && r.list[at].priority >= r.list[at-1].priority; at-- {
		r.list[at], r.list[at-1] = r.list[at-1], r.list[at]
	}
}

func (r *Ranking[S]) remove(peer S) {
	r.list = slices.DeleteFunc(r.list, func(x ranked[S]) bool { return x.peer == peer })
}

// Find returns the highest super-peer that has what is wanted.
func (r *Ranking[S]) Find(has func(S) bool) (peer S, ok bool) {
	for _, x := range r.list {
		if has(x.peer) {
			return x.peer, true
		}
	}
	return peer, false
}

// Priority returns how often a listed super-peer has answered, or 0.
func (r *Ranking[S]) Priority(peer S) int {
	if at := slices.IndexFunc(r.list, func(x ranked[S]) bool { return x.peer == peer }); at >= 0 {
		return int(r.list[at].priority)
	}
	return 0
}

// Pick chooses a super-peer in proportion to its priority, given a random number.
// The list must not be empty.
func (r *Ranking[S]) Pick(random uint64) S {
	return r.list[pick(len(r.list), random, func(i int) int { return int(r.list[i].priority) })].peer
}

func pick(n int, random uint64, weight func(int) int) (i int) {
	total := 0
	for i := range n {
		total += weight(i)
	}
	for rest := int(random % uint64(total)); rest >= weight(i); i++ {
		rest -= weight(i)
	}
	return i
}

// Network is the super-peers, each known by its position.
//
// Deprecated: [Policy] runs the protocols, on a gateway and in the experiment.
type Network[F comparable] struct {
	Caches []*FileCache[F]
	// ListSize is how many super-peers a weak peer ranks.
	ListSize int
}

// Search is the search protocol. The weak peer tries its own super-peers, the
// highest first. Failing that, one of them searches the others and keeps the file.
func (n Network[F]) Search(own *Ranking[int32], file F, random uint64) (found, nearby bool) {
	holder, nearby := own.Find(func(s int32) bool { return n.Caches[s].Use(file) })
	found = nearby
	for i := uint64(0); !found && i < uint64(len(n.Caches)); i++ {
		holder = int32((random>>32 + i) % uint64(len(n.Caches)))
		if found = n.Caches[holder].Has(file); found {
			n.Insert(own, file, random)
		}
	}
	if found {
		own.Credit(holder, n.ListSize)
	}
	return found, nearby
}

// Insert is the insert protocol: a weak peer tells one of its super-peers of a file.
func (n Network[F]) Insert(own *Ranking[int32], file F, random uint64) {
	n.Caches[own.Pick(random&(1<<32-1))].Insert(file)
}
