package servent

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"

	"github.com/gwproxy/gwproxy/gnutella"
)

// address is what every servent here claims as its own. Nobody dials it.
const address = "192.0.2.1:6346"

// Link is a servent's end of a connection, past the handshake.
type Link struct {
	net.Conn
	frames *gnutella.Reader
	pongs  chan struct{}

	mu       sync.Mutex
	deflater *gnutella.Deflater // nil on a plain link
}

// Handshake takes one end's part in a 0.6 handshake, as an ultrapeer. Both ends
// must agree on deflate.
func Handshake(conn net.Conn, end gnutella.End, deflate bool) (*Link, error) {
	headers, encoding := "User-Agent: gwproxy\r\nX-Ultrapeer: True\r\nListen-IP: "+address+"\r\n", ""
	if deflate {
		headers, encoding = headers+"Accept-Encoding: deflate\r\n", "Content-Encoding: deflate\r\n"
	}
	blocks := []string{
		"GNUTELLA CONNECT/0.6\r\n" + headers + "\r\n",
		"GNUTELLA/0.6 200 OK\r\n" + headers + encoding + "\r\n",
		"GNUTELLA/0.6 200 OK\r\n" + encoding + "\r\n",
	}
	in := bufio.NewReader(conn)
	for i, block := range blocks {
		var err error
		if gnutella.End(i%2) == end {
			_, err = io.WriteString(conn, block)
		} else {
			err = skipBlock(in)
		}
		if err != nil {
			return nil, fmt.Errorf("handshake: %w", err)
		}
	}
	l := &Link{Conn: conn, pongs: make(chan struct{}, 1)}
	l.frames, _ = gnutella.Servent{Deflate: deflate}.Frames(in)
	if deflate {
		l.deflater = &gnutella.Deflater{}
	}
	return l, nil
}

func skipBlock(in *bufio.Reader) error {
	for {
		line, err := in.ReadSlice('\n')
		if err != nil || strings.TrimSpace(string(line)) == "" {
			return err
		}
	}
}

// Send writes whole frames. It is safe for concurrent use.
func (l *Link) Send(frames []byte) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.deflater != nil {
		frames = l.deflater.Append(nil, frames)
	}
	_, err := l.Write(frames)
	return err
}

// Receive returns the next frame, valid until the following call.
func (l *Link) Receive() (gnutella.Frame, error) {
	piece, err := l.frames.Next()
	if err == nil && (!piece.First || !piece.Last) {
		err = io.ErrUnexpectedEOF
	}
	return piece.Frame(), err
}
