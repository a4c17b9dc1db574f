package replay

import (
	"io"
	"iter"

	"github.com/gwproxy/gwproxy/gnutella"
)

// A decoder lets a capture push bytes at the readers that the live proxy pulls
// from. They run as a coroutine, which yields when it has used its input up.
type decoder struct {
	input  []byte
	yield  func(struct{}) bool
	resume func() (struct{}, bool)
	close  func()
	err    error
}

func newDecoder(sender gnutella.Servent, visit func(gnutella.Piece)) *decoder {
	d := &decoder{}
	d.resume, d.close = iter.Pull(func(yield func(struct{}) bool) {
		d.yield = yield
		frames, _ := sender.Frames(d)
		for {
			var piece gnutella.Piece
			if piece, d.err = frames.Next(); d.err != nil {
				return
			}
			visit(piece)
		}
	})
	return d
}

// feed visits every piece that p completes. After an error nothing more is decoded.
func (d *decoder) feed(p []byte) error {
	d.input = p
	d.resume()
	return d.err
}

func (d *decoder) Read(p []byte) (int, error) {
	for len(d.input) == 0 {
		if !d.yield(struct{}{}) {
			return 0, io.EOF
		}
	}
	n := copy(p, d.input)
	d.input = d.input[n:]
	return n, nil
}
