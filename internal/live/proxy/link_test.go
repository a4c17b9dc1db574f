package proxy

import (
	"bytes"
	"compress/zlib"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/gwproxy/gwproxy/gnutella"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
	"github.com/gwproxy/gwproxy/policy"
)

const deflated = "Content-Encoding: deflate\r\n"

func TestRepeatsAreAnsweredInBothDirections(t *testing.T) {
	eachEncoding(t, func(t *testing.T, deflate bool) {
		r := newRig(t, nil)
		inside, outside := r.taught(deflate, "out.ogg")
		outside.Tell(inside, kit.Query(2, "song"))
		inside.Tell(outside, kit.Hit(2, "in.ogg"))
		r.settle()
		inside.ExpectCached(outside, 3, "song", "out.ogg")
		outside.ExpectCached(inside, 4, "song", "in.ogg")
		if r.log.count("song") > 0 {
			t.Error("the log holds search text")
		}
	})
}

func TestLoggedSearchTextStaysText(t *testing.T) {
	r := newRig(t, func(o *options) { o.LogQueries = true })
	inside, outside := r.link(false)
	inside.Tell(outside, kit.Query(1, "a\n\x1b[2Jb"))
	if r.log.count(`text="a\n\x1b[2Jb"`) != 1 {
		t.Error("the query is not logged, or not escaped")
	}
}

func TestOldHandshakeSentBytewise(t *testing.T) {
	r := newRig(t, nil)
	client, server := r.connect()
	for _, c := range []byte("GNUTELLA CONNECT/0.4\n\n") {
		kit.Cross(t, client, server, []byte{c})
	}
	kit.Cross(t, server, client, "GNUTELLA OK\n\n")
	slow := kit.Query(1, "song")
	copy(slow.Payload(), []byte{200 - 128, 1})
	kit.Write(t, client, slow)
	clear(slow.Payload()[:2])
	kit.Expect(t, server, slow)
	kit.Write(t, server, slices.Concat(kit.Hit(1, "too slow"), kit.Ping(1)))
	kit.Expect(t, client, kit.Ping(1))
}

func TestFramesSentAheadOfTheHandshake(t *testing.T) {
	r := newRig(t, nil)
	r.taught(false, "a.ogg")
	client, server := r.connect()
	kit.Write(t, client, greeting+"\r\n"+ok+"\r\n"+string(kit.Query(2, "song"))+string(kit.Ping(1)))
	kit.Expect(t, server, greeting+"\r\n"+ok+"\r\n")
	kit.Write(t, server, ok+"\r\n")
	kit.Expect(t, server, kit.Ping(1))
	kit.Expect(t, client, ok+"\r\n"+string(kit.Hit(2, "a.ogg")))
}

func TestOneDirectionDeflated(t *testing.T) {
	r := newRig(t, nil)
	r.taught(false, "a.ogg")
	client, server := r.connect()
	kit.Cross(t, client, server, greeting+"\r\n")
	kit.Cross(t, server, client, ok+deflated+"\r\n")
	kit.Cross(t, client, server, ok+"\r\n"+string(kit.Ping(1)))
	kit.Write(t, client, kit.Query(2, "song"))
	kit.Expect(t, kit.Must(zlib.NewReader(client)), kit.Hit(2, "a.ogg"))
}

func TestQueryBeforeHalfCloseIsStillAnswered(t *testing.T) {
	eachEncoding(t, func(t *testing.T, deflate bool) {
		inside, outside := newRig(t, nil).taught(deflate, "cached.ogg")
		inside.Say(kit.Query(2, "song"), kit.Query(3, "other"))
		kit.Check(t, inside.Conn.(*net.TCPConn).CloseWrite())
		outside.Hear(kit.Query(3, "other"))
		kit.ExpectEOF(t, outside.Conn)
		outside.Say(kit.Hit(3, "fresh.ogg"))
		outside.Close()
		inside.Hear(kit.Hit(2, "cached.ogg"), kit.Hit(3, "fresh.ogg"))
		kit.ExpectEOF(t, inside.Conn)
	})
}

