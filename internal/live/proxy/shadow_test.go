package proxy

import (
	"testing"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

func TestShadowScoresARepeatAndLetsItCross(t *testing.T) {
	eachEncoding(t, func(t *testing.T, deflate bool) {
		r := newRig(t, func(o *options) { o.Shadow = true })
		inside, outside := r.taught(deflate, "old.ogg")
		inside.Tell(outside, kit.Query(2, "song"))
		outside.Tell(inside, kit.Hit(2, "old.ogg"), kit.Hit(2, "new.ogg"))
		run := r.Report().Runs[0]
		if run.Cache.Hit != 1 || run.Queries.ToOutside != 1 || *run.Recall != 2.0/3 || *run.Precision != 1 {
			t.Errorf("got %+v, recall %v", run, *run.Recall)
		}
	})
}

func TestShadowChangesNoByte(t *testing.T) {
	var z gnutella.Deflater
	valid := z.Append(nil, kit.Query(1, "song"))
	for name, c := range map[string]struct {
		tail    []byte
		panicky bool
	}{
		"corrupt stream":  {tail: append([]byte{0xFF}, noise(100_000)...)},
		"finished stream": {tail: append(z.AppendEnd(nil), "after"...)},
		"a bug":           {tail: noise(100_000), panicky: true},
	} {
		t.Run(name, func(t *testing.T) {
			client, server := newRig(t, func(o *options) {
				if o.Shadow = true; c.panicky {
					o.policy = panicky{}
				}
			}).connect()
			kit.Link(t, client, server, true)
			kit.Cross(t, client, server, valid[:5])
			kit.Cross(t, client, server, valid[5:])
			kit.Cross(t, client, server, c.tail)
			kit.Check(t, client.CloseWrite())
			kit.ExpectEOF(t, server)
			kit.Cross(t, server, client, valid)
		})
	}
}
