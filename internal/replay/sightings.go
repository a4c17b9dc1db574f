package replay

import (
	"hash/maphash"
	"net/netip"
	"slices"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/replay/reassembly"
)

// A capture on a router can show one connection twice. Around a NAT, the two have the same sequence
// numbers. Around a proxy they have only the same content, and one is nested in the other: it
// sees the client's bytes first and the server's last. The sighting on the inside is the one to read.

const (
	maxSightingKeys = 1 << 14 // the oldest is forgotten
	maxAlike        = 4       // sightings under one key
	maxMarks        = 2 * patientFrames
)

// A sighting is how one captured connection began.
type sighting struct {
	ends   [2]netip.AddrPort
	first  [2]uint32
	order  uint64
	marks  []mark
	framed bool // the marks are of frames, and not of each end's first bytes
	state  sightingState
}

type sightingState uint8

const (
	undecided sightingState = iota
	claimed
	yielded
)

// A mark stands for something that one end sent.
type mark struct {
	hash  uint64
	from  gnutella.End
	order uint64
}

type sightings struct {
	seed  maphash.Seed
	order uint64
	byKey *simplelru.LRU[uint64, []*sighting] // by first numbers, and by each mark
}

func newSightings() sightings {
	byKey, _ := simplelru.NewLRU[uint64, []*sighting](maxSightingKeys, nil)
	return sightings{seed: maphash.MakeSeed(), byKey: byKey}
}

func (all *sightings) add(c *reassembly.Conn) *sighting {
	all.order++
	s := &sighting{ends: [2]netip.AddrPort{c.Client, c.Server}, first: c.First, order: all.order}
	all.index(s.numbers(), s)
	return s
}

func (s *sighting) numbers() uint64 { return uint64(s.first[0])<<32 | uint64(s.first[1]) }

func (all *sightings) index(key uint64, s *sighting) {
	alike, _ := all.byKey.Get(key)
	all.byKey.Add(key, append(slices.Clone(alike[max(len(alike)+1-maxAlike, 0):]), s))
}

// spoke notes an end's first bytes.
func (all *sightings) spoke(s *sighting, from gnutella.End, p []byte) {
	if !s.framed {
		all.mark(s, from, p)
	}
}

// sent notes a frame of a link whose handshake was not seen.
func (all *sightings) sent(s *sighting, from gnutella.End, f gnutella.Frame) {
	if !s.framed {
		s.framed, s.marks = true, nil
	}
	if len(s.marks) < maxMarks {
		all.mark(s, from, f)
	}
}

func (all *sightings) mark(s *sighting, from gnutella.End, p []byte) {
	all.order++
	m := mark{maphash.Bytes(all.seed, p), from, all.order}
	s.marks = append(s.marks, m)
	all.index(m.hash, s)
}

// claim reports whether s is to be read: it has no twin, or is the better of the two.
func (all *sightings) claim(s *sighting, in *inside) bool {
	keys := []uint64{s.numbers()}
	for _, m := range s.marks {
		keys = append(keys, m.hash)
	}
	for _, key := range keys {
		alike, _ := all.byKey.Peek(key)
		for _, other := range alike {
			if other == s || other.state == yielded || !s.isTwinOf(other) {
				continue
			}
			// One that does not cross the gateway has not been read, whatever it claimed.
			if !other.ignored(in) && (other.state == claimed || s.ignored(in) || !s.nearerInside(other, in)) {
				s.state = yielded
				return false
			}
		}
	}
	s.state = claimed
	return true
}

func (s *sighting) ignored(in *inside) bool { return in.ignores(s.ends[0].Addr(), s.ends[1].Addr()) }

// pair returns the ends of both in s's order, and the first mark that they have in common from
// each end, as s and as the other saw it.
func (s *sighting) pair(other *sighting) (theirs [2]netip.AddrPort, common [2][]mark) {
	theirs = other.ends
	for _, m := range s.marks {
		i := slices.IndexFunc(other.marks, func(o mark) bool { return o.hash == m.hash })
		if i < 0 || common[m.from] != nil {
			continue
		}
		if common[m.from] = []mark{m, other.marks[i]}; other.marks[i].from != m.from {
			theirs = [2]netip.AddrPort{other.ends[1], other.ends[0]}
		}
	}
	return theirs, common
}

// renamedEnd returns the end that a box between two sightings would have given another name.
func (s *sighting) renamedEnd(theirs [2]netip.AddrPort) (_ gnutella.End, ok bool) {
	client, server, theirClient, theirServer := s.ends[0], s.ends[1], theirs[0], theirs[1]
	sameHost := client.Addr() == theirClient.Addr()
	switch {
	case s.ends == theirs: // the ports were used again
		return 0, false
	case server == theirServer, server.Addr().IsLoopback() != theirServer.Addr().IsLoopback(): // the second is --upstream
		return gnutella.Client, true
	case client == theirClient, s.framed && sameHost && server.Addr() == theirServer.Addr():
		return gnutella.Server, true
	}
	// A port that is forwarded to a proxy changes one end's address, and the other's port.
	return gnutella.Server, sameHost && !isPrivate(client.Addr()) && (isPrivate(server.Addr()) || isPrivate(theirServer.Addr()))
}

func (s *sighting) isTwinOf(other *sighting) bool {
	theirs, common := s.pair(other)
	renamed, ok := s.renamedEnd(theirs)
	a, b := s.ends[renamed].Addr(), theirs[renamed].Addr()
	switch {
	case !ok, a != b && networkOf(a).Contains(b): // the second is two hosts of one site
		return false
	case a != b && s.first == other.first:
		return true
	case s.framed || other.framed: // a servent may send one frame to many, but two do not send the same
		return common[renamed] != nil
	}
	return s.nests(other, common) || other.nests(s, mirrored(common))
}

func mirrored(common [2][]mark) (swapped [2][]mark) {
	for end, marks := range common {
		if marks != nil {
			swapped[end] = []mark{marks[1], marks[0]}
		}
	}
	return swapped
}

// nests reports whether the inner one's greeting and reply came between those of s.
func (s *sighting) nests(inner *sighting, common [2][]mark) bool {
	greeting, reply := common[gnutella.Client], common[gnutella.Server]
	switch {
	case greeting == nil || greeting[0].order > greeting[1].order:
		return false
	case reply != nil:
		return reply[1].order < reply[0].order
	}
	return len(s.marks) == 1 && len(inner.marks) <= 2 && inner.state == undecided
}

// nearerInside goes by the addresses, or else by who first saw what the inside end sent.
func (s *sighting) nearerInside(other *sighting, in *inside) bool {
	theirs, common := s.pair(other)
	placed := func(ends [2]netip.AddrPort) (n int) {
		for _, end := range ends {
			if engine.SideOf(end.Addr(), in.networks) == engine.Inside {
				n += 4
			}
			if isPrivate(end.Addr()) {
				n++
			}
		}
		return n
	}
	if ours, others := placed(s.ends), placed(theirs); ours != others {
		return ours > others
	}
	insideEnd := gnutella.Client
	client, server := placed([2]netip.AddrPort{s.ends[0]}), placed([2]netip.AddrPort{1: s.ends[1]})
	if server > client || server == client && s.ends[0] == theirs[0] { // a NAT changes the inside end
		insideEnd = gnutella.Server
	}
	for _, end := range bothEnds {
		if marks := common[end]; marks != nil {
			return (marks[0].order < marks[1].order) == (end == insideEnd)
		}
	}
	return (s.order < other.order) == (insideEnd == gnutella.Client)
}
