// Package world is the stage on which policies are tested.
package world

import (
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/engine"
)

// World is an engine with inside servents ann and bob and
// any outside neighbors, which are numbered.
type World struct {
	T      testing.TB
	Engine *engine.Engine
	Now    time.Time
	MUID   int // of the latest query
	// Mail is what the engine has sent of its own accord.
	Mail []Letter

	links map[string]*engine.Link
}

// Letter is a frame that was handed to a link's courier.
type Letter struct {
	Link  string
	Frame gnutella.Frame
}

// New returns one with no links.
func New(t testing.TB, c engine.Config) *World {
	return &World{T: t, Engine: engine.New(c), links: map[string]*engine.Link{}, Now: time.Unix(1e9, 0)}
}

// Link returns one named as "ann-1", which it opens at first use. A neighbor's
// number is also its degree.
func (w *World) Link(name string) *engine.Link {
	if w.links[name] == nil {
		n := name[4] - '0'
		w.links[name] = w.Engine.Open([2]engine.Endpoint{
			{Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, name[0]}), 6346)},
			{Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, n}), 6346), Servent: gnutella.Servent{Degree: int(n)}},
		}, func(_ engine.Side, f gnutella.Frame) bool {
			w.Mail = append(w.Mail, Letter{name, bytes.Clone(f)})
			return true
		})
	}
	return w.links[name]
}

// File is a hit. Name may list several files, with commas.
type File struct {
	Name, Provider string
	Hops           uint8
	Push           bool
}

// Hit returns its frame.
func (f File) Hit(muid int) gnutella.Frame {
	hit := gnutella.Hit{}
	hit.Provider, _ = netip.ParseAddrPort(f.Provider + ":6346")
	if f.Provider == "" {
		hit.ServentID = serventOf(f.Name)
	}
	var results []gnutella.Result
	for name := range strings.SplitSeq(f.Name, ",") {
		results = append(results, gnutella.Result{Name: []byte(name)})
	}
	payload := gnutella.AppendHit(nil, hit, results)
	if f.Push {
		payload = slices.Insert(payload, len(payload)-16, []byte("GTKG\x02\x01\x01")...)
	}
	return gnutella.AppendFrame(nil, MUID(muid), gnutella.TypeHit, 3, f.Hops, payload)
}

func serventOf(name string) [16]byte { return md5.Sum([]byte(name)) }

// Push asks for a file's provider from inside, and returns the other link that it is sent on.
func (w *World) Push(link, name string) string {
	id := serventOf(name)
	before := len(w.Mail)
	w.Send(link, engine.Inside, gnutella.AppendFrame(nil, MUID(0), gnutella.TypePush, 5, 0, append(id[:], make([]byte, 10)...)))
	return w.takeMail(before, gnutella.TypePush)
}

// Released returns the links on which queries have gone out late, since the last call.
func (w *World) Released() string { return w.takeMail(0, gnutella.TypeQuery) }

func (w *World) takeMail(from int, typ gnutella.Type) string {
	var links []string
	w.Mail = append(w.Mail[:from], slices.DeleteFunc(w.Mail[from:], func(l Letter) bool {
		if l.Frame.Type() == typ {
			links = append(links, l.Link)
		}
		return l.Frame.Type() == typ
	})...)
	return strings.Join(links, " ")
}

// Send returns the outcome and the files served, as in "hit a/0 b/2" with their hops.
func (w *World) Send(link string, from engine.Side, f gnutella.Frame) string {
	v := w.Link(link).Handle(engine.Arrival{From: from, Frame: f, At: w.Now}, nil)
	return strings.Join(append([]string{v.Outcome.String()}, Files(v.Reply)...), " ")
}

// Files names those in some hits, each with its hops.
func Files(hits []byte) (files []string) {
	for len(hits) > 0 {
		var frame gnutella.Frame
		frame, hits = gnutella.CutFrame(hits)
		hit, _ := gnutella.ParseHit(frame.Payload()) // one that is malformed has no files
		for r := range hit.Results {
			files = append(files, fmt.Sprintf("%s/%d", r.Name, frame.Hops()))
		}
	}
	return files
}

// MUID returns a numbered one.
func MUID(n int) (m gnutella.MUID) {
	binary.BigEndian.PutUint64(m[:], uint64(n))
	return m
}

// Query returns one that has come a hop.
func Query(muid int, text string, ttl uint8) gnutella.Frame {
	return gnutella.AppendFrame(nil, MUID(muid), gnutella.TypeQuery, ttl, 1, gnutella.Query{Flags: [2]byte{0x80}, Text: []byte(text)}.Append(nil))
}

// Ask sends a new query from inside.
func (w *World) Ask(link, text string, ttl uint8, want string) {
	w.T.Helper()
	w.MUID++
	w.Again(link, text, ttl, want)
}

// Again sends a copy of the last one.
func (w *World) Again(link, text string, ttl uint8, want string) {
	w.T.Helper()
	if got := w.Send(link, engine.Inside, Query(w.MUID, text, ttl)); got != want {
		w.T.Fatalf("%s asks %q: got %q, want %q", link, text, got, want)
	}
}

// Answer sends hits for it.
func (w *World) Answer(link string, files ...File) {
	for _, f := range files {
		w.Send(link, engine.Outside, f.Hit(w.MUID))
	}
}

// Teach has ann ask neighbor 1, and lets the answer settle.
func (w *World) Teach(text string, files ...File) {
	w.T.Helper()
	w.Ask("ann-1", text, 3, "miss")
	w.Answer("ann-1", files...)
	w.Wait(10 * time.Second)
}

// Wait lets time pass, in one step.
func (w *World) Wait(d time.Duration) {
	w.Now = w.Now.Add(d)
	w.Engine.Advance(w.Now)
}
