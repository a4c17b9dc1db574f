package testkit

import (
	"crypto/sha1"
	"encoding/base32"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"

	"github.com/gwproxy/gwproxy/gnutella"
)

// Chatter makes frames that compress as a busy link's do: random MUIDs and hashes, names from
// a large vocabulary, and popular files and providers that come again.
type Chatter struct {
	random           *rand.Rand
	files, providers *rand.Zipf
}

// NewChatter returns the same frames for the same seed.
func NewChatter(seed uint64) *Chatter {
	random := rand.New(rand.NewPCG(seed, 0))
	return &Chatter{random, rand.NewZipf(random, 1.05, 30, 1<<20), rand.NewZipf(random, 1.2, 10, 5000)}
}

var syllables = strings.Fields("the an in er re on at en nd ti es or te of ed is it al ar st to nt ng se ha as ou io le ve co me de hi ri ro ic ne ea ra ce li ch ll be ma si om ur y s lo ght bl sun")

func words(file uint64) (all []string) {
	random := rand.New(rand.NewPCG(file, 1))
	vocabulary := rand.NewZipf(random, 1.1, 3, 30_000)
	for range 3 + random.IntN(5) {
		letters, word := rand.New(rand.NewPCG(vocabulary.Uint64(), 2)), ""
		for range 2 + letters.IntN(3) {
			word += syllables[letters.IntN(len(syllables))]
		}
		all = append(all, word)
	}
	return all
}

func (c *Chatter) frame(typ gnutella.Type, payload []byte) gnutella.Frame {
	var muid gnutella.MUID
	binary.BigEndian.PutUint64(muid[:], c.random.Uint64())
	binary.BigEndian.PutUint64(muid[8:], c.random.Uint64())
	muid[8], muid[15] = 0xFF, 0
	return gnutella.AppendFrame(nil, muid, typ, uint8(1+c.random.IntN(3)), uint8(1+c.random.IntN(3)), payload)
}

// Query returns a search for some words of a file's name.
func (c *Chatter) Query() gnutella.Frame {
	query := gnutella.Query{Flags: [2]byte{0xE0, 0x32}, Text: []byte(strings.Join(words(c.files.Uint64())[:1+c.random.IntN(3)], " "))}
	query.Extensions = []byte([]string{"", "urn:\x00", "\xC3\x82PR\x40\x00", "urn:\x1C\xC3\x01M\x41\x04\x82PR\x40\x00"}[c.random.IntN(4)])
	return c.frame(gnutella.TypeQuery, query.Append(nil))
}

// Hit returns a few files of one provider, each with its hash.
func (c *Chatter) Hit() gnutella.Frame {
	var results []gnutella.Result
	for range 1 + c.random.IntN(1+c.random.IntN(8)) {
		file := c.files.Uint64()
		hash := sha1.Sum(fmt.Append(nil, file))
		results = append(results, gnutella.Result{
			Index: c.random.Uint32N(3000), Size: binary.BigEndian.Uint32(hash[:]) >> 9,
			Name:       fmt.Appendf(nil, "%02d - %s.%s", hash[0]%16, strings.Join(words(file), " "), []string{"mp3", "mp3", "ogg", "avi"}[hash[1]%4]),
			Extensions: fmt.Appendf(nil, "urn:sha1:%s\x1C\xC3\x82CT\x44%s\x5F", base32.StdEncoding.EncodeToString(hash[:]), hash[2:5]),
		})
	}
	id := sha1.Sum(fmt.Append(nil, "provider ", c.providers.Uint64()))
	hit := gnutella.Hit{Provider: netip.AddrPortFrom(netip.AddrFrom4([4]byte(id[16:])), 6346), Speed: 64 << (id[0] % 6), ServentID: [16]byte(id[:])}
	payload := gnutella.AppendHit(nil, hit, results)
	trailer := []string{"GTKG\x02\x2D\x21\xC3\x02BH\x40\x85GTKGV\x45\x01\x02\x03\x00\x00", "LIME\x04\x3C\x39\x01\x00\x01\xC3\x82BH\x40\x00"}[id[1]%2]
	return c.frame(gnutella.TypeHit, slices.Insert(payload, len(payload)-len(hit.ServentID), []byte(trailer)...))
}
