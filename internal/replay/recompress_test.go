package replay

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestRecompressionSendsNoMoreThanZlib(t *testing.T) {
	t.Parallel()
	zlib, chatter := kit.NewZlib(t), kit.NewChatter(1)
	loads := map[string][][]byte{}
	for range 1500 {
		loads["made-up hits"], loads["made-up queries"] = append(loads["made-up hits"], chatter.Hit()), append(loads["made-up queries"], chatter.Query())
	}
	kit.Must(replayWith(t, Options{Message: func(m Message) {
		if name := map[gnutella.Type]string{gnutella.TypeHit: "recorded hits", gnutella.TypeQuery: "recorded queries"}[m.Frame.Type()]; name != "" {
			loads[name] = append(loads[name], bytes.Clone(m.Frame))
		}
	}}, pcap(recording(t, "mixed-mesh.pcap"))))
	for name, frames := range loads {
		for _, each := range []int{1, 4, 12, 50} {
			var deflater gnutella.Deflater
			reference, ours, theirs := zlib.Stream(), 0, 0
			for batch := range slices.Chunk(frames, each) {
				write := slices.Concat(batch...)
				ours, theirs = ours+len(deflater.Append(nil, write)), theirs+len(reference(write))
			}
			ratio := float64(ours) / float64(theirs)
			if t.Logf("%s, %d a write: %.3f of zlib's %d bytes", name, each, ratio, theirs); ratio > 1.02 {
				t.Fail()
			}
		}
	}
}

// The frames that a servent flushed together are compressed together again, as the
// proxy would, and must take little more room than they did.
func TestRecompressionKeepsTheServentsRatio(t *testing.T) {
	inside, deflated := netip.MustParseAddr("10.10.0.2"), map[netip.Addr]bool{netip.MustParseAddr("198.18.0.2"): true, netip.MustParseAddr("198.18.0.4"): true}
	type stream struct {
		gnutella.Deflater
		batch []byte
		at    time.Time
	}
	streams, ours, theirs := map[netip.Addr]*stream{}, 0, 0
	mesh := recording(t, "mixed-mesh.pcap")
	for _, s := range mesh {
		if s.Src.Addr() == inside && deflated[s.Dst.Addr()] && !strings.HasPrefix(string(s.Payload), "GNUTELLA") {
			theirs, streams[s.Dst.Addr()] = theirs+len(s.Payload), &stream{}
		}
	}
	flush := func(s *stream) { ours, s.batch = ours+len(s.Append(nil, s.batch)), nil }
	kit.Must(replayWith(t, Options{Message: func(m Message) {
		if s := streams[m.Dst.Addr()]; s != nil {
			if !m.At.Equal(s.at) {
				flush(s)
			}
			s.batch, s.at = append(s.batch, m.Frame...), m.At
		}
	}}, pcap(mesh)))
	for _, s := range streams {
		flush(s)
	}
	if t.Log(ours, theirs); ours < theirs/2 || ours > theirs*102/100 {
		t.Errorf("%d bytes against the servent's %d", ours, theirs)
	}
}