func TestWithNothingCachedOutputEqualsInput(t *testing.T) {
	r := newRig(t, func(o *options) { o.rules.Join = false })
	frame := rapid.OneOf(
		rapid.Just([]byte(kit.Query(1, "a"))), rapid.Just([]byte(kit.Hit(1, "a"))), rapid.SliceOf(rapid.Byte()),
		rapid.Custom(func(t *rapid.T) []byte {
			size := rapid.SampledFrom([]int{0, 5, 300, 20_000, gnutella.MaxPayload + 1}).Draw(t, "size")
			typ := rapid.SampledFrom([]gnutella.Type{0, 2, 0x30, 0x80, 0x81, 0xEE}).Draw(t, "type")
			return gnutella.AppendFrame(nil, kit.MUID(size), typ, 2, 1, noise(size))
		}))
	rapid.Check(t, func(rt *rapid.T) {
		stream := slices.Concat(rapid.SliceOfN(frame, 1, 6).Draw(rt, "frames")...)
		step, deflate := rapid.IntRange(len(stream)/200+1, len(stream)+1).Draw(rt, "step"), rapid.Bool().Draw(rt, "deflate")
		from, to := r.link(deflate)
		if rapid.Bool().Draw(rt, "inbound") {
			from, to = to, from
		}
		defer to.Close()
		go func() {
			for p := range slices.Chunk(stream, step) {
				_ = from.Send(p)
			}
			from.Close()
		}()
		var body io.Reader = to.Conn
		if deflate {
			body = gnutella.NewInflater(body)
		}
		if got, err := io.ReadAll(body); err != nil || !bytes.Equal(got, stream) {
			rt.Fatalf("got %d bytes of %d, %v", len(got), len(stream), err)
		}
	})
}

func TestReplyWaitsForAStreamedFrameToEnd(t *testing.T) {
	inside, outside := newRig(t, nil).taught(false, "a.ogg")
	big := gnutella.AppendFrame(nil, kit.MUID(9), gnutella.TypeHit, 1, 0, noise(200_000))
	kit.Cross(t, outside.Conn, inside.Conn, big[:1000])
	inside.Say(kit.Query(2, "song"), kit.Ping(1))
	outside.Hear(kit.Ping(1))
	kit.Cross(t, outside.Conn, inside.Conn, big[1000:])
	inside.Hear(kit.Hit(2, "a.ogg"))
}

func TestNothingIsInjectedAfterBye(t *testing.T) {
	r := newRig(t, nil)
	r.taught(false, "a.ogg")
	inside, outside := r.link(false)
	outside.Tell(inside, gnutella.AppendFrame(nil, kit.MUID(9), gnutella.TypeBye, 1, 0, []byte("\xC8\x00bye\x00")))
	inside.Tell(outside, kit.Query(2, "song"))
	outside.Close()
	kit.ExpectEOF(t, inside.Conn)
}

func TestFinishedDeflateStreamIsFinishedAgain(t *testing.T) {
	for _, fromServer := range []bool{false, true} {
		from, to := newRig(t, nil).connect()
		kit.Link(t, from, to, true)
		if fromServer {
			from, to = to, from
		}
		w := zlib.NewWriter(from)
		kit.Write(t, w, kit.Ping(1))
		kit.Check(t, w.Close())
		kit.Write(t, from, "after")
		from.Close()
		wire := bytes.NewReader(kit.Must(io.ReadAll(to)))
		if got, err := io.ReadAll(kit.Must(zlib.NewReader(wire))); err != nil || !bytes.Equal(got, kit.Ping(1)) {
			t.Errorf("got %q, %v", got, err)
		}
		kit.Expect(t, wire, "after")
	}
}

