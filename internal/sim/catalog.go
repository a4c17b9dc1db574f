package sim

import (
	"math/rand/v2"

	"github.com/gwproxy/gwproxy/internal/sim/draw"
)

// In the catalog, a file's name is its artist and two words of title. Each artist
// has ten files, and no other word is shared, so matching is arithmetic.
const filesEachArtist = 10

// A search is some of one file's three keywords, as a bit set with the artist lowest.
type search struct {
	file  int32
	words uint8
}

const (
	byArtist   = 0b001
	allKeyword = 0b111
)

// drawSearch picks any of the seven non-empty subsets with equal chance.
func drawSearch(popularity draw.Weights, random *rand.Rand) search {
	s := search{file: int32(popularity.Draw(random)), words: uint8(1 + random.IntN(allKeyword))}
	if s.words == byArtist {
		s.file -= s.file % filesEachArtist // one text, so one search
	}
	return s
}

// files returns the range of files that match.
func (s search) files() (first, end int32) {
	if s.words == byArtist {
		return s.file, s.file + filesEachArtist
	}
	return s.file, s.file + 1
}

func (s search) matches(file int32) bool {
	first, end := s.files()
	return first <= file && file < end
}

func (s search) appendText(dst []byte) []byte {
	start := len(dst)
	for i, id := range [...]int32{s.file / filesEachArtist, s.file, s.file} {
		if s.words&(1<<i) == 0 {
			continue
		}
		if len(dst) > start {
			dst = append(dst, ' ')
		}
		const consonants, vowels = "bdfghjklmnprstvz", "aeiou"
		for n := 3*int(id) + i + 80; n > 0; n /= 80 {
			dst = append(dst, consonants[n%16], vowels[n%80/16])
		}
	}
	return dst
}

func (s search) text() string { return string(s.appendText(nil)) }

func fileName(file int32) string { return search{file, allKeyword}.text() }
