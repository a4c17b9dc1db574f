package replay

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/proxy"
	"github.com/gwproxy/gwproxy/internal/replay/capture"
	kit "github.com/gwproxy/gwproxy/internal/testing/testkit"
)

// A playedLink is a recorded link's two ends, on real sockets through a live gateway.
type playedLink struct {
	conns   [2]*net.TCPConn // by side
	encode  [2]func([]byte) []byte
	alone   [2]func([]byte) []byte // for the same writes with no gateway
	asked   [2]map[gnutella.MUID]bool
	mu      sync.Mutex
	arrived [2][]gnutella.Frame
}

type playedWrite struct {
	link   *playedLink
	from   engine.Side
	at     time.Time
	frames []gnutella.Frame
}

// A player stands in for the servents of a recording. They send what they sent then, but only
// what would still follow from the queries and hits that reach them.
type player struct {
	t       *testing.T
	gateway *proxy.Server
	clock   atomic.Int64
	inside  *net.TCPListener               // the inside servent announces its port, and so is one host on all links
	links   map[netip.AddrPort]*playedLink // by the outside end

	wan, uncached   atomic.Int64 // bytes
	sent, received  atomic.Uint64
	routes          map[gnutella.MUID]*playedLink // of the inside servent
	cameIn, toRelay map[string]int                // hits, in the recording and in this play
	askedInside     map[gnutella.MUID]bool        // in the recording
}

type countingReader struct {
	io.Reader
	count *atomic.Int64
}

func (r countingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count.Add(int64(n))
	return n, err
}

func (p *player) connect(blocks []capture.Segment, zlib kit.Zlib) {
	clientSide := engine.SideOf(blocks[0].Src.Addr(), []netip.Prefix{netip.MustParsePrefix("10.10.0.0/24")})
	near, far := kit.Listen(p.t, "127.0.0.1:0"), kit.Listen(p.t, "127.0.0.1:0")
	if clientSide == engine.Outside {
		far = p.inside
	}
	p.gateway.Serve(near, func(client *net.TCPConn) (proxy.Route, error) {
		route, err := proxy.Upstream(far.Addr().String())(client)
		route.ClientSide = clientSide
		return route, err
	})
	l := &playedLink{asked: [2]map[gnutella.MUID]bool{{}, {}}}
	l.conns[clientSide], l.conns[clientSide.Other()] = kit.Dial(p.t, near.Addr().String()), kit.Accept(p.t, far)
	var handshake gnutella.Handshake
	for i, block := range blocks {
		from := gnutella.End(i % 2)
		text := bytes.ReplaceAll(block.Payload, []byte("10.10.0.2:6346"), []byte(p.inside.Addr().String()))
		text = text[:handshake.Feed(from, text)]
		kit.Cross(p.t, l.conns[clientSide.Of(from)], l.conns[clientSide.Of(from.Other())], text)
		p.wan.Add(int64(len(text)))
		p.uncached.Add(int64(len(text)))
	}
	for _, end := range bothEnds {
		side := clientSide.Of(end)
		kit.Check(p.t, l.conns[side].SetDeadline(time.Time{}))
		l.encode[side], l.alone[side] = bytes.Clone, bytes.Clone
		if handshake.Servent(end).Deflate {
			l.encode[side], l.alone[side] = zlib.Stream(), zlib.Stream()
		}
		counted := map[engine.Side]*atomic.Int64{engine.Inside: new(atomic.Int64), engine.Outside: &p.wan}[side]
		frames, _ := handshake.Servent(end.Other()).Frames(countingReader{l.conns[side], counted})
		go func() {
			for piece, err := frames.Next(); err == nil; piece, err = frames.Next() {
				l.mu.Lock()
				l.arrived[side] = append(l.arrived[side], bytes.Clone(piece.Bytes))
				l.mu.Unlock()
				p.received.Add(1)
			}
		}()
	}
	p.links[map[engine.Side]netip.AddrPort{engine.Outside: blocks[0].Src, engine.Inside: blocks[0].Dst}[clientSide]] = l
}

func hitName(f gnutella.Frame) string { return string(f[:16]) + string(f.Payload()) }

func (p *player) play(w playedWrite) {
	p.uncached.Add(int64(len(w.link.alone[w.from](slices.Concat(w.frames...)))))
	p.clock.Store(w.at.UnixNano())
	p.gateway.Engines()[0].Advance(w.at)
	p.react(nil)
	var due []gnutella.Frame
	for _, f := range w.frames {
		follows := true
		switch name := hitName(f); {
		case f.Type() == gnutella.TypeQuery && w.from == engine.Outside:
			p.askedInside[f.MUID()] = true
		case f.Type() == gnutella.TypeQuery:
			follows = !p.askedInside[f.MUID()] || p.routes[f.MUID()] != nil
		case f.Type() == gnutella.TypeHit && w.from == engine.Inside && p.cameIn[name] > 0:
			if follows = p.toRelay[name] > 0; follows {
				p.toRelay[name]--
			}
		case f.Type() == gnutella.TypeHit:
			if follows = w.link.asked[w.from][f.MUID()]; w.from == engine.Outside {
				p.cameIn[name]++
			}
		}
		if follows {
			due = append(due, f)
		}
	}
	p.send(w.link, w.from, due)
}

func (p *player) send(l *playedLink, from engine.Side, frames []gnutella.Frame) {
	if len(frames) == 0 {
		return
	}
	encoded := l.encode[from](slices.Concat(frames...))
	if kit.Write(p.t, l.conns[from], encoded); from == engine.Outside {
		p.wan.Add(int64(len(encoded)))
	}
	p.sent.Add(uint64(len(frames)))
	p.react(frames)
}

