//go:build linux

package main

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/gwproxy/gwproxy/gnutella"
	"github.com/gwproxy/gwproxy/internal/live/servent"
)

// A link is both ends of one connection.
type link struct{ inside, outside *servent.Link }

func openLinks(n int, through string, far net.Listener, deflate bool) (links []link) {
	for range n {
		links = append(links, shake(dial(through), far, deflate))
	}
	return links
}

func shake(client net.Conn, far net.Listener, deflate bool) link {
	accepted := make(chan *servent.Link)
	go func() { accepted <- must(servent.Handshake(accept(far), gnutella.Server, deflate)) }()
	return link{must(servent.Handshake(bounded(client), gnutella.Client, deflate)), <-accepted}
}

// patience bounds every wait, so that a proxy that loses bytes fails a benchmark instead
// of hanging it.
const patience = 10 * time.Minute

func accept(l net.Listener) net.Conn {
	check(l.(*net.TCPListener).SetDeadline(time.Now().Add(patience)))
	return bounded(must(l.Accept()))
}

func bounded(conn net.Conn) net.Conn {
	check(conn.SetDeadline(time.Now().Add(patience + 4**lasting)))
	return conn
}

func closeLinks(links []link) {
	for _, l := range links {
		l.inside.Close()
		l.outside.Close()
	}
}

// receive calls visit with each frame until the link ends.
func receive(l *servent.Link, visit func(gnutella.Frame)) {
	f, err := l.Receive()
	for ; err == nil; f, err = l.Receive() {
		visit(f)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		panic(err)
	}
}

// A MUID holds a number that makes it unique, and a stamp.
func muid(unique, stamp uint64) (m gnutella.MUID) {
	binary.LittleEndian.PutUint64(m[:], unique*0x9E3779B97F4A7C15)
	binary.LittleEndian.PutUint64(m[8:], stamp)
	return m
}

func stampOf(f gnutella.Frame) uint64 { return binary.LittleEndian.Uint64(f[8:]) }

func appendText(dst []byte, search uint64) []byte {
	return strconv.AppendUint(append(dst, "river song "...), search, 10)
}

func appendQuery(dst []byte, m gnutella.MUID, search uint64) []byte {
	var payload [48]byte
	return gnutella.AppendFrame(dst, m, gnutella.TypeQuery, 3, 1, append(appendText(append(payload[:0], 0x80, 0), search), 0))
}

// hitPayload is 200 bytes.
var hitPayload = gnutella.AppendHit(nil, gnutella.Hit{}, []gnutella.Result{{Name: []byte("river song.ogg"), Extensions: filler(149)}})

func filler(size int) (extensions []byte) {
	for i := uint64(1); len(extensions) < size; i++ {
		extensions = strconv.AppendUint(extensions, i*0x9E3779B97F4A7C15, 36)
	}
	return extensions[:size]
}

func appendHit(dst []byte, m gnutella.MUID) []byte {
	return gnutella.AppendFrame(dst, m, gnutella.TypeHit, 3, 0, hitPayload)
}

// teach has the searches below n answered on a link.
func teach(l link, n uint64) {
	for search := range n {
		check(l.inside.Send(appendQuery(nil, muid(search, 1), search)))
		check(l.outside.Send(appendHit(nil, must(l.outside.Receive()).MUID())))
		must(l.inside.Receive())
	}
}