func TestCorruptStreamClosesThatLinkAlone(t *testing.T) {
	r := newRig(t, nil)
	inside, outside := r.taught(true, "a.ogg")
	broken, neighbor := r.link(true)
	broken.Say(kit.Ping(1))
	kit.Write(t, broken.Conn, "\xFF\xFF\xFF")
	neighbor.Hear(kit.Ping(1))
	kit.ExpectReset(t, neighbor.Conn)
	kit.ExpectReset(t, broken.Conn)
	inside.ExpectCached(outside, 2, "song", "a.ogg")
	if r.log.count("corrupt deflate stream: near byte") != 1 {
		t.Error("no reason was logged")
	}
}

type panicky struct{}

func (panicky) Decide(*policy.Query, policy.Cache) policy.Action { panic("bug") }

func TestPanicClosesThatLinkAlone(t *testing.T) {
	r := newRig(t, func(o *options) { o.policy = panicky{} })
	inside, outside := r.link(false)
	unlucky, _ := r.link(false)
	unlucky.Say(kit.Query(1, "a"))
	kit.ExpectReset(t, unlucky.Conn)
	inside.Tell(outside, kit.Hit(1, "a"))
	r.expectFailures("panic", 1)
}

func TestPanicInThePeriodicWorkIsCountedAndEndsNothing(t *testing.T) {
	var broken atomic.Bool
	r := newRig(t, func(o *options) {
		o.Now = func() time.Time {
			if broken.Swap(false) {
				panic("bug")
			}
			return time.Unix(0, 0)
		}
	})
	broken.Store(true) // With no link yet, only the periodic work reads the clock.
	r.expectFailures("panic", 1)
	broken.Store(true)
	r.expectFailures("panic", 2)
	inside, outside := r.taught(false, "a.ogg")
	inside.ExpectCached(outside, 2, "song", "a.ogg")
}

func TestAskerThatNeverReadsIsStillHeard(t *testing.T) {
	r := newRig(t, nil)
	inside, outside := r.taught(false, strings.Repeat("x", 60_000))
	const queries = 1000
	for n := range queries {
		inside.Say(kit.Query(2+n, "song"))
	}
	inside.Say(kit.Ping(1))
	passed := uint64(0)
	for kit.Must(outside.Receive()).Type() == gnutella.TypeQuery {
		passed++
	}
	// Each query was either answered or passed on; none was lost.
	run := r.Report().Runs[0]
	answered := run.Cache.Hit + run.Checks.Rechecks
	if run.Cache.Hit+passed != queries || answered > queries/2 {
		t.Fatalf("%d answered and %d passed", answered, passed)
	}
	for range answered {
		kit.Must(inside.Receive())
	}
	inside.ExpectCached(outside, 2+queries, "song", strings.Repeat("x", 60_000))
}

func TestBackPressureReachesTheSenderAndTheEngine(t *testing.T) {
	r := newRig(t, nil)
	inside, outside := r.link(false)
	inside.Teach(outside, "song", "first of many")
	filler := gnutella.AppendFrame(nil, kit.MUID(9), 0xEE, 1, 0, noise(50_000))
	for sent := 0; ; sent += len(filler) {
		kit.Check(t, outside.SetWriteDeadline(time.Now().Add(300*time.Millisecond)))
		if outside.Send(filler) != nil {
			break
		}
		if sent > 64<<20 {
			t.Fatal("the sender never blocks")
		}
	}
	inside.Tell(outside, kit.Ping(1))
	kit.Eventually(t, "the unfinished answer is dropped", func() bool { return r.Report().Runs[0].Stored.Entries == 0 })
}

func BenchmarkFrames(b *testing.B) {
	for name, deflate := range map[string]bool{"plain": false, "deflate": true} {
		b.Run(name, func(b *testing.B) {
			inside, outside := newRig(b, nil).link(deflate)
			const batch = 100
			hits := bytes.Repeat(kit.Hit(1, "river song.ogg"), batch)
			b.SetBytes(int64(len(hits)))
			b.ReportAllocs()
			for b.Loop() {
				kit.Check(b, inside.Send(hits))
				for range batch {
					kit.Must(outside.Receive())
				}
			}
		})
	}
}