// react waits until the gateway has passed on all that it will, and lets the ends take that in.
func (p *player) react(justSent []gnutella.Frame) {
	for deadline := time.Now().Add(kit.Patience); !p.quiet(); time.Sleep(20 * time.Microsecond) {
		if time.Now().After(deadline) {
			p.t.Fatalf("%d frames were sent and %d received: %+v", p.sent.Load(), p.received.Load(), p.gateway.Report())
		}
	}
	served := map[*playedLink][]gnutella.Frame{}
	for _, l := range p.links {
		l.mu.Lock()
		arrived := l.arrived
		l.arrived = [2][]gnutella.Frame{}
		l.mu.Unlock()
		for side, frames := range arrived {
			for _, f := range frames {
				back := p.routes[f.MUID()]
				switch inside := engine.Side(side) == engine.Inside; {
				case f.Type() == gnutella.TypeQuery:
					if l.asked[side][f.MUID()] = true; inside && back == nil {
						p.routes[f.MUID()] = l
					}
				case f.Type() != gnutella.TypeHit || !inside:
				case slices.ContainsFunc(justSent, func(sent gnutella.Frame) bool { return bytes.Equal(sent, f) }):
					p.toRelay[hitName(f)]++
				case back != nil:
					served[back] = append(served[back], relayed(f))
				}
			}
		}
	}
	for l, frames := range served {
		p.send(l, engine.Inside, frames)
	}
}

func (p *player) quiet() bool {
	r := p.gateway.Report()
	run, others := r.Runs[0], uint64(0)
	for _, f := range []stats.Frames{r.Frames.Inbound, r.Frames.Outbound} {
		others += f.Ping + f.Pong + f.Push + f.Bye + f.QRP + f.Vendor + f.Other
	}
	q, h := run.Queries, run.Hits
	return others+q.FromInside+q.FromOutside+h.FromInside+h.FromOutside == p.sent.Load() &&
		others+q.ToInside+q.ToOutside+h.ToInside+h.ToOutside == p.received.Load()
}

func TestPredictionIsWhatALiveGatewaySaves(t *testing.T) {
	t.Parallel()
	zlib, mesh := kit.NewZlib(t), recording(t, "mixed-mesh.pcap")
	plain := netip.MustParseAddr("198.18.0.3")
	for name, segments := range map[string][]capture.Segment{
		"mixed-mesh": mesh, "gtkg-deflate": recording(t, "gtkg-deflate.pcap"), "bun-plain": recording(t, "bun-plain.pcap"),
		"mixed-mesh, deflated": slices.DeleteFunc(slices.Clone(mesh), func(s capture.Segment) bool { return s.Src.Addr() == plain || s.Dst.Addr() == plain }),
	} {
		for _, mode := range []string{"forward", "reverse"} {
			t.Run(name+"/"+mode, func(t *testing.T) {
				p := &player{
					t: t, inside: kit.Listen(t, "127.0.0.1:0"), links: map[netip.AddrPort]*playedLink{}, routes: map[gnutella.MUID]*playedLink{},
					cameIn: map[string]int{}, toRelay: map[string]int{}, askedInside: map[gnutella.MUID]bool{},
				}
				p.clock.Store(segments[0].Time.UnixNano())
				p.gateway = proxy.New(proxy.Config{
					Caches: setups("safe", mode), Limits: proxy.DefaultLimits(), Log: slog.New(slog.DiscardHandler),
					Now: func() time.Time { return time.Unix(0, p.clock.Load()) },
				})
				atOnce, cancel := context.WithCancel(t.Context())
				cancel()
				defer p.gateway.Shutdown(atOnce)
				blocks := slices.DeleteFunc(slices.Clone(segments), func(s capture.Segment) bool { return !bytes.HasPrefix(s.Payload, []byte("GNUTELLA")) })
				for _, greeting := range blocks {
					if bytes.HasPrefix(greeting.Payload, []byte("GNUTELLA CONNECT")) {
						p.connect(slices.DeleteFunc(slices.Clone(blocks), func(s capture.Segment) bool { return s.Src != greeting.Src && s.Dst != greeting.Src }), zlib)
					}
				}

				var writes []playedWrite
				predicted := kit.Must(replayWith(t, Options{Setups: setups("safe", mode), Message: func(m Message) {
					l := p.links[map[engine.Side]netip.AddrPort{engine.Inside: m.Dst, engine.Outside: m.Src}[m.From]]
					if n := len(writes) - 1; n < 0 || writes[n].link != l || writes[n].from != m.From || !writes[n].at.Equal(m.At) {
						writes = append(writes, playedWrite{link: l, from: m.From, at: m.At})
					}
					last := &writes[len(writes)-1]
					last.frames = append(last.frames, bytes.Clone(m.Frame))
				}}, pcap(segments))).Runs[0]
				for _, w := range writes {
					p.play(w)
				}

				kit.Eventually(t, "the gateway's count is the sockets'", func() bool { return int64(p.gateway.Report().Runs[0].Wire.Bytes) == p.wan.Load() })
				counted, live := 1-float64(p.wan.Load())/float64(p.uncached.Load()), p.gateway.Report().Runs[0]
				t.Logf("counted %.3f; replay predicts %.3f; the gateway estimates %.3f; packets %d and %d", counted, *predicted.Wire.Saving(), *live.Wire.Saving(), live.Wire.Packets, predicted.Wire.Packets)
				// In reverse mode the gateway never sees the frames that it spares, and prices them.
				leeway := map[string]float64{"forward": 0.01, "reverse": 0.05}[mode]
				if math.Abs(*predicted.Wire.Saving()-counted) > 0.03 || math.Abs(*live.Wire.Saving()-counted) > leeway || live.Cache.Hit == 0 {
					t.Errorf("too far apart: %+v", live)
				}
			})
		}
	}
}
