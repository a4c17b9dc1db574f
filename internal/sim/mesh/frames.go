package mesh

import (
	"encoding/base32"
	"encoding/binary"
	"fmt"
	"net/netip"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/sim/draw"
)

// A file is one copy at one provider. It matches one text.
type file struct {
	id   fileID
	text int
}

// A fileID is a result's index in a hit.
type fileID uint32

// firstSpam is set in the id of every result that a spammer has made up.
const firstSpam fileID = 1 << 31

// wording gives each text two words, of which the first is common to several texts.
func wording(text int) string {
	const artists = 97
	return fmt.Sprintf("artist%d title%d", text%artists, text)
}

// hash16 returns bytes that do not compress, as a real MUID or servent id does not.
func hash16(a, b uint64) (h [16]byte) {
	binary.LittleEndian.PutUint64(h[:], draw.Mix(a, b, 0))
	binary.LittleEndian.PutUint64(h[8:], draw.Mix(a, b, 1))
	return h
}

func (s *servent) guid() [16]byte { return hash16(0, s.id) }

func (s *servent) address() netip.AddrPort {
	first := [2]byte{engine.Inside: 10, engine.Outside: 44}[s.side]
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{first, byte(s.id >> 16), byte(s.id >> 8), byte(s.id)}), 6346)
}

func (s *servent) endpoint() engine.Endpoint {
	return engine.Endpoint{Addr: s.address(), Announced: s.address(), Servent: gnutella.Servent{Role: s.role, Deflate: true, ListenPort: s.address().Port()}}
}

func queryFrame(muid gnutella.MUID, text int, ttl uint8) gnutella.Frame {
	const flags = "\xB9\x00" // gtk-gnutella's, with hits asked for in band
	return gnutella.AppendFrame(nil, muid, gnutella.TypeQuery, ttl, 0, []byte(flags+wording(text)+"\x00"))
}

func stopFrame(muid gnutella.MUID) gnutella.Frame {
	return gnutella.AppendFrame(nil, muid, gnutella.TypeVendor, 1, 0, []byte("BEAR\x0C\x00\x01\x00\xFF\xFF"))
}

func hitFrame(provider *servent, query gnutella.Frame, found []file) gnutella.Frame {
	const spareTTL = 6 // as gtk-gnutella gives
	var results []gnutella.Result
	for _, f := range found {
		head, tail := hash16(1, uint64(f.id)), hash16(2, uint64(f.id))
		sha1 := append(head[:], tail[:4]...)
		results = append(results, gnutella.Result{
			Index:      uint32(f.id),
			Size:       uint32(2<<20 + draw.Mix(uint64(f.id))%(6<<20)),
			Name:       fmt.Appendf(nil, "%s take %d.ogg", wording(f.text), f.id),
			Extensions: base32.StdEncoding.AppendEncode([]byte("urn:sha1:"), sha1),
		})
	}
	hit := gnutella.Hit{Provider: provider.address(), Speed: 100, ServentID: provider.guid()}
	return gnutella.AppendFrame(nil, query.MUID(), gnutella.TypeHit, query.Hops()+spareTTL, 0, gnutella.AppendHit(nil, hit, results))
}

// relay returns a frame as it is one hop further on.
func relay(f gnutella.Frame) gnutella.Frame {
	return gnutella.AppendFrame(nil, f.MUID(), f.Type(), f.TTL()-1, f.Hops()+1, f.Payload())
}

// parseHit panics on a malformed hit, since only a fault in the engine could make one.
func parseHit(f gnutella.Frame) gnutella.Hit {
	hit, err := gnutella.ParseHit(f.Payload())
	if err != nil {
		panic(err)
	}
	return hit
}

func isFrom(s *servent, hit gnutella.Frame) bool { return parseHit(hit).ServentID == s.guid() }

// filesOf returns the real files in a hit, and leaves out spam.
func filesOf(hit gnutella.Frame) (ids []fileID) {
	for result := range parseHit(hit).Results {
		if id := fileID(result.Index); id < firstSpam {
			ids = append(ids, id)
		}
	}
	return ids
}
