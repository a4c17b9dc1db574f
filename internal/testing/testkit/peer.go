package testkit

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/live/servent"
)

// MUID returns the nth MUID.
func MUID(n int) (m gnutella.MUID) {
	binary.BigEndian.PutUint64(m[:], uint64(n))
	return m
}

// Query returns a relayed query, as today's servents send it.
func Query(muid int, text string) gnutella.Frame {
	return gnutella.AppendFrame(nil, MUID(muid), gnutella.TypeQuery, 3, 1, gnutella.Query{Flags: [2]byte{0x80}, Text: []byte(text)}.Append(nil))
}

// Hit returns a hit with one file, with the TTL that the cache gives it too.
func Hit(muid int, file string) gnutella.Frame {
	payload := gnutella.AppendHit(nil, gnutella.Hit{Speed: 100}, []gnutella.Result{{Size: 1000, Name: []byte(file)}})
	return gnutella.AppendFrame(nil, MUID(muid), gnutella.TypeHit, 3, 0, payload)
}

// Ping returns a ping.
func Ping(muid int) gnutella.Frame {
	return gnutella.AppendFrame(nil, MUID(muid), gnutella.TypePing, 1, 0, nil)
}

// Listen opens a listener that closes with the test.
func Listen(t testing.TB, address string) *net.TCPListener {
	t.Helper()
	l, err := net.Listen("tcp", address)
	Check(t, err)
	t.Cleanup(func() { l.Close() })
	return l.(*net.TCPListener)
}

// Dial opens a connection that closes with the test.
func Dial(t testing.TB, address string) *net.TCPConn {
	t.Helper()
	conn, err := net.DialTimeout("tcp", address, Patience)
	return adopt(t, conn, err)
}

// Accept takes a connection that closes with the test.
func Accept(t testing.TB, l *net.TCPListener) *net.TCPConn {
	t.Helper()
	Check(t, l.SetDeadline(time.Now().Add(Patience)))
	conn, err := l.Accept()
	return adopt(t, conn, err)
}

func adopt(t testing.TB, conn net.Conn, err error) *net.TCPConn {
	t.Helper()
	Check(t, err)
	t.Cleanup(func() { conn.Close() })
	Check(t, conn.SetDeadline(time.Now().Add(Patience)))
	return conn.(*net.TCPConn)
}

// Write sends bytes.
func Write[T ~string | ~[]byte](t testing.TB, w io.Writer, p T) {
	t.Helper()
	extendDeadline(w)
	_, err := w.Write([]byte(p))
	Check(t, err)
}

// Expect reads exactly these bytes.
func Expect[T ~string | ~[]byte](t testing.TB, r io.Reader, want T) {
	t.Helper()
	extendDeadline(r)
	got := make([]byte, len(want))
	if n, err := io.ReadFull(r, got); err != nil || string(got) != string(want) {
		t.Fatalf("got %d bytes, %.80q, %v; want %d, %.80q", n, got[:n], err, len(want), want)
	}
}

// Cross sends bytes from one end and expects them at the other.
func Cross[T ~string | ~[]byte](t testing.TB, from io.Writer, to io.Reader, p T) {
	t.Helper()
	extendDeadline(from)
	sent := make(chan error, 1)
	go func() { _, err := from.Write([]byte(p)); sent <- err }()
	Expect(t, to, p)
	Check(t, <-sent)
}

// ExpectEOF expects a clean close, with no bytes before it.
func ExpectEOF(t testing.TB, r io.Reader) {
	t.Helper()
	extendDeadline(r)
	if got, err := io.ReadAll(r); len(got) > 0 || err != nil {
		t.Fatalf("got %.80q, %v; want a clean close", got, err)
	}
}

// ExpectReset expects a reset, with no bytes before it.
func ExpectReset(t testing.TB, r io.Reader) {
	t.Helper()
	extendDeadline(r)
	if got, err := io.ReadAll(r); len(got) > 0 || !errors.Is(err, syscall.ECONNRESET) {
		t.Fatalf("got %.80q, %v; want a reset", got, err)
	}
}

// ExpectRefusal dials, and expects a reset, which may beat the dial's return.
func ExpectRefusal(t testing.TB, address string) {
	t.Helper()
	if conn, err := net.DialTimeout("tcp", address, Patience); !errors.Is(err, syscall.ECONNRESET) {
		ExpectReset(t, adopt(t, conn, err))
	}
}

// ExpectNoConnection checks that nobody has dialed l.
func ExpectNoConnection(t testing.TB, l *net.TCPListener) {
	t.Helper()
	Check(t, l.SetDeadline(time.Now().Add(100*time.Millisecond)))
	if conn, err := l.Accept(); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("got a connection: %v, %v", conn, err)
	}
}

// Peer is one end of a link, driven by a test.
type Peer struct {
	*servent.Link
	t testing.TB
}

// Link shakes hands between the two ends of a connection.
func Link(t testing.TB, client, server net.Conn, deflate bool) (Peer, Peer) {
	t.Helper()
	var accepted *servent.Link
	failed := make(chan error, 1)
	go func() {
		var err error
		accepted, err = servent.Handshake(server, gnutella.Server, deflate)
		failed <- err
	}()
	opened, err := servent.Handshake(client, gnutella.Client, deflate)
	Check(t, errors.Join(err, <-failed))
	return Peer{opened, t}, Peer{accepted, t}
}

// extendDeadline gives each step on a connection the full Patience, however long the test's
// earlier steps took. It ignores anything that has no deadline.
func extendDeadline(stream any) {
	if conn, ok := stream.(interface{ SetDeadline(time.Time) error }); ok {
		_ = conn.SetDeadline(time.Now().Add(Patience)) // If it is closed, the step says so.
	}
}

// Say sends frames in one write.
func (p Peer) Say(frames ...[]byte) {
	p.t.Helper()
	extendDeadline(p)
	Check(p.t, p.Send(bytes.Join(frames, nil)))
}

// Hear expects these frames next.
func (p Peer) Hear(frames ...[]byte) {
	p.t.Helper()
	for _, want := range frames {
		extendDeadline(p)
		if got, err := p.Receive(); err != nil || !bytes.Equal(got, want) {
			p.t.Fatalf("got %.60q, %v; want %.60q", got, err, want)
		}
	}
}

// Tell sends frames, and expects them and nothing else at the other end.
func (p Peer) Tell(other Peer, frames ...[]byte) {
	p.t.Helper()
	p.Say(frames...)
	other.Hear(frames...)
}

// Teach makes a search cross, with its answer. It uses the MUID 1.
func (p Peer) Teach(neighbor Peer, text, file string) {
	p.t.Helper()
	p.Tell(neighbor, Query(1, text))
	neighbor.Tell(p, Hit(1, file))
}

// ExpectCached makes a search that must be answered without crossing.
func (p Peer) ExpectCached(neighbor Peer, muid int, text, file string) {
	p.t.Helper()
	p.Say(Query(muid, text), Ping(muid))
	neighbor.Hear(Ping(muid))
	p.Hear(Hit(muid, file))
}

// ExpectAnswered makes a search that the cache must answer, and may also recheck.
func (p Peer) ExpectAnswered(neighbor Peer, muid int, text, file string) {
	p.t.Helper()
	p.Say(Query(muid, text), Ping(muid))
	if got, err := neighbor.Receive(); bytes.Equal(got, Query(muid, text)) {
		neighbor.Hear(Ping(muid))
	} else if !bytes.Equal(got, Ping(muid)) {
		p.t.Fatalf("the neighbor got %.60q, %v", got, err)
	}
	p.Hear(Hit(muid, file))
}
