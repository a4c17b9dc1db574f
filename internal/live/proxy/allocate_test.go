//go:build !race

// The race detector makes sync.Pool drop its items.

package proxy

import (
	"slices"
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestPassingFramesAllocatesNothing(t *testing.T) {
	eachEncoding(t, func(t *testing.T, deflate bool) {
		client, server := newRig(t, nil).connect()
		kit.Link(t, client, server, deflate)
		z, wire, got := gnutella.Deflater{Store: true}, []byte(nil), make([]byte, 1<<10)
		frames := slices.Concat(kit.Ping(1), kit.Hit(2, "a.ogg"))
		allocs := testing.AllocsPerRun(500, func() {
			if wire = append(wire[:0], frames...); deflate {
				wire = z.Append(wire[:0], frames)
			}
			kit.Must(client.Write(wire))
			kit.Must(server.Read(got))
		})
		if allocs != 0 {
			t.Errorf("%v allocations a write", allocs)
		}
	})
}
